"""`prove_labels`: a proof is never false, is nearly always found, and can be checked."""

import dataclasses
import tracemalloc
import warnings
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from lams import partly_fusing
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import load_wine
from sklearn.isotonic import isotonic_regression
from sklearn.preprocessing import scale

import tensorcocluster as tcc
from tensorcocluster._convex.options import Options
from tensorcocluster._convex.solve.prepared import prepare
from tensorcocluster._convex.solve.proof.check import Check
from tensorcocluster._convex.solve.proof.close_pairs import close_pair
from tensorcocluster._core.partition import renumber
from tensorcocluster._input.data import read_data

X, WEIGHTS = reference.small_problem((9, 7, 4))
PAIR = [1 - np.eye(2)]
SEEDS = st.integers(0, 10**6)
# How far λ lies from a fusion, as a share of it and on either side.
OFFSETS = st.builds(
    lambda sign, power: sign * 10.0**-power, st.sampled_from([-1, 1]), st.integers(1, 14)
)


def prove(values, lam, **options):
    return tcc.solve(values, lam, prove_labels=True, **options)


def attempt(values, lam, offset, **options):
    """Return a solution, which may go unproved only very close to a fusion."""
    with warnings.catch_warnings(action="ignore", category=tcc.ConvergenceWarning):
        solution = prove(values, lam, max_iter=5000, **options)
    assert solution.labels_proved or abs(offset) < 1e-6
    return solution


def check_of(values, lam, weights, entry_weights=None):
    prepared = prepare(read_data(values), weights, 2, Options(), entry_weights=entry_weights)
    return Check(prepared.problem, prepared.radii(lam), tuple(map(np.arange, np.shape(values))))


def line_optimum(x, lam):
    """With all pairs joined equally, the optimum of a vector is an isotonic regression."""
    order, exact = np.argsort(x), np.empty(len(x))
    exact[order] = isotonic_regression(x[order] - lam * (2 * np.arange(len(x)) + 1 - len(x)))
    return exact


@given(SEEDS, OFFSETS, st.sampled_from([(), (5,), (3, 2)]), st.booleans())
def test_two_slices_fuse_where_the_closed_form_says(seed, offset, rest, is_weighted):
    """With weights c₀ and c₁ for the slices, they fuse at λ = ‖x₀ − x₁‖ / (1/c₀ + 1/c₁)."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(2, *rest)) * 10.0 ** rng.integers(-30, 30)
    c = rng.uniform(0.2, 5, 2) if is_weighted else np.ones(2)
    lam = np.linalg.norm(values[0] - values[1]) / np.sum(1 / c) * (1 + offset)
    options = {
        "weights": PAIR + [None] * len(rest),
        "entry_weights": c.reshape(2, *[1] * len(rest)),
    }
    solution = attempt(values, lam, offset, **options)
    assert not solution.labels_proved or solution.n_clusters[0] == (1 if offset > 0 else 2)


@given(SEEDS, OFFSETS)
def test_points_on_a_line_fuse_where_the_closed_form_says(seed, offset):
    """With all pairs joined, neighbours close in at a rate of 2λ until the first two meet."""
    x = np.random.default_rng(seed).permutation(np.cumsum(np.linspace(1, 2, 12) ** 2))
    lam = np.diff(np.sort(x)).min() / 2 * (1 + offset)
    solution = attempt(x, lam, offset, weights=[1 - np.eye(12)])
    if solution.labels_proved and offset < 0.01:
        assert solution.n_clusters == (11 if offset > 0 else 12,)


@given(st.integers(3, 6), OFFSETS)
def test_a_regular_simplex_collapses_all_at_once(n, offset):
    """Its n corners are √2 apart, and each pair closes in at a rate of nλ."""
    solution = attempt(
        np.eye(n), np.sqrt(2) / n * (1 + offset), offset, weights=[1 - np.eye(n), None]
    )
    assert not solution.labels_proved or solution.n_clusters[0] == (1 if offset > 0 else n)


@given(OFFSETS)
def test_two_modes_fuse_together(offset):
    """Of the checkerboard ±1, each mode's edge takes λ/√2 from every entry."""
    solution = attempt([[1, -1], [-1, 1]], (1 + offset) / np.sqrt(2), offset, weights=PAIR * 2)
    assert not solution.labels_proved or solution.n_clusters == ((1, 1) if offset > 0 else (2, 2))


@given(SEEDS, st.floats(0.002, 0.05))
def test_the_clusters_of_a_line_are_those_of_isotonic_regression(seed, lam):
    x = np.random.default_rng(seed).normal(size=60)
    solution = prove(x, lam, weights=[1 - np.eye(60)])
    assert reference.same_partition(solution.labels[0], line_optimum(x, lam))


@given(SEEDS, OFFSETS)
def test_the_check_passes_no_wrong_labels_with_the_best_witness(seed, offset):
    """Close to a fusion, the other side's labels have nearly optimal centroids and duals."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(2, 3))
    difference = values[0] - values[1]
    lam = np.linalg.norm(difference) / 2 * (1 + offset)
    unit = difference / np.linalg.norm(difference)
    if offset > 0:
        labels, means = np.arange(2), values - np.outer([1, -1], unit) * lam * (1 - 2 * offset)
    else:
        labels, means = np.zeros(2, int), values.mean(axis=0, keepdims=True)
    check = check_of(values, lam, [*PAIR, None])
    for force in lam, lam * (1 - abs(offset)), lam * (1 + abs(offset)):
        assert check.doubt((labels, np.arange(3)), means, [force * unit[None], None])


@given(SEEDS, st.integers(0, 2), st.booleans(), st.booleans())
def test_the_check_passes_no_other_labels_than_the_proved_ones(seed, mode, splits, is_weighted):
    """The witness is the optimum of a problem that is changed just enough to have those labels."""
    rng = np.random.default_rng(seed)
    values, weights = reference.small_problem((7, 5, 4), seed=seed)
    options = {"entry_weights": rng.uniform(0.5, 2, values.shape) if is_weighted else None}
    truth = prove(values, 1.5, weights=weights, **options)
    check = check_of(values, 1.5, weights, **options)
    assert check.doubt(truth.labels, truth.block_means, truth.duals) is None
    for factor in 1.03 ** np.array([1, 2, 4, 8, 16, 32, 64]):
        lams = [1.5 * factor ** ((j == mode) * (-1 if splits else 1)) for j in range(3)]
        other = tcc.solve(values, lams, weights=weights, tol=1e-12, **options)
        if not reference.same_partitions(other.labels, truth.labels):
            for duals in other.duals, truth.duals:
                assert check.doubt(other.labels, other.block_means, duals)
            break


def test_the_check_allows_for_rounding():
    """These λ lie within a few units in the last place of a fusion. Fractions say on which side."""
    rng = np.random.default_rng(0)
    for x, weight in zip(np.sort(rng.normal(size=(150, 2))), rng.uniform(0.5, 2, 150), strict=True):
        lam = (x[1] - x[0]) / 2 / weight * (1 + rng.integers(-2, 3) * 2.0**-52)
        check, force = check_of(x, lam, [weight * PAIR[0]]), (x[:1] - x[1:]) / 2
        if Fraction(lam) * Fraction(weight) < (Fraction(x[1]) - Fraction(x[0])) / 2:
            wrong = [(np.zeros(2, int), x.mean(keepdims=True))]
        else:
            wrong = [(np.arange(2), x + np.array([1, -1]) * lam * weight)]
            wrong += [(np.arange(2), np.nextafter(x.mean(), x))]
        for labels, means in wrong:
            assert check.doubt((labels,), means, [force])


@pytest.mark.parametrize("spoilt", [np.nan, np.inf, 0.0, 1e300])
def test_the_check_passes_no_nonsense(spoilt):
    # A cluster of two can be proved without duals. These long, rough ones cannot.
    steps = np.repeat([0.0, 10.0], 10) + np.tile([1, -1], 10)
    values = np.add.outer(steps, steps[5:15])
    chains = [np.eye(n, k=1) + np.eye(n, k=-1) for n in values.shape]
    truth, check = prove(values, 8.0, weights=chains), check_of(values, 8.0, chains)
    assert not check.doubt(truth.labels, truth.block_means, truth.duals)
    assert check.doubt(
        truth.labels, truth.block_means, [np.full_like(Z, spoilt) for Z in truth.duals]
    )
    assert check.doubt(truth.labels, np.full(truth.n_clusters, spoilt), truth.duals)


@given(SEEDS, st.sampled_from([5, 60, 1100]), st.integers(1, 4), st.sampled_from([0.999, 1.001]))
def test_a_close_pair_is_found_if_there_is_one(seed, n, width, factor):
    rng = np.random.default_rng(seed)
    rows, sizes = rng.normal(size=(n, width)), rng.integers(1, 9, n)
    column_sizes = rng.integers(1, 9, width) * 1.0
    reaches = squareform(pdist(rows * np.sqrt(column_sizes))) / np.sqrt(
        np.add.outer(1 / sizes, 1 / sizes)
    )
    least = reaches[reaches > 0].min()
    pair = close_pair(rows, column_sizes, sizes, factor * least)
    assert reaches[pair] <= factor * least if factor > 1 else pair is None


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    ("shape", "kinds", "lam"),
    [
        ((14,), ["chain"], 0.5),
        ((12, 3), ["random", None], 1.0),
        ((4, 30), ["disconnected", "random"], (1.0, 0.6)),
        ((9, 7, 4), None, 1.9),
        ((5, 4, 3, 3), ["chain", "random", "random", "random"], (2.0, 3.0, 0.1, 4.0)),
    ],
)
def test_anyone_can_check_the_proof(shape, kinds, lam, is_weighted):
    values, weights = reference.small_problem(shape, kinds)
    c = np.random.default_rng(0).uniform(0.3, 3, shape[-1:]) if is_weighted else 1.0
    options = {"weights": weights, "entry_weights": np.broadcast_to(c, shape[-1:])}
    lam = partly_fusing(values, lam, **options)
    solution = prove(values, lam, **options)
    assert solution.labels_proved and 1 < solution.n_clusters[np.argmax(shape)] < max(shape)
    assert reference.proves_labels(values, solution, weights, c)
    assert not reference.proves_labels(values + np.indices(shape)[0], solution, weights, c)
    lams = np.broadcast_to(lam, len(shape))
    scaled = [None if W is None else own * W for own, W in zip(lams, weights, strict=True)]
    reached = reference.objective(values, solution.centroids, 1.0, scaled, entry_weights=c)
    assert solution.objective == pytest.approx(reached, rel=1e-12)
    assert reached == pytest.approx(
        reference.optimum(values, 1.0, scaled, entry_weights=c), rel=1e-6
    )
    bound = reference.dual_objective(values, solution.duals, weights, entry_weights=c)
    assert reached - bound <= (solution.gap + 1e-12) * reached <= 2e-6 * reached


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "tensorly"},
        {"solver": "admm"},
        {"solver": "cobra"},
        {"rho": 1.0},
        {"tol": 0.1},
        {"tol": 1e-12},
    ],
    ids=str,
)
def test_the_way_there_does_not_matter(options):
    solution = prove(X, 1.5, weights=WEIGHTS, **options)
    assert solution.converged and reference.proves_labels(X, solution, WEIGHTS)
    assert reference.same_partitions(solution.labels, prove(X, 1.5, weights=WEIGHTS).labels)


@pytest.mark.parametrize(
    ("library", "engine"),
    [("numpy", "numba"), ("torch", "numba"), ("torch", "tensorly"), ("jax.numpy", "numba")],
)
def test_single_precision_gets_a_proof_in_double(library, engine):
    single = X.astype(np.float32)
    given = pytest.importorskip(library).asarray(single)
    solution = prove(given, 1.5, weights=WEIGHTS, engine=engine)
    assert type(solution.centroids) is type(solution.duals[0]) is type(given)
    assert solution.centroids.dtype == solution.duals[0].dtype == given.dtype
    assert solution.converged and reference.proves_labels(single, solution, WEIGHTS)
    reached = reference.objective(single, solution.centroids, 1.5, WEIGHTS)
    assert solution.objective == pytest.approx(reached, rel=1e-12)


@pytest.mark.parametrize(("factor", "offset"), [(1e-100, 0), (1e100, 0), (1, 1e9)])
def test_units_and_offsets_do_not_matter(factor, offset):
    solution = prove(factor * X + offset, factor * 1.5, weights=WEIGHTS)
    assert reference.same_partitions(solution.labels, prove(X, 1.5, weights=WEIGHTS).labels)


def test_clusters_stay_apart_that_single_precision_rounds_together():
    values = np.array([4096, 4097], np.float32)
    solution = prove(values, 0.5 - 1e-5, weights=PAIR)
    assert solution.centroids[0] == solution.centroids[1] and solution.n_clusters == (2,)


def test_equal_slices_without_edges_are_one_cluster():
    twice = X[[0, 1, 0, 2, 1]]
    for lam in 0.0, (0.0, 1.5, 1.5):
        solution = prove(twice, lam, weights=[1 - np.eye(5), *WEIGHTS[1:]])
        assert solution.labels[0].tolist() == [0, 1, 0, 2, 1]
    c = np.array([1, 1, 2, 1, 1]).reshape(5, 1, 1)
    solution = prove(twice, 1.5, weights=[np.zeros((5, 5)), *WEIGHTS[1:]], entry_weights=c)
    assert solution.labels[0].tolist() == [0, 1, 2, 3, 1]
    assert prove(twice, 1.5, weights=[None, *WEIGHTS[1:]]).n_clusters[0] == 5


def test_the_ends_of_the_path_are_proved():
    assert prove(X, np.inf, weights=WEIGHTS).n_clusters == (1, 1, 1)
    assert prove(X, 1e-200, weights=WEIGHTS).n_clusters == X.shape
    assert prove(np.ones(X.shape), 1.0, weights=WEIGHTS).n_clusters == (1, 1, 1)


def test_the_wines_get_the_clusters_of_a_tight_solve():
    wines = scale(load_wine().data)
    weights = tcc.fusion_weights(wines)
    solution = prove(wines, 0.7161, weights=weights)
    tight = tcc.solve(wines, 0.7161, weights=weights, tol=1e-13)
    assert reference.proves_labels(wines, solution, weights)
    assert reference.same_partitions(solution.labels, tight.labels)


def test_a_tie_is_named():
    """The ends of this chain stay exactly equal, and no edge joins them."""
    named = pd.DataFrame([[0.0, 9.0, 0.0]], columns=list("abc"))
    with pytest.warns(tcc.ConvergenceWarning, match="mode 1, the slices a and c may.*ties"):
        solution = prove(named, 1.0, weights=[None, np.eye(3, k=1) + np.eye(3, k=-1)])
    assert solution.converged and solution.proof is None
    assert "proved='objective')" in repr(solution)
    np.testing.assert_allclose(solution.centroids, [[1, 7, 1]], atol=1e-6)


@pytest.mark.parametrize("more", [0, 3])
def test_max_iter_bounds_the_effort(more):
    """The mode is named as the caller has it, though the engine moves a long one to the front."""
    values = np.random.default_rng(0).normal(size=(3, 200))
    plain = tcc.solve(values, 1.0, weights=(weights := tcc.fusion_weights(values, modes=1)))
    with pytest.warns(tcc.ConvergenceWarning, match=r"not proved: in mode 1.*max_iter"):
        solution = prove(values, 1.0, weights=weights, max_iter=plain.n_iter + more)
    assert solution.n_iter <= plain.n_iter + more and solution.gap <= plain.gap


@pytest.mark.parametrize("is_early", [True, False])
def test_the_callback_sees_the_proof_and_can_stop_it(is_early):
    lam, options, seen = np.sqrt(2) / 3 * (1 - 1e-7), {"weights": [1 - np.eye(3), None]}, []
    values = np.eye(3)
    last = 0 if is_early else tcc.solve(values, lam, **options).n_iter

    def stop(progress):
        seen.append(progress.iteration)
        return progress.iteration > last

    with pytest.warns(tcc.ConvergenceWarning) as said:
        prove(values, lam, callback=stop, **options)
    assert "callback has stopped" in str(said[-1].message) and sum(n > last for n in seen) == 1


@pytest.mark.parametrize("call", [prove, lambda *a, **k: tcc.solve_for(*a, prove_labels=True, **k)])
@pytest.mark.parametrize(
    ("values", "options", "reason"),
    [
        (X, {"q": 1}, "needs q=2"),
        (X, {"loss": "huber"}, "needs the squared loss"),
        (np.where(X.max() == X, np.nan, X), {}, "are missing"),
        (X, {"entry_weights": np.arange(4)}, "63 of X are missing or have no weight"),
        (X, {"engine": "dask"}, "engine='dask'"),
        (da.from_array(X), {}, "engine='dask'"),
    ],
    ids=["q", "huber", "gaps", "zero weights", "engine", "lazy"],
)
def test_what_is_not_covered_is_refused_at_once(call, values, options, reason):
    with pytest.raises(ValueError, match=f"prove_labels=True .*{reason}"):
        call(values, 2, weights="never read", **options)


def test_only_a_flag_asks_for_a_proof():
    assert not tcc.solve(X, 1.5, weights=WEIGHTS).labels_proved
    with pytest.raises(TypeError, match="prove_labels"):
        tcc.solve(X, 1.5, prove_labels="yes")


def test_repr_says_what_is_proved():
    solution = prove(X, 1.5, weights=WEIGHTS)
    assert repr(solution).endswith("proved='objective and clusters')")
    assert "proved=None" in repr(
        dataclasses.replace(solution, labels_proved=False, converged=False)
    )


def test_a_long_mode_needs_no_matrix_of_all_pairs():
    n = 20_000
    values = np.random.default_rng(0).normal(size=(n, 2))
    weights = [sp.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1]), None]
    prove(values, 0.05, weights=weights)  # compiling and importing take memory too
    tracemalloc.start()
    solution = prove(values, 0.05, weights=weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert n > solution.n_clusters[0] > n / 2 and peak < n * n / 8
    assert np.array_equal(solution.labels[0], renumber(solution.centroids))
