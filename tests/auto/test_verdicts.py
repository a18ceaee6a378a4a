"""The level that the summary leads with, and its one verdict on each cluster."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import reference

import tensorcocluster as tcc
from tensorcocluster._auto.evidence import stability


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, modes=0, **options).fit(X)


def rows_of(model):
    """Return the group, cluster, size, verdict and first line of markers of mode 0's rows."""
    row = r"^ +(?:(\d+) +)?(\d+|all) +(\d+)  (separated|no valley|unstable|too small) *(.*)$"
    return re.findall(row, str(model.summary()), re.MULTILINE)


@pytest.fixture(scope="module")
def two_ramps():
    """Two far groups. One is spread evenly along "age", and the other along "dose"."""
    rng, group = np.random.default_rng(0), np.arange(300) % 2
    X = 12.0 * group[:, None] + rng.normal(0, 0.3, (300, 8))
    X[np.arange(300), group] += np.linspace(-4, 4, 300)
    return pd.DataFrame(X, columns=["age", "dose", *"abcdef"]), group


def test_the_summary_leads_with_the_groups_that_can_be_trusted(two_ramps):
    X, group = two_ramps
    model = fit(X, 6, normalize=None)
    text, rows = " ".join(str(model.summary()).split()), rows_of(model)
    assert "300 slices in 2 groups, those of cut(0, 2). All are separated and stable." in text
    assert reference.same_partition(model.cut(0, 2), group)
    assert [row[:4] for row in rows if row[1] == "all"] == [
        ("0", "all", "150", "separated"),
        ("1", "all", "150", "separated"),
    ]
    for in_group, cluster, size, verdict, markers in rows:
        if in_group:
            current = int(in_group)
        if cluster != "all":
            members = model.labels_ == int(cluster)
            assert set(group[members]) == {current} and members.sum() == int(size)
            assert verdict != "separated" and ["age", "dose"][current] in markers
    tcc.save(model, file := io.BytesIO())
    assert str(tcc.load(file).summary()) == str(model.summary())


def test_one_cloud_has_no_groups(two_ramps):
    X, group = two_ramps
    summary = str(fit(X[group == 0], 6, normalize=None).summary())
    assert "group" not in summary and "separated" not in summary


@pytest.mark.parametrize("count", [2, 3, 6, 14])
def test_a_verdict_follows_from_the_evidence(two_ramps, count):
    model = fit(two_ramps[0], count, normalize=None)
    evidence = model.evidence()
    verdicts = {int(row[1]): row[3] for row in rows_of(model) if row[1] != "all"}
    assert len(verdicts) == count
    for cluster, size, stable, p_value in evidence.itertuples():
        expected = "unstable" if stable < 0.6 else "separated" if p_value < 0.05 else "no valley"
        assert verdicts[cluster] == expected or (size < 8 and verdicts[cluster] == "too small")


def test_two_clusters_share_their_valley():
    X = np.random.default_rng(0).normal(size=(80, 5)) + 1.7 * (np.arange(80) < 30)[:, None]
    first, second = fit(X, 2).evidence()["p_value"]
    assert first == second < 1


def test_a_summary_that_made_no_refits_claims_no_stability():
    model = fit(reference.distinct_boxes((60, 20), 3, noise=0.3)[0], 3, selection="ebic")
    assert "All are separated." in str(model.summary()) and "evidence()" in str(model.summary())
    model.evidence()
    assert "separated and stable" in str(model.summary()) and "Note" not in str(model.summary())


def test_a_convex_model_is_refitted_by_its_own_method(monkeypatch):
    """With so small a λ, each slice comes back alone."""
    X = reference.distinct_boxes((30, 12), 3, noise=0.3)[0]
    monkeypatch.delattr(stability, "find_labels")
    assert (fit(X, lam=1e-6).evidence()["stability"] == 1).all()
    by_ebic = fit(X, selection="ebic")
    assert by_ebic.n_clusters_[0] < 30 and by_ebic.evidence()["stability"].mean() > 0.6
