"""Other counts that a mode could have."""

import io

import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc


def families(seed=0, mixing=0.0):
    """Three families of three clusters."""
    rng, fine = np.random.default_rng(seed), np.arange(360) % 9
    centres = 9 * np.eye(3, 12)[fine // 3] + 4.3 * np.eye(9, 12, 3)[fine]
    mixer = np.eye(12) + rng.normal(0, mixing, (12, 12))
    return centres + rng.normal(0, 0.5, centres.shape) @ mixer, fine


@pytest.mark.parametrize("mixing", [0.0, 0.3])
def test_groups_within_groups_have_both_counts(mixing):
    X, fine = families(mixing=mixing)
    model = tcc.ConvexCoClustering().fit(X)
    assert model.plausible_counts()[:2] == [9, 3]
    assert adjusted_rand_score(fine // 3, model.cut(0, 3)) == 1
    assert "Also plausible: 3" in str(model.summary())


def test_a_given_count_comes_first_and_the_free_one_next():
    assert tcc.ConvexCoClustering(2).fit(families()[0]).plausible_counts()[:2] == [2, 9]


@pytest.mark.parametrize("counts", [(1, 1), (4, 3), (8, 5)])
def test_blocks_and_noise_have_one_count(counts):
    X, _ = tcc.datasets.make_checkerbox((160, 50), counts, noise=0.3, random_state=0)
    model = tcc.ConvexCoClustering().fit(X)
    assert [model.plausible_counts(mode) for mode in (0, 1)] == [[count] for count in counts]


def test_the_counts_are_saved():
    model = tcc.ConvexCoClustering().fit(families()[0])
    tcc.save(model, file := io.BytesIO())
    assert tcc.load(io.BytesIO(file.getvalue())).plausible_counts() == model.plausible_counts()


def test_a_fixed_lam_or_an_unclustered_mode_has_its_own_count():
    X = load_wine().data[:30]
    assert tcc.ConvexCoClustering(modes=0).fit(X).plausible_counts(1) == [13]
    assert tcc.ConvexCoClustering(lam=0).fit(X).plausible_counts() == [30]
