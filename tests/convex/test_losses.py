import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc

DELTA = 0.8
seeds = st.integers(0, 10**6)
shapes = st.sampled_from([(12,), (7, 6), (5, 4, 3)])


def wild(X, share=0.05, size=30.0, seed=0):
    rng = np.random.default_rng(seed)
    return np.where((rng.random(X.shape) < share) & ~np.isnan(X), rng.normal(0, size, X.shape), X)


def hard_problem(shape=(7, 6, 4), weighted_modes=(0, 1, 2), seed=0):
    X, weights = reference.small_problem(shape, seed=seed, missing=0.1)
    rng = np.random.default_rng(seed)
    c = rng.lognormal(1, 1, [n if j in weighted_modes else 1 for j, n in enumerate(shape)])
    c.flat[-1] = 0
    return wild(X, seed=seed), weights, c


def assert_proved(solution, X, weights, q=2, c=1.0):
    delta = solution.delta or np.inf
    value = reference.objective(X, solution.centroids, solution.lam, weights, q, delta, c)
    assert solution.objective == pytest.approx(value, rel=1e-9)
    duals = [None if Z is None else np.asarray(Z) for Z in solution.duals]
    for mode, Z in enumerate(duals):
        if weights[mode] is None:
            continue
        order = {1: np.inf, np.inf: 1}.get(q) or q / (q - 1)
        lengths = np.linalg.norm(reference.unfold(Z, mode), order, axis=1)
        assert (lengths <= solution.lam * reference.edges(weights[mode])[2] * (1 + 1e-9)).all()
    assert value - reference.dual_objective(X, duals, weights, delta, c) <= 1.01e-6 * value
    return value


@pytest.mark.parametrize("solver", ["auto", "generalized_admm", "admm"])
@pytest.mark.parametrize("q", [1, 2, 3, np.inf])
@pytest.mark.parametrize("delta", [None, DELTA])
def test_the_optimum_is_clarabels(solver, q, delta):
    X, weights, c = hard_problem((6, 5) if q == 3 else (6, 5, 3))
    loss = "huber" if delta else "squared"
    solution = tcc.solve(
        X, 2.0, weights=weights, q=q, solver=solver, loss=loss, delta=delta, entry_weights=c
    )
    value = assert_proved(solution, X, weights, q, c)
    assert value == pytest.approx(reference.optimum(X, 2.0, weights, q, delta or np.inf, c), 2e-6)


def as_library(name, array):
    if name == "dask":
        return pytest.importorskip("dask.array").from_array(array, chunks=3)
    return array if name == "numpy" else pytest.importorskip(name).as_tensor(array)


@pytest.mark.parametrize("modes", [(0,), (1,), (0, 2), (0, 1, 2)])
@pytest.mark.parametrize(
    ("library", "engine"),
    [("numpy", "numba"), ("numpy", "tensorly"), ("torch", "tensorly"), ("dask", "dask")],
)
def test_every_engine_takes_weights_that_broadcast(library, engine, modes):
    X, weights, c = hard_problem((4, 18, 3), modes)
    keywords = {"loss": "huber", "delta": DELTA, "engine": engine}
    given_c = as_library(library, c) if len(modes) > 1 else c
    solution = tcc.solve(
        as_library(library, X), 1.0, weights=weights, entry_weights=given_c, **keywords
    )
    assert_proved(solution, X, weights, c=c)


def test_jax_takes_both():
    jax = pytest.importorskip("jax")
    X, weights, c = hard_problem()
    with jax.enable_x64(True):
        solution = tcc.solve(
            jax.numpy.asarray(X), 1.0, weights=weights, loss="huber", entry_weights=c,
            engine="tensorly",
        )  # fmt: skip
        assert_proved(solution, X, weights, c=c)


def test_weights_by_slice_on_a_long_mode_are_not_expanded():
    X, _ = tcc.datasets.make_checkerbox((6000, 100), 3, random_state=0)
    weights, c = tcc.fusion_weights(X, n_neighbors=2), np.linspace(0.5, 2, len(X))[:, None]
    peaks, results = [], []
    for each in c, c, np.tile(c, X.shape[1]):
        tracemalloc.start()
        results.append(tcc.solve(X, 0.5, weights=weights, entry_weights=each).objective)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert results[1] == pytest.approx(results[2], rel=2e-6)
    assert peaks[1] < peaks[2] - X.size * 3


@given(shapes, seeds, st.sampled_from([1.0, 50.0]))
def test_a_huge_delta_is_the_squared_loss(shape, seed, share_of_range):
    X, weights = reference.small_problem(shape, seed=seed)
    plain = tcc.solve(X, 0.3, weights=weights)
    delta = share_of_range * 1.01 * np.abs(X - plain.centroids).max()
    robust = tcc.solve(X, 0.3, weights=weights, loss="huber", delta=delta)
    assert robust.objective == pytest.approx(plain.objective, rel=2e-6)


@given(shapes, seeds, st.sampled_from(["squared", "huber"]))
def test_a_zero_weight_is_a_missing_entry(shape, seed, loss):
    holed, _ = reference.small_problem(shape, seed=seed, missing=0.2)
    missing = tcc.solve(holed, 0.3, loss=loss)
    weighted = tcc.solve(
        np.nan_to_num(holed, nan=1e9), 0.3, loss=loss, entry_weights=~np.isnan(holed)
    )
    assert weighted.objective == pytest.approx(missing.objective, rel=2e-6)


@given(shapes, seeds, st.sampled_from([None, DELTA]))
def test_doubling_the_weights_is_halving_lam(shape, seed, delta):
    X, weights, c = hard_problem(shape, seed=seed)
    keywords = {"weights": weights, "loss": "huber" if delta else "squared", "delta": delta}
    doubled = tcc.solve(X, 1.0, entry_weights=2 * c, **keywords)
    halved = tcc.solve(X, 0.5, entry_weights=c, **keywords)
    assert doubled.objective == pytest.approx(2 * halved.objective, rel=2e-6)


def test_full_fusion_gives_the_weighted_mean_and_hubers_location():
    chain = [np.eye(5, k=1) + np.eye(5, k=-1)]
    x, c = np.array([0.0, 0.2, 0.4, 0.6, 1e6]), np.arange(1.0, 6)
    assert tcc.solve(x, 1e9, weights=chain, entry_weights=c).block_means == pytest.approx(
        c @ x / 15, 1e-3
    )
    robust = tcc.solve(x, 10, weights=chain, loss="huber", delta=1.0, tol=1e-12)
    assert robust.block_means == pytest.approx(0.3 + 1 / 4, abs=2e-3)


@pytest.mark.parametrize("shape", [(60, 50), (30, 20, 10), (500, 4)])
def test_the_default_delta_follows_the_noise_and_not_the_signal(shape):
    rng = np.random.default_rng(0)
    means = rng.normal(0, 10, (3,) * len(shape))[np.ix_(*(np.arange(n) % 3 for n in shape))]
    X = wild(means + 0.5 * rng.normal(size=shape), 0.03, 1e4)
    solution = tcc.solve(X, 0, loss="huber")
    assert solution.loss == "huber" and solution.delta == pytest.approx(1.345 * 0.5, rel=0.3)
    assert tcc.solve(7 * X + 3, 0, loss="huber").delta == pytest.approx(7 * solution.delta, 0.02)
    assert tcc.solve(X, 0).delta is None


@pytest.mark.parametrize("X", [np.ones((4, 3)), np.eye(9), [1.0], [[1.0, np.nan], [2.0, 5.0]]])
def test_data_without_noise_get_a_delta(X):
    solution = tcc.solve(X, 0.1, loss="huber")
    assert solution.converged and 0 < solution.delta < np.inf


@pytest.mark.parametrize("shape", [(60, 40), (24, 20, 16)])
@pytest.mark.parametrize("size", [30, 1e5])
def test_wild_entries_mislead_neither_the_weights_nor_the_centroids(shape, size):
    clean, truth = reference.distinct_boxes(shape, 3, noise=0.5)
    X = wild(clean, 0.05, size)
    robust = tcc.solve(X, 2.0, loss="huber")
    assert min(map(adjusted_rand_score, truth, robust.labels)) > 0.95
    assert np.abs(robust.centroids - tcc.solve(clean, 2.0).centroids).mean() < 0.1
    assert_proved(robust, X, tcc.fusion_weights(X, loss="huber"))


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("delta", [None, DELTA])
def test_paths(exact, delta):
    X, weights, c = hard_problem((9, 7))
    keywords = {"weights": weights, "loss": "huber" if delta else "squared", "delta": delta}
    path = tcc.solve_path(X, exact=exact, entry_weights=c, **keywords)
    assert path[-1].n_clusters == (1, 1) and path[0].delta == delta
    for point in path[::5]:
        value = reference.objective(X, point.centroids, point.lam, weights, 2, delta or np.inf, c)
        assert point.converged and point.objective == pytest.approx(value, rel=1e-8)
        least = tcc.solve(X, point.lam, entry_weights=c, **keywords).objective
        assert value == pytest.approx(least, rel=2e-6 if exact else 1e-2)


def test_a_warm_start_saves_iterations():
    X, weights, c = hard_problem((20, 15))
    keywords = {"weights": weights, "loss": "huber", "entry_weights": 1000 * c}
    cold = tcc.solve(X, 3000.0, **keywords)
    warm = tcc.solve(X, 3000.0, warm_start=cold, **keywords)
    assert warm.n_iter < cold.n_iter and warm.objective == pytest.approx(cold.objective, rel=2e-6)


def test_the_loss_is_saved_and_drawn():
    X, weights, c = hard_problem()
    path = tcc.solve_path(X, [0.5, 5], weights=weights, loss="huber", delta=DELTA, entry_weights=c)
    tcc.save(path, file := io.BytesIO())
    for copy in tcc.load(file), pickle.loads(pickle.dumps(path)):
        assert (copy[1].loss, copy[1].delta) == ("huber", DELTA)
    assert "delta=0.8" in repr(path[1])
    assert tcc.plot.heatmap(path[1]).axes and tcc.plot.dendrogram(path, 0) is not None


def test_named_weights_are_aligned_by_name():
    X, weights, c = hard_problem((6, 6), (0, 1))
    frame = pd.DataFrame(X, list("abcdef"), list("uvwxyz"))
    named = pd.DataFrame(c, frame.index, frame.columns)
    cube, named_cube = (xr.DataArray(each, dims=["row", "column"]) for each in (frame, named))
    cases = [
        (frame, named.iloc[::-1, ::-1], c),
        (frame, named.T, c),
        (frame, named["u"][::-1], c[:, :1]),
        (frame, named.loc["a"][::-1], c[:1]),
        (frame, pd.DataFrame(c), c),
        (cube, named_cube[::-1].T, c),
        (cube, named_cube[::-1, 0], c[:, :1]),
        (cube, named["u"][::-1], c[:, :1]),
    ]
    for data, given_weights, bare in cases:
        wanted = tcc.solve(X, 1.0, weights=weights, entry_weights=bare).objective
        found = tcc.solve(data, 1.0, weights=weights, entry_weights=given_weights).objective
        assert found == pytest.approx(wanted, rel=2e-6)
    with pytest.raises(ValueError, match="entry_weights lacks 'a'"):
        tcc.solve(frame, 1.0, entry_weights=named.rename({"a": "A"}))
    with pytest.raises(ValueError, match="entry_weights names the mode 'gene'"):
        tcc.solve(cube, 1.0, entry_weights=named_cube.rename(row="gene"))


def test_a_weight_may_be_unknown_where_the_entry_is():
    X, weights, c = hard_problem()
    unknown = np.where(np.isnan(X), np.nan, c)
    a, b = (tcc.solve(X, 1.0, weights=weights, entry_weights=each) for each in (c, unknown))
    assert a.objective == pytest.approx(b.objective, rel=2e-6)


@pytest.mark.parametrize("solver", ["davis_yin", "cobra"])
def test_the_dual_solvers_take_only_a_mask(solver):
    X, weights = reference.small_problem((7, 6))
    mask = 3 * (np.arange(42).reshape(7, 6) % 5 > 0)
    assert_proved(
        tcc.solve(X, 1.0, weights=weights, solver=solver, entry_weights=mask), X, weights, c=mask
    )
    for keywords in {"loss": "huber"}, {"entry_weights": np.arange(1, 7)}:
        with pytest.raises(ValueError, match=f"solver='{solver}' does not take"):
            tcc.solve(X, 1.0, solver=solver, **keywords)


@pytest.mark.parametrize(
    "function", [tcc.solve, lambda X, lam, **kw: tcc.solve_path(X, [lam], **kw)]
)
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"entry_weights": [1, -1, 1]}, "entry_weights has negative"),
        ({"entry_weights": [1, np.inf, 1]}, "entry_weights has infinite"),
        ({"entry_weights": [1, np.nan, 1]}, "entry_weights is NaN"),
        ({"entry_weights": np.ones(4)}, r"does not broadcast.*\(4, 1\)"),
        ({"entry_weights": np.ones((2, 4, 3))}, "does not broadcast"),
        ({"entry_weights": 0}, "entry_weights is zero on all"),
        ({"entry_weights": ["a", "b", "c"]}, "entry_weights holds text"),
        ({"entry_weights": [[1, 2], [3]]}, "entry_weights is ragged"),
        ({"loss": "huber", "delta": 0}, "delta must be"),
        ({"loss": "huber", "delta": np.nan}, "delta must be"),
        ({"delta": 1.0}, "Pass loss='huber'"),
        ({"loss": "poisson"}, "loss must be one of"),
    ],
)
def test_bad_input_is_named(function, keywords, message):
    with pytest.raises(ValueError, match=message):
        function(np.arange(12.0).reshape(4, 3), 1.0, **keywords)
