"""Identities that hold for every problem."""

import numpy as np
import pytest
import reference
from hypothesis import assume, given
from hypothesis import strategies as st

import tensorcocluster as tcc
from tensorcocluster._convex.engines import engine_class
from tensorcocluster._convex.problem import Problem
from tensorcocluster._convex.problem.contraction import contracted
from tensorcocluster._convex.problem.norms import make_norm
from tensorcocluster._convex.solvers import Solver
from tensorcocluster._input.data import read_data
from tensorcocluster._input.weights import read_weights

seeds = st.integers(0, 2**32 - 1)
shapes = st.lists(st.integers(2, 5), min_size=1, max_size=4).map(tuple)
tuned_norms = st.sampled_from([1, 2, np.inf])
norms = tuned_norms | st.floats(1.05, 12)
lams = st.floats(0.05, 3)


@st.composite
def problems(draw, shapes=shapes, missing=(0.0, 0.2)):
    shape = draw(shapes)
    kinds = ["chain"] + [draw(st.sampled_from(["random", "complete", None])) for _ in shape[1:]]
    return reference.small_problem(
        shape, draw(st.permutations(kinds)), draw(seeds), draw(st.sampled_from(missing))
    )


def as_problem(X, weights, q=2):
    data = read_data(X)
    return Problem(
        data.values, data.units, tuple(read_weights(weights, data.names, data.shape)), make_norm(q)
    )


def started(name, problem, radii):
    engine = engine_class(name)(problem, np.dtype(float), Solver.edge_steps)
    engine.set_radii(radii)
    engine.start(None, None)
    return engine


def dense_operator(shape, weights):
    index, rows = np.arange(np.prod(shape)).reshape(shape), []
    identity = np.eye(index.size)
    for mode, W in enumerate(weights):
        if W is not None:
            slices, (heads, tails, _) = reference.unfold(index, mode), reference.edges(W)
            rows.append(identity[slices[heads].ravel()] - identity[slices[tails].ravel()])
    return np.vstack(rows)


@pytest.mark.parametrize("name", ["numba", "tensorly"])
@given(problems(), seeds)
def test_the_adjoint(name, case, seed):
    X, weights = case
    problem, A = as_problem(X, weights), dense_operator(X.shape, weights)
    U, T = np.random.default_rng(seed).normal(size=(2, *X.shape))
    with started(name, problem, np.full(len(problem.weights), 1e9)) as engine:
        engine.update_duals(T, 1.0)  # no ball is reached, so Z = AT
        assert np.vdot(U, engine.adjoint()) == pytest.approx((A @ U.ravel()) @ (A @ T.ravel()))


@given(problems())
def test_steps_are_safe_for_the_true_operator_norm(case):
    X, weights = case
    problem, A = as_problem(X, weights), dense_operator(X.shape, weights)
    assert problem.squared_norm_bound() >= np.linalg.norm(A, 2) ** 2
    widths = [X.size // graph.n for graph in problem.graphs for _ in range(graph.n_edges)]
    scaled = np.sqrt(np.repeat(problem.edge_steps, widths))[:, None] * A
    assert np.linalg.norm(scaled, 2) <= 1 + 1e-12


def test_the_bound_from_degrees_is_safe_on_a_long_mode():
    X, weights = reference.small_problem((600,))
    true = np.linalg.norm(dense_operator(X.shape, weights), 2) ** 2
    assert true <= as_problem(X, weights).squared_norm_bound() <= 2 * true


# Lengths on both sides of a vector, a transposed block and a tile.
awkward_shapes = st.sampled_from(
    [(33,), (17, 35), (3, 530), (70, 2, 9), (5, 16, 1, 19), (40, 20, 31)]
)


@given(problems(awkward_shapes) | problems(), norms, lams, st.booleans())
def test_the_engines_agree_pass_by_pass(case, q, lam, is_contracted):
    problem, results = as_problem(*case, 2 if is_contracted else q), []
    if is_contracted:
        problem = contracted(problem, tuple(np.arange(n) * 2 // 3 for n in problem.shape))
    assume(problem.norm.tuned or problem.size <= 2000)  # an untuned norm is slow
    for name in ("numba", "tensorly"):
        with started(name, problem, problem.radii(lam)) as engine:
            U = U_bar = engine.X.copy()
            for _ in range(3):
                engine.extrapolate(0.5 if U is not U_bar else 0.0)
                engine.update_duals(U_bar, 0.05)
                U, U_bar, change = engine.update_primal(U, 0.5, 0.9)
            box = engine.checkerbox(U, tuple(np.arange(n) // 2 for n in problem.shape))
            bound = engine.dual_bound()
            assert bound <= box.objective  # weak duality
            fused = engine.separations() <= 0
            results.append([U, change, engine.keep(box), box.loss, box.penalty, bound, fused])
    for compiled, readable in zip(*results, strict=True):
        np.testing.assert_allclose(compiled, readable, rtol=1e-8, atol=1e-9)


@given(problems(), tuned_norms)
def test_no_penalty_gives_the_data_and_a_huge_one_the_mean(case, q):
    X, _ = case
    weights = [reference.graph("chain", n, np.random.default_rng(0)) for n in X.shape]
    unfused = tcc.solve(X, 0, weights=weights, q=q).centroids
    assert np.array_equal(unfused[~np.isnan(X)], X[~np.isnan(X)])
    fused = tcc.solve(X, 1e12, weights=weights, q=q)
    assert set(fused.n_clusters) == {1}
    np.testing.assert_allclose(fused.centroids, np.nanmean(X), atol=2e-3 * np.nanstd(X) + 1e-12)


@given(problems(missing=[0.0]), lams, tuned_norms, seeds)
def test_the_result_follows_permutations_a_shift_and_a_scaling(case, lam, q, seed):
    (X, weights), rng = case, np.random.default_rng(seed)
    orders, axes = [rng.permutation(n) for n in X.shape], rng.permutation(X.ndim)
    scale, shift = 10 ** rng.uniform(-3, 3), rng.normal() * 100

    def moved(T):
        return (T[np.ix_(*orders)].transpose(axes) + shift) * scale

    moved_weights = [
        None if weights[j] is None else weights[j][np.ix_(orders[j], orders[j])] for j in axes
    ]
    first = tcc.solve(X, lam, weights=weights, q=q, tol=1e-10)
    second = tcc.solve(moved(X), lam * scale, weights=moved_weights, q=q, tol=1e-10)
    assert second.objective == pytest.approx(first.objective * scale**2, rel=1e-9)
    np.testing.assert_allclose(second.centroids, moved(first.centroids), rtol=0, atol=1e-3 * scale)


@given(problems(), lams | st.just(0.0), tuned_norms)
def test_slices_share_a_label_exactly_when_they_are_equal(case, lam, q):
    X, weights = case
    X = np.round(X / 2)  # ties, and so equal slices that no edge joins
    solution = tcc.solve(X, lam, weights=weights, q=q)
    for mode, labels in enumerate(solution.labels):
        rows = reference.unfold(solution.centroids, mode)
        if weights[mode] is None:
            assert np.array_equal(labels, np.arange(len(rows)))
        else:
            assert np.array_equal((rows[:, None] == rows).all(axis=2), labels[:, None] == labels)
            assert list(dict.fromkeys(labels)) == list(range(solution.n_clusters[mode]))
