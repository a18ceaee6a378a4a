"""The gaps between discrete values are no valleys, and real valleys among them still show."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc

NOISES = {
    "counts": lambda rng, shape: rng.poisson(1, shape),
    "rare counts": lambda rng, shape: rng.poisson(0.3, shape),
    "ratings": lambda rng, shape: rng.integers(1, 6, shape),
    "a floor": lambda rng, shape: np.maximum(rng.normal(size=shape), 0),
}


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("normalize", ["auto", None, "log", "pearson"])
def test_a_few_independent_columns_are_one_cluster(noise, normalize):
    """Any test of noise errs now and then, so one table in three may."""
    rng = np.random.default_rng(0)
    tables = [NOISES[noise](rng, shape) for shape in [(2500, 5), (1000, 3), (400, 4)]]
    assert sum(fit(X, normalize=normalize).n_clusters_[0] > 1 for X in tables) <= 1


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("normalize", [None, "log", "counts"])
def test_no_cluster_that_is_asked_of_such_noise_is_separated(noise, normalize):
    X = NOISES[noise](np.random.default_rng(1), (1500, 4))
    assert fit(X, {0: 8}, normalize=normalize).evidence(0)["p_value"].min() > 0.001


def test_a_continuum_at_a_floor_has_no_separated_cluster():
    rng = np.random.default_rng(2)
    X = np.maximum(0.7 * rng.normal(size=(2500, 1)) + rng.normal(size=(2500, 6)), 0)
    assert fit(X).evidence(0)["p_value"].min() > 0.001


@pytest.mark.parametrize("kind", ["counts", "ratings", "answers"])
def test_groups_of_discrete_slices_are_found_and_separated(kind):
    rng, truth = np.random.default_rng(3), np.arange(600) % 3
    is_high = np.equal.outer(truth, np.arange(30 if kind == "answers" else 6) % 3)
    X = {
        "counts": rng.poisson(0.5 + 14 * is_high),
        "ratings": 1 + rng.binomial(4, 0.08 + 0.84 * is_high),
        "answers": rng.binomial(1, 0.08 + 0.84 * is_high),
    }[kind]
    model = fit(X)
    assert adjusted_rand_score(truth, model.labels_) > 0.95
    assert model.evidence(0)["p_value"].max() < 0.01
