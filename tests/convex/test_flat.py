"""Solves in which the loss is flat over long ways: wide gaps, and Huber's on unlike units."""

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from sklearn.datasets import load_wine
from test_losses import as_library, assert_proved

import tensorcocluster as tcc
from tensorcocluster._convex.solvers import anderson


def chain(n):
    return sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)


def steps(n, *channels):
    noise = np.random.default_rng(0).normal(size=(n, *channels))
    return (noise.T + 4 * (np.arange(n) >= n // 2)).T


def test_a_huber_path_on_unlike_units():
    X = load_wine().data
    path = tcc.solve_path(X, loss="huber", max_iter=3000)
    hardest, weights = (
        max(path, key=lambda point: point.n_iter),
        tcc.fusion_weights(X, loss="huber"),
    )
    again = tcc.solve(X, hardest.lam, loss="huber", max_iter=5000)
    assert hardest.objective == pytest.approx(assert_proved(again, X, weights), rel=2e-6)


@pytest.mark.parametrize(
    ("library", "engine"),
    [("numpy", "numba"), ("numpy", "tensorly"), ("torch", "tensorly"), ("dask", "dask")],
)
def test_a_channel_that_ends_early(library, engine):
    X, weights = steps(120, 2), [chain(120), None]
    X[90:, 0] = np.nan
    solution = tcc.solve(as_library(library, X), 8.0, weights=weights, engine=engine, max_iter=2500)
    assert solution.objective == pytest.approx(reference.optimum(X, 8.0, weights), rel=2e-6)


def test_a_series_that_ends_in_gaps_is_solved_as_the_series_without_them():
    x = steps(2000)
    x[1500:] = np.nan
    whole, short = (tcc.solve(x[:n], 30.0, weights=[chain(n)]) for n in (2000, 1500))
    assert whole.objective == pytest.approx(short.objective, rel=2e-6)
    assert whole.n_iter <= 2 * short.n_iter and len(set(whole.labels[0][1499:])) == 1
    with pytest.warns(UserWarning, match="no observed entry"):
        model = tcc.ConvexCoClustering(ordered=0).fit(x)
    again = tcc.solve(x, model.lam_, weights=model.weights_, max_iter=10_000)
    assert np.array_equal(again.labels[0], model.labels_)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("library", "engine"), [("numpy", "numba"), ("torch", "tensorly"), ("dask", "dask")]
)
def test_empty_slices_anywhere_in_a_broken_chain(library, engine, seed):
    rng = np.random.default_rng(seed)
    X, c = steps(30, 2).T, rng.uniform(0.5, 2, (1, 30))
    X[:, rng.random(30) < 0.6] = X[0, 7] = np.nan
    upper = np.diag(rng.uniform(0.2, 2, 29) * (rng.random(29) > 0.2), 1)
    weights, q = [None, upper + upper.T], (1, 2)[seed % 2]
    keywords = {"weights": weights, "q": q, "entry_weights": c, "engine": engine}
    solution = tcc.solve(as_library(library, X), 1.0, **keywords)
    value = assert_proved(solution, X, weights, q, c)
    assert value == pytest.approx(reference.optimum(X, 1.0, weights, q, np.inf, c), rel=2e-6)
    warm = tcc.solve(as_library(library, X), 1.0, warm_start=solution, **keywords)
    assert warm.objective == pytest.approx(value, rel=2e-6)


@pytest.mark.parametrize(
    ("library", "engine"), [("numpy", "numba"), ("torch", "tensorly"), ("dask", "dask")]
)
@pytest.mark.parametrize("seed", range(3))
def test_empty_slices_anywhere_in_a_sparse_graph(library, engine, seed):
    rng = np.random.default_rng(seed)
    X, c = steps(30, 2), rng.uniform(0.5, 2, (30, 1))
    X[rng.random(30) < 0.5] = X[[0, 29]] = np.nan
    upper = np.zeros((30, 30))
    upper[rng.integers(1, np.arange(2, 29)), np.arange(2, 29)] = rng.uniform(0.2, 2, 27)
    upper[0, 29] = 1  # two empty slices with only each other
    weights = [upper + upper.T, None]
    keywords = {"weights": weights, "entry_weights": c, "engine": engine}
    solution = tcc.solve(as_library(library, X), 1.0, **keywords)
    value = assert_proved(solution, X, weights, 2, c)
    assert value == pytest.approx(reference.optimum(X, 1.0, weights, 2, np.inf, c), rel=2e-6)
    warm = tcc.solve(as_library(library, X), 1.0, warm_start=solution, **keywords)
    assert warm.objective == pytest.approx(value, rel=2e-6)


def test_gaps_add_few_iterations_to_the_path_of_a_vector():
    x = steps(200)
    holed = np.where(np.random.default_rng(1).random(200) < 0.1, np.nan, x)
    complete, with_gaps = (sum(point.n_iter for point in tcc.solve_path(v)) for v in (x, holed))
    assert with_gaps < 4 * complete


def test_a_long_complete_series_at_a_large_lam():
    """With one jump left, each half's mean moves by λ over its length."""
    x = steps(2000)
    solution = tcc.solve(x, 1000.0, weights=[chain(2000)], max_iter=30_000)
    assert_proved(solution, x, [chain(2000)])
    assert solution.centroids[[0, -1]] == pytest.approx([1, 3], abs=0.1)


def test_a_long_vector_with_gaps_on_the_default_weights():
    x = np.where(np.random.default_rng(1).random(2000) < 0.5, np.nan, steps(2000))
    solution = tcc.solve(x, 1.0, max_iter=3000)
    assert_proved(solution, x, tcc.fusion_weights(x))


def test_without_room_for_earlier_rounds_it_still_converges(monkeypatch):
    monkeypatch.setattr(anderson, "available_bytes", lambda beside: 0)
    X = load_wine().data[::4]
    assert_proved(tcc.solve(X, 0.5, loss="huber"), X, tcc.fusion_weights(X, loss="huber"))


def test_missing_entries_that_only_a_tiny_lam_moves():
    for seed in range(10):
        X, weights = reference.small_problem((25,), seed=seed, missing=0.3)
        assert_proved(tcc.solve(X, 1e-4, weights=weights, q=1, max_iter=3000), X, weights, q=1)
