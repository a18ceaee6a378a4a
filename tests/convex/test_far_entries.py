"""Entries far from the rest move neither the answer nor what the gap means."""

import numpy as np
import pytest
import reference
from test_losses import as_library, assert_proved

import tensorcocluster as tcc

CLEAN, _ = reference.distinct_boxes((60, 40), 3, noise=0.7)
WEIGHTS = tcc.fusion_weights(CLEAN)


def with_one(size):
    X = CLEAN.copy()
    X[3, 4] = size
    return X


def with_many(size):
    """The high entries of a column are far from each other at every size. The low ones tie."""
    draws, high = np.random.default_rng(0).random(CLEAN.shape), np.linspace(1, 2, 60)[:, None]
    X = np.where(draws < 0.04, size * np.where(draws < 0.02, high, -0.5), CLEAN)
    return np.where(draws > 0.95, np.nan, X)


@pytest.mark.parametrize("make", [with_one, with_many])
@pytest.mark.parametrize("size", [2**31 - 1, 1e12, 9.97e36, 1e300])
def test_how_wild_an_entry_is_changes_neither_hubers_answer_nor_its_work(make, size):
    mild, wild = (tcc.solve(make(each), 6.0, loss="huber") for each in (1e3, size))
    assert wild.n_clusters == (3, 3) and reference.same_partitions(wild.labels, mild.labels)
    assert wild.delta == pytest.approx(mild.delta, rel=1e-3)
    np.testing.assert_allclose(wild.centroids, mild.centroids, atol=0.02)
    assert wild.n_iter <= 2 * mild.n_iter


@pytest.mark.parametrize("lam", [0.02, 6.0])
@pytest.mark.parametrize(
    ("library", "engine"), [("numpy", "numba"), ("torch", "tensorly"), ("dask", "dask")]
)
def test_the_duals_prove_the_gap_for_the_data_as_they_are(library, engine, lam):
    """At the small λ the centroid follows the entry."""
    X, c = with_one(1e8), np.linspace(1, 3, 40)
    keywords = {"weights": WEIGHTS, "loss": "huber", "delta": 1.0, "entry_weights": c}
    solution = tcc.solve(as_library(library, X), lam, engine=engine, **keywords)
    assert_proved(solution, X, WEIGHTS, c=c)
    assert (np.asarray(solution.centroids)[3, 4] > 1e7) == (lam < 1)


def test_the_centroids_are_clarabels_on_a_milder_entry():
    X, weights = reference.small_problem((9, 7))
    mild = X.copy()
    X[2, 3], mild[2, 3] = -1e15, -100
    found = tcc.solve(X, 2.0, weights=weights, loss="huber", delta=0.8).centroids
    value = reference.objective(mild, found, 2.0, weights, delta=0.8)
    assert value == pytest.approx(reference.optimum(mild, 2.0, weights, delta=0.8), rel=2e-6)


@pytest.mark.parametrize("exact", [True, False])
def test_a_path_passes_from_following_a_wild_entry_to_ignoring_it(exact):
    X = with_one(2**31 - 1)
    path = tcc.solve_path(X, [0, 0.02, 6, 1e6], loss="huber", exact=exact)
    assert [point.n_clusters for point in path] == [(60, 40), (60, 40), (3, 3), (1, 1)]
    assert path[0].centroids[3, 4] == X[3, 4] and path[1].centroids[3, 4] > 2e9
    assert tcc.solve(X, 6, loss="huber", warm_start=path[1]).n_clusters == (3, 3)


@pytest.mark.parametrize("where", [np.s_[3, 4], np.s_[:30]], ids=["an entry", "half the rows"])
def test_under_the_squared_loss_a_wide_offset_does_not_flatter_the_gap(where):
    """Beyond some distance the edges across it pull alike, so the residuals stay the same."""
    residuals = []
    for offset, tol in (1e6, 1e-9), (2**31, 1e-6):
        X = CLEAN.copy()
        X[where] += offset
        residuals.append(X - tcc.solve(X, 6.0, weights=WEIGHTS, tol=tol).centroids)
    # ½‖U − U*‖² is at most F − G, which is at most tol times a hundred times the loss.
    assert np.linalg.norm(residuals[1] - residuals[0]) <= 0.01 * np.linalg.norm(residuals[1])


@pytest.mark.parametrize("size", [1e20, 1e300])
def test_what_rounding_hides_is_not_certified(size):
    with pytest.warns(tcc.ConvergenceWarning, match="as far as 1e.* from its median"):
        solution = tcc.solve(with_one(size), 6.0, weights=WEIGHTS)
    assert not solution.converged and solution.n_iter < 1000
