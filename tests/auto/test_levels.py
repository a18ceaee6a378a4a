"""The coarser and finer levels that `cut` returns."""

import io
import itertools
import pickle

import dask.array as da
import numpy as np
import pytest
import reference
from scipy.cluster.hierarchy import cut_tree, is_valid_linkage
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc
from tensorcocluster._core.clustering.grow import MOST_CLUSTERS


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, modes=0, **options).fit(X)


@pytest.fixture(scope="module")
def families():
    return reference.families()


@pytest.fixture(scope="module")
def digits():
    X, truth = load_digits(return_X_y=True)
    return X[:600], truth[:600]


@pytest.mark.parametrize("told", [1, 2, 3, 12, 30])
def test_families_and_their_subtypes_are_levels_of_any_fit(families, told):
    X, subtypes = families
    model = fit(X, told)
    assert adjusted_rand_score(subtypes % 3, model.cut(0, 3)) == 1
    assert adjusted_rand_score(subtypes, model.cut(0, 12)) > 0.8


def test_subtypes_within_far_families_are_found_when_their_count_is_told(families):
    X, subtypes = families
    means = np.array([X[subtypes == each].mean(axis=0) for each in range(12)])
    by_true_means = np.linalg.norm(X[:, None] - means, axis=2).argmin(axis=1)
    best = adjusted_rand_score(subtypes, by_true_means)
    assert adjusted_rand_score(subtypes, fit(X, 12).labels_) > best - 0.1


@pytest.mark.parametrize("told", [None, 25])
def test_a_cut_finds_the_digits_about_as_well_as_a_refit(digits, told):
    X, truth = digits
    refitted = adjusted_rand_score(truth, fit(X, 10).labels_)
    assert adjusted_rand_score(truth, fit(X, told).cut(0, 10)) > refitted - 0.1


@pytest.mark.parametrize("flaw", ["none", "copies", "stray", "gaps"])
def test_every_count_is_met_and_all_levels_are_nested(flaw):
    rng = np.random.default_rng(0)
    X = reference.distinct_boxes((MOST_CLUSTERS + 30, 8), 4)[0]
    X = X[rng.integers(20, size=len(X))] if flaw == "copies" else X
    X[0] += 1000 * rng.normal(size=8) * (flaw == "stray")
    X[:, 1:][rng.random(X[:, 1:].shape) < 0.2 * (flaw == "gaps")] = np.nan
    model = fit(X)
    cuts = [model.cut(0, count) for count in range(1, len(X) + 1)]
    assert np.array_equal(cuts[model.n_clusters_[0] - 1], model.labels_)
    for count, (coarser, finer) in enumerate(itertools.pairwise(cuts), 2):
        assert len(set(finer)) == len(set(zip(coarser, finer, strict=True))) == count


def test_the_tree_over_the_clusters_has_the_cuts_and_the_pictures_order(digits):
    model = fit(digits[0], 9)
    merges, order = model._merges(0), np.argsort(model.slice_table()["position"].to_numpy())
    assert is_valid_linkage(merges)
    for count in range(1, 10):
        cut = model.cut(0, count)
        assert reference.same_partition(cut_tree(merges, count)[model.labels_, 0], cut)
        assert np.count_nonzero(np.diff(cut[order])) == count - 1


@pytest.mark.parametrize("convert", [np.asarray, da.from_array])
def test_a_saved_model_has_its_levels_and_works_out_none(families, convert, monkeypatch):
    model = fit(convert(families[0]), 6)
    tcc.save(model, file := io.BytesIO())
    pickled, cuts = pickle.dumps(model), [model.cut(0, count) for count in range(1, 30)]
    monkeypatch.delattr("tensorcocluster._auto.fitted.levels_of")
    for loaded in tcc.load(file), pickle.loads(pickled):
        assert np.array_equal([loaded.cut(0, count) for count in range(1, 30)], cuts)
