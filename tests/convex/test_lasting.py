"""The proofs that let an exact path contract, and the hand-over to a contracted problem."""

import numpy as np
import pytest
import reference

import tensorcocluster as tcc
from tensorcocluster._convex.options import Options
from tensorcocluster._convex.path import currents, lasting
from tensorcocluster._convex.path.grid import FINE, trace_chosen
from tensorcocluster._convex.path.lasting import prove_lasting
from tensorcocluster._convex.path.tracers import ExactTracer
from tensorcocluster._convex.problem.contraction import contracted, contracted_duals, root_sizes
from tensorcocluster._convex.solve.loop import Loop
from tensorcocluster._convex.solve.prepared import prepare
from tensorcocluster._core.graph import Graph
from tensorcocluster._input.data import read_data


def prepared(X, weights):
    return prepare(read_data(X), weights, 2, Options())


def grouped_problem(seed, shape=(12, 9)):
    """Return data, weights that are weak between three groups a mode, and those groups."""
    rng = np.random.default_rng(seed)
    groups = [np.arange(n) * 3 // n for n in shape]
    X = 7 + 30 * rng.normal(size=(3,) * len(shape))[np.ix_(*groups)] + rng.normal(size=shape)
    weights = [
        reference.graph("complete", len(own), rng) * np.where(own[:, None] == own, 1, 0.05)
        for own in groups
    ]
    return X, weights, groups


@pytest.fixture(params=["inverted", "iterated", "cut short"])
def any_currents(request, monkeypatch):
    if request.param != "inverted":
        monkeypatch.setattr(currents, "LONGEST_DENSE_MODE", 0)
    if request.param == "cut short":
        monkeypatch.setattr(currents, "_MOST_STEPS", 1)
    return request.param


def test_two_slices_are_proved_fused_from_exactly_where_they_fuse():
    problem = prepared(np.array([[0.0, 0], [30, 40]]), [[[0, 2], [2, 0]], None]).problem
    proof = prove_lasting(problem, 0, np.zeros(2, int), np.inf, 1)
    assert proof.lam == pytest.approx(50 / (2 * 2))
    assert prove_lasting(problem, 0, np.zeros(2, int), 12.0, 1) is None


def test_a_pair_that_parts_later_has_no_proof():
    W = np.zeros((4, 4))
    W[0, 1], W[0, 2], W[1, 3] = 1, 1.5, 1.5
    problem = prepared(np.array([0.0, 1.0, 10.0, -10.0]), [W + W.T]).problem
    assert prove_lasting(problem, 0, np.array([0, 0, 1, 2]), 1e9, 3) is None


def test_a_cluster_without_a_proof_is_broken_up_and_the_others_are_kept():
    X, weights, groups = grouped_problem(0)
    X[0] += 1e2
    proof = prove_lasting(prepared(X, weights).problem, 0, groups[0], 10.0, 8)
    assert proof.labels.tolist() == [0, 1, 2, 3] + [4] * 4 + [5] * 4


def test_the_loads_of_a_chain_are_never_below_its_only_flow(any_currents):
    rng = np.random.default_rng(0)
    masses, weights, supplies = (
        rng.uniform(1, 9, 8),
        rng.uniform(0.1, 1, 7),
        rng.normal(size=(8, 3)),
    )
    graph = Graph(8, np.arange(7), np.arange(1, 8), weights, masses)
    flows = np.cumsum(supplies - np.outer(masses / masses.sum(), supplies.sum(axis=0)), axis=0)[:-1]
    for p in 1, 2:
        needed = np.linalg.norm(flows, p, axis=1) / weights
        loads = currents.Currents(graph, np.zeros(8, int)).loads(supplies, p)
        assert (loads >= needed * (1 - 1e-12)).all()
        assert any_currents == "cut short" or loads == pytest.approx(needed, rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_from_the_threshold_on_the_optimum_keeps_the_clusters(seed, any_currents):
    X, weights, groups = grouped_problem(seed)
    proof = prove_lasting(prepared(X, weights).problem, 0, groups[0], np.inf, 3)
    rigid = [weights[0] * np.where(groups[0][:, None] == groups[0], 30, 1), weights[1]]
    free, kept = (reference.optimum(X, proof.lam, each) for each in (weights, rigid))
    assert kept == pytest.approx(free, rel=1e-7)
    assert tcc.solve(X, proof.lam, weights=weights).n_clusters[0] == 3


def test_a_long_mode_with_wide_slices_is_not_tried(monkeypatch):
    monkeypatch.setattr(lasting, "LONGEST_DENSE_MODE", 0)
    X, weights, groups = grouped_problem(0, (30, 20))
    assert prove_lasting(prepared(X, weights).problem, 0, groups[0], 1e9, 3) is None


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(24, 9), (15, 6, 6)])
def test_the_contracted_points_of_an_exact_path_are_optima_of_the_whole(shape, dtype):
    X, weights, _ = grouped_problem(1, shape)
    X = X.astype(dtype)
    whole, points = prepared(X, weights), []
    with ExactTracer(whole) as tracer:
        for lam, outcome in trace_chosen(tracer, FINE._replace(widest=1.02)):
            if tracer.loop.problem.size < X.size:
                points.append(whole.solution(lam, outcome))
    assert len(points) > 5
    for point in points:
        reached = reference.objective(X, point.centroids, point.lam, weights)
        assert point.converged
        assert point.objective == pytest.approx(reached, rel=1e-12)
    for point in points[:: len(points) // 3]:
        least = reference.optimum(X.astype(float), point.lam, weights)
        assert point.objective * (1 - point.gap) <= least * (1 + 1e-12)


def test_an_exact_path_stays_whole_where_rounding_would_show():
    X, weights, _ = grouped_problem(0)
    with ExactTracer(prepared((X + 1e4).astype(np.float32), weights)) as tracer:
        for lam in 3.0, 10.0, 30.0:
            tracer.accept(lam, tracer.solve(lam))
        assert tracer.loop.problem.shape == X.shape


def test_contracted_duals_are_feasible_and_give_the_same_bound():
    X, weights, groups = grouped_problem(2, (9, 6, 6))
    solution = tcc.solve(X, 30.0, weights=weights, tol=1e-10)
    assert reference.same_partitions(solution.labels, groups)
    problem, labels = prepared(X, weights).problem, tuple(own.copy() for own in groups)
    labels[0][:] = 2 - labels[0]  # turns the edges round
    smaller = contracted(problem, labels)
    duals = contracted_duals(problem, smaller, labels, solution.duals)
    P = np.zeros(smaller.shape)
    for mode, (graph, Z) in enumerate(zip(smaller.graphs, duals, strict=True)):
        radii = 30.0 * graph.weights / problem.units.scale
        assert (np.linalg.norm(reference.unfold(Z, mode), axis=1) <= radii * (1 + 1e-9)).all()
        D = (np.eye(3)[graph.heads] - np.eye(3)[graph.tails]) / np.sqrt(graph.sizes)
        P += np.moveaxis(np.tensordot(D, Z, (0, mode)), 0, mode)
    centroids = problem.units.restore((smaller.values - P) / root_sizes(smaller.graphs))
    np.testing.assert_allclose(centroids, solution.block_means[::-1], atol=1e-2)


@pytest.mark.parametrize("exact", [True, False])
def test_points_beyond_the_last_fusion_keep_the_means_of_the_pieces(exact):
    X, weights = reference.small_problem((8, 5), ["disconnected", None])
    for point in tcc.solve_path(X, [1e2, 1e3, 1e4], weights=weights, exact=exact):
        means = [X[0::2].mean(axis=0), X[1::2].mean(axis=0)]
        np.testing.assert_allclose(point.block_means, means, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_a_threshold_scales_with_the_weights(factor):
    X, weights, groups = grouped_problem(0)
    usual, scaled = (
        prove_lasting(prepared(X, [each * W for W in weights]).problem, 0, groups[0], np.inf, 3)
        for each in (1, factor)
    )
    assert scaled.lam * factor == pytest.approx(usual.lam)


def test_a_contracted_problem_goes_back_to_single_precision_from_where_it_was():
    X, weights, groups = grouped_problem(0)
    smaller = contracted(prepared(X, weights).problem, tuple(groups))
    with Loop(smaller, Options()) as loop:
        outcome = loop.run(smaller.radii(0.1))
        reached = loop.U.copy()
        loop.restart(outcome)
        np.testing.assert_allclose(loop.U, reached, atol=1e-2)
