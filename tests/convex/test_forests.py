"""Exact updates on a forest: their result, and the long problems that they finish."""

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn.datasets import make_moons

import tensorcocluster as tcc
from tensorcocluster._convex.engines.numba import sweeping, threads
from tensorcocluster._convex.engines.numba.forest.rooted import ROOT, rooted
from tensorcocluster._convex.engines.numba.forest.spanning import ForestPass
from tensorcocluster._core.graph import Graph

# Sweeps alone need thousands of iterations for any problem that is given this limit.
FEW = 500


def tree(n, back, rng):
    """Each node's parent is one of the `back` before it, so 1 gives a chain."""
    nodes = np.arange(1, n)
    parents = nodes - 1 - (rng.random(n - 1) * np.minimum(back, nodes)).astype(int)
    W = sp.csr_array((rng.uniform(0.7, 1.4, n - 1), (nodes, parents)), shape=(n, n))
    return W + W.T


def levels(shape, rng):
    """Return four stretches along mode 0, in noise."""
    means = 2 * rng.normal(size=(4, *shape[1:]))
    return means[np.arange(shape[0]) * 4 // shape[0]] + rng.normal(size=shape)


def complete(n):
    return 1 - np.eye(n)


def assert_certified(X, solution, lam, weights, q=2, entry_weights=1.0):
    terms = solution.delta or np.inf, entry_weights
    reached = reference.objective(X, solution.centroids, lam, weights, q, *terms)
    assert reached - reference.dual_objective(X, solution.duals, weights, *terms) <= 2e-6 * reached
    for mode, W in enumerate(weights):
        if W is not None:
            rows = reference.unfold(solution.duals[mode], mode)
            lengths = np.linalg.norm(rows, np.inf if q == 1 else 2, axis=1)
            assert (lengths <= lam * reference.edges(W)[2] * (1 + 1e-6)).all()


def random_graph(n, n_edges, rng, masses=None):
    ends = rng.integers(n, size=(2, n_edges))
    return Graph.from_pairs(n, *ends, rng.uniform(0.5, 2, n_edges), masses)


@given(st.integers(0, 10**6), st.sampled_from([10, 40, 200]))
def test_a_spanning_forest_is_scipys(seed, n_edges):
    graph = random_graph(40, n_edges, np.random.default_rng(seed))
    edges = graph.spanning_forest(np.argsort(graph.weights))
    assert len(edges) == graph.n - graph.n_pieces
    least = minimum_spanning_tree(graph.matrix().toarray()).sum()
    assert graph.weights[edges].sum() == pytest.approx(least)


@given(st.integers(0, 10**6), st.sampled_from([30, 64, 500]))
def test_a_rooted_forest_has_each_edge_once_and_few_stretches(seed, n_edges):
    graph = random_graph(64, n_edges, np.random.default_rng(seed))
    chosen = graph.spanning_forest(np.argsort(graph.weights))
    nodes, parents, edges, signs, _ = rooted(graph, chosen)
    (places,) = np.nonzero(parents != ROOT)
    assert sorted(nodes) == list(range(64)) and sorted(edges[places]) == sorted(chosen)
    jumps = np.zeros(64, int)
    for place in places:
        ends = graph.heads[edges[place]], graph.tails[edges[place]]
        assert parents[place] < place
        assert ends[:: int(signs[place])] == (nodes[place], nodes[parents[place]])
        jumps[place] = jumps[parents[place]] + (parents[place] != place - 1)
    assert jumps.max() <= 6


@pytest.mark.parametrize(("q", "width"), [(2, 1), (2, 5), (1, 3)])
@pytest.mark.parametrize("has_masses", [False, True])
@pytest.mark.parametrize("lam", [0.3, 3.0, 1e30])
def test_updates_reach_the_prox_of_the_forests_penalty(q, width, has_masses, lam):
    rng, tau = np.random.default_rng(0), 0.5
    masses = rng.integers(1, 50, 30) * 1.0 if has_masses else None
    whole = random_graph(30, 35, rng)
    kept = np.sort(whole.spanning_forest(np.argsort(whole.weights)))
    graph = Graph(30, whole.heads[kept], whole.tails[kept], whole.weights[kept], masses)
    X, roots = rng.normal(size=(30, width)), np.sqrt(graph.sizes)[:, None]
    V, Z, separations = X * roots, np.zeros((len(kept), width)), np.zeros(len(kept))
    update = ForestPass(graph, q, V.ravel(), Z, lam * graph.weights / tau, separations)
    for _ in range(8):
        update(tau, 1.0)
    np.testing.assert_allclose(X * roots - tau * graph.differences().T @ Z, V, atol=1e-12)
    # The problem is the same from a λ of 10,000 on, where all is fused.
    terms = min(lam, 1e4), [graph.matrix(), None], q, np.inf, roots**2
    reached = reference.objective(X, V / roots, *terms)
    assert reached == pytest.approx(reference.optimum(X, *terms), rel=1e-6)


def test_a_long_step_has_its_closed_form():
    """Each half moves towards the other by λ over its length."""
    x, n = np.repeat([0.0, 1.0], 10_000), 20_000
    chain = sp.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1])
    solution = tcc.solve(x, 1000.0, weights=[chain], max_iter=FEW, prove_labels=True)
    np.testing.assert_allclose(solution.block_means, [0.1, 0.9])
    assert solution.labels_proved and np.array_equal(solution.labels[0], x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 3, 40])
@pytest.mark.parametrize("back", [1, 5, 4000], ids=["chain", "deep tree", "bushy tree"])
def test_a_long_tree_in_any_order_takes_few_iterations(back, width, dtype):
    rng = np.random.default_rng(0)
    order = rng.permutation(4000)
    X, W = levels((4000, width), rng)[order].astype(dtype), tree(4000, back, rng)[order][:, order]
    assert_certified(X, tcc.solve(X, 300.0, weights=[W, None], max_iter=FEW), 300.0, [W, None])


def test_a_tree_with_a_hub_takes_few_iterations():
    rng, nodes = np.random.default_rng(0), np.arange(1, 4000)
    W = sp.csr_array((np.ones(3999), (nodes, np.minimum(nodes - 1, 3000))), shape=(4000, 4000))
    X, weights = levels((4000, 2), rng), [W + W.T, None]
    assert_certified(X, tcc.solve(X, 300.0, weights=weights, max_iter=FEW), 300.0, weights)


@pytest.mark.parametrize("case", ["plain", "gaps", "huber", "entry weights", "q = 1"])
@pytest.mark.parametrize("mode", [0, 2])
def test_a_long_chain_beside_short_modes_takes_few_iterations(case, mode):
    rng = np.random.default_rng(0)
    X = np.moveaxis(levels((4000, 3, 2), rng), 0, mode)
    weights = [complete(3) / 100, complete(2) / 100]
    weights.insert(mode, tree(4000, 1, rng))
    if case == "gaps":
        X[rng.random(X.shape) < 0.2] = np.nan
    terms = {"entry weights": {"entry_weights": rng.uniform(0.5, 2, X.shape)}, "q = 1": {"q": 1}}
    terms, loss = terms.get(case, {}), "huber" if case == "huber" else "squared"
    # For q = 1 an update costs more, and so waits longer.
    most = FEW * (3 if case == "q = 1" else 1)
    solution = tcc.solve(X, 300.0, weights=weights, loss=loss, max_iter=most, **terms)
    assert_certified(X, solution, 300.0, weights, **terms)


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("exact", [True, False])
def test_every_point_of_a_chains_path_converges(exact, has_gaps):
    rng = np.random.default_rng(0)
    X, weights = levels((1500, 3), rng), [tree(1500, 1, rng), None]
    X[rng.random(X.shape) < 0.2 * has_gaps] = np.nan
    path = tcc.solve_path(X, weights=weights, exact=exact, max_iter=5000)
    assert path[-1].n_clusters == (1, 3) and sum(point.n_iter for point in path) < 15_000
    if exact:
        point = next(point for point in path if point.n_clusters[0] < 20)
        assert point.objective == pytest.approx(reference.optimum(X, point.lam, weights), rel=2e-6)


def test_a_far_entry_does_not_keep_a_chain_from_converging():
    rng = np.random.default_rng(0)
    X, weights = levels((2000, 9), rng).cumsum(axis=0), [tree(2000, 1, rng), None]
    X[700, 0] = 1e9
    path = tcc.solve_path(X, [30.0, 1e5, 1e6], weights=weights, max_iter=FEW)
    assert max(point.gap for point in path) <= 1e-6


@pytest.mark.parametrize("kind", ["ring", "moons"])
def test_a_spanning_forest_ends_a_long_graph_with_cycles_sooner(monkeypatch, kind):
    if kind == "ring":
        X, step = levels((3000, 2), np.random.default_rng(0)), sp.eye_array(3000, k=1)
        step += sp.eye_array(3000, k=2999)
        weights = [step + step.T, None]
    else:
        X = make_moons(5000, noise=0.03, random_state=0)[0]
        weights = [(tcc.fusion_weights(X, modes=[0])[0] > 0) * 1.0, None]
    solution = tcc.solve(X, 300.0, weights=weights)
    assert_certified(X, solution, 300.0, weights)
    monkeypatch.setattr(sweeping.SweepingEngine, "add_forests", lambda *_: False)
    with pytest.warns(tcc.ConvergenceWarning):
        tcc.solve(X, 300.0, weights=weights, max_iter=2 * solution.n_iter)


def test_a_graph_without_long_runs_gets_no_forest(monkeypatch):
    X = np.random.default_rng(0).normal(size=(300, 30))
    monkeypatch.setattr(sweeping, "ForestPass", None)
    assert tcc.solve_path(X, tol=1e-11)[-1].n_clusters == (1, 1)


def test_every_number_of_threads_gives_the_same_bits(monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_SHARE", 1)
    rng = np.random.default_rng(0)
    X, weights = levels((4000, 4), rng), [tree(4000, 1, rng), complete(4) / 100]
    one, other = (tcc.solve(X, 300.0, weights=weights, max_iter=FEW, n_threads=n) for n in (1, 3))
    np.testing.assert_equal((one.centroids, one.duals), (other.centroids, other.duals))
