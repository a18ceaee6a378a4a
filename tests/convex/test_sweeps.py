"""The sweep over the edges: its plain statement, its results and its guard."""

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import tensorcocluster as tcc
from tensorcocluster._convex.engines.base import Engine
from tensorcocluster._convex.engines.numba import layout, ordering, threads, tiles
from tensorcocluster._convex.engines.numba.sweeping import SweepingEngine
from tensorcocluster._convex.options import Options
from tensorcocluster._convex.problem import Problem
from tensorcocluster._convex.problem.contraction import contracted
from tensorcocluster._convex.problem.norms import make_norm
from tensorcocluster._convex.solve.prepared import prepare
from tensorcocluster._convex.solvers import sweeping
from tensorcocluster._input.data import read_data
from tensorcocluster._input.weights import read_weights


def tall(shape, seed=0):
    X = tcc.datasets.make_checkerbox(shape, [min(n, 3) for n in shape], random_state=seed)[0]
    return X, tcc.fusion_weights(X)


def as_problem(X, weights, q):
    data = read_data(X)
    graphs = tuple(read_weights(weights, data.names, data.shape))
    return Problem(data.values, data.units, graphs, make_norm(q))


@pytest.mark.parametrize(("q", "has_masses"), [(2, False), (2, True), (1, False), (np.inf, False)])
@pytest.mark.parametrize(
    "shape", [(130, 1), (60, 3), (50, 20), (40, 70), (9, 7, 18), (1100, 2), (900, 21)]
)
def test_the_compiled_sweep_is_the_plain_one(shape, q, has_masses):
    X, weights = tall(shape)
    problem, tau = as_problem(X, weights, q), 0.4
    if has_masses:
        problem = contracted(problem, tuple(np.arange(n) * 2 // 3 for n in shape))
    radii = problem.radii(0.5)
    with SweepingEngine(problem, np.dtype(float), sweeping.Sweeping.edge_steps, 2) as engine:
        engine.set_radii(radii)
        U = U_bar = engine.start(None, None)
        arranged, data = engine.problem, engine.X.copy()
        Z = [np.zeros((g.n_edges, data.size // g.n)) for g in arranged.graphs]
        plain_U, V = data.copy(), data.copy()
        for relaxation in 1.0, 1.0, 0.6:
            U, U_bar, _ = engine.sweep(U, U_bar, tau, 0.9, relaxation)
            P = np.zeros_like(data)
            for j in arranged.clustered:
                graph, own = arranged.graphs[j], arranged.radii(0.5)[arranged.edge_slices[j]]
                reference.plain_sweep(
                    graph, arranged.norm, own, Z[j], np.moveaxis(V, j, 0), tau, relaxation
                )
                D, pulls = sp.diags_array(graph.sizes**-0.5).tocsr(), np.moveaxis(P, j, 0)
                pulls += ((D[graph.heads] - D[graph.tails]).T @ Z[j]).reshape(pulls.shape)
            move = tau * (data - plain_U - P) / (1 + tau)
            plain_U, V = plain_U + move, plain_U + 1.9 * move
            np.testing.assert_allclose(U, plain_U, atol=1e-10)
        for j in arranged.clustered:
            np.testing.assert_allclose(engine.duals.rows(j), Z[j], atol=1e-10)
        np.testing.assert_allclose(U_bar, V, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(150,), (3000, 4), (6, 200), (120, 9, 5), (110, 130)])
def test_its_duals_prove_its_gap_in_the_callers_order(shape, dtype):
    X, weights = tall(shape)
    X = X.astype(dtype)
    # The gap is first checked after ten steps, so only on a hard problem can a warm start show.
    lam = max([0.3, 0.6, 1, 3, 10], key=lambda lam: tcc.solve(X, lam, weights=weights).n_iter)
    weights = [lam * W for W in weights]
    solution = tcc.solve(X, 1.0, weights=weights)
    reached = reference.objective(X, solution.centroids, 1.0, weights)
    assert reached - reference.dual_objective(X, solution.duals, weights) <= 2e-6 * reached
    for mode, (W, Z) in enumerate(zip(weights, solution.duals, strict=True)):
        lengths = np.linalg.norm(reference.unfold(Z, mode), axis=1)
        assert (lengths <= reference.edges(W)[2] * (1 + 1e-6)).all()
    assert tcc.solve(X, 1.0, weights=weights, warm_start=solution).n_iter < solution.n_iter / 2


def test_it_takes_fewer_iterations_than_the_plain_step(monkeypatch):
    X, weights = tall((16_000, 4))
    swept = tcc.solve(X, 2.0, weights=[weights[0], None])
    monkeypatch.setattr(sweeping.Sweeping, "suits", lambda problem: False)
    assert tcc.solve(X, 2.0, weights=[weights[0], None]).n_iter > 2 * swept.n_iter


@pytest.fixture
def many_parts(monkeypatch):
    """Cut even a small problem into as many parts and blocks as it can have."""
    monkeypatch.setattr(threads, "_SMALLEST_SHARE", 1)
    monkeypatch.setattr(ordering, "_MANY_EDGES", 0)
    monkeypatch.setattr(layout, "_FEWEST_COLUMNS", 1)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2000, 3), {}),
        ((70, 40, 9), {}),
        ((50,), {"q": 1}),
        ((3, 40), {"q": np.inf}),
        ((20, 9, 7), {"loss": "huber", "entry_weights": np.arange(1.0, 8.0)}),
        ((20, 9, 7), {"solver": "generalized_admm"}),
    ],
    ids=str,
)
def test_every_number_of_threads_gives_the_same_bits(many_parts, shape, options):
    X, weights = tall(shape)
    X.flat[:: len(X) + 1] = np.nan if "q" in options else 1.0
    one, *others = (tcc.solve(X, 0.5, weights=weights, n_threads=n, **options) for n in (1, 2, 5))
    for other in others:
        np.testing.assert_equal(
            (other.centroids, other.duals, other.history["gap"]),
            (one.centroids, one.duals, one.history["gap"]),
        )
    terms = options.get("q", 2), one.delta or np.inf, options.get("entry_weights", 1.0)
    reached = reference.objective(X, one.centroids, 0.5, weights, *terms)
    assert reached == pytest.approx(one.objective, rel=1e-12)
    assert reached - reference.dual_objective(X, one.duals, weights, *terms[1:]) <= 2e-6 * reached


def test_a_task_waits_for_every_earlier_task_that_shares_a_node(many_parts):
    graph = as_problem(*tall((300, 4)), 2).graphs[0]
    _, edges, batches, (task_of_batch, _, before, _) = ordering.sweep_ordering(graph, 4)
    awaited, last_task = [], {}
    for waits in before:
        awaited.append({each for task in waits if task >= 0 for each in (task, *awaited[task])})
    for edge, task in zip(edges, np.repeat(task_of_batch, np.diff(batches)), strict=True):
        for node in graph.heads[edge], graph.tails[edge]:
            assert last_task.get(node, task) in {task, *awaited[task]}
            last_task[node] = task
    assert sum(not each for each in awaited) >= 16  # so that many threads can start at once


@pytest.mark.parametrize("options", [{}, {"q": 1}, {"loss": "huber", "delta": 0.1}], ids=str)
def test_many_steps_for_each_look_take_about_as_many_iterations(monkeypatch, options):
    X, weights = tall((60, 20))
    monkeypatch.setattr(Engine, "steps_per_look", 1)
    usual = tcc.solve(X, 0.2, weights=weights, **options)
    monkeypatch.setattr(Engine, "steps_per_look", 8)
    found = tcc.solve(X, 0.2, weights=weights, **options)
    assert found.objective == pytest.approx(usual.objective, rel=2e-6)
    assert found.n_iter <= 2 * usual.n_iter


def awkward_graph(kind, n, rng):
    i = np.arange(1, n)
    ends = {
        "star": (i, 0 * i),
        "tree": (i, (rng.random(n - 1) * i).astype(int)),
        "chain": (i, i - 1),
        "wheel": (np.r_[i, i[1:]], np.r_[0 * i, i[1:] - 1]),
        "complete": np.triu_indices(n, 1),
        "random": rng.integers(0, n, (2, 3 * n)),
    }[kind]
    return sp.coo_array((np.ones(len(ends[0])), ends), shape=(n, n))


@pytest.mark.parametrize("kind", ["star", "tree", "chain", "wheel", "complete", "random"])
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7]), st.sampled_from([0, 4]))
def test_a_sweep_on_any_graph_ends_certified(kind, seed, width, decades):
    """The rule on shapes keeps sweeps from most of these, so the test lifts it."""
    rng = np.random.default_rng(seed)
    X, W = rng.normal(size=(100, width)), awkward_graph(kind, 100, rng)
    W.data *= 10 ** rng.uniform(-decades, decades, W.nnz)
    lam = 10 ** rng.uniform(-1, 2) * 100 / W.nnz
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeping, "_has_hub", lambda *_: False)
        solution = tcc.solve(X, lam, weights=[W + W.T, None])
    reached = reference.objective(X, solution.centroids, lam, [W + W.T, None])
    assert reached - reference.dual_objective(X, solution.duals, [W + W.T, None]) <= 2e-6 * reached


@pytest.mark.parametrize("kind", ["star", "tree", "chain", "wheel", "complete", "random"])
@given(st.integers(0, 10**6), st.sampled_from([8, 30, 100]), st.sampled_from([0, 4]))
def test_the_default_never_takes_twice_the_plain_steps_iterations(kind, seed, n, decades):
    """A sweep costs less than a plain step, so this bounds the time without measuring it."""
    rng = np.random.default_rng(seed)
    X, W = rng.normal(size=(n, rng.choice([1, 2, 7]))), awkward_graph(kind, n, rng)
    W.data *= 10 ** rng.uniform(-decades, decades, W.nnz)
    lam = 10 ** rng.uniform(-1, 2) * n / W.nnz
    default = tcc.solve(X, lam, weights=[W + W.T, None])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeping.Sweeping, "suits", lambda problem: False)
        assert default.n_iter <= 2 * tcc.solve(X, lam, weights=[W + W.T, None]).n_iter


def solve_by_sweeps_alone(monkeypatch, *arguments, **options):
    def fail(*_):
        raise AssertionError("The solve went on by the plain step.")

    monkeypatch.setattr(sweeping.PrimalDual, "_step_at", fail)
    return tcc.solve(*arguments, **options)


def test_the_sweep_settles_under_the_maximum_norm_with_little_fused(monkeypatch):
    X, weights = tall((150, 120))
    solution = solve_by_sweeps_alone(monkeypatch, X, 4.0, weights=weights, q=np.inf)
    reached = reference.objective(X, solution.centroids, 4.0, weights, np.inf)
    assert reached - reference.dual_objective(X, solution.duals, weights) <= 2e-6 * reached


def test_duals_that_spread_along_a_long_graph_are_not_taken_for_divergence(monkeypatch):
    x = np.linspace(0, 1, 3000)
    W = sp.diags_array([np.ones(3000 - k) for k in (1, 2, 3)], offsets=(1, 2, 3))
    with pytest.warns(tcc.ConvergenceWarning):
        solve_by_sweeps_alone(monkeypatch, x, 100.0, weights=[W + W.T], max_iter=250)


def test_a_gap_that_rises_puts_tau_back_on_its_schedule():
    X, weights = reference.small_problem((9, 8))
    with prepare(read_data(X), weights, 2, Options()).loop() as loop:
        loop.engine.set_radii(loop.problem.radii(0.5))
        solver = loop._new_solver(loop.U)

        def tau_after(gap):
            solver.observe_gap(1e9, gap)
            for _ in range(20):
                solver.step()
            return solver.sizes.tau

        tau_after(1e-4)
        balanced = tau_after(1e-5)
        solver.observe_gap(1e9, 2e-5)
        assert (raised := solver.sizes.tau) > balanced
        solver.observe_gap(1e9, 1e-6)  # and a gap that falls again no longer lowers it
        assert solver.sizes.tau == raised


@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_the_penalty_adds_up_over_tiles(monkeypatch, q):
    monkeypatch.setattr(tiles, "_TILE_ENTRIES", 1)
    X, weights = tall((30, 9, 11))
    solution = tcc.solve(X, 0.05, weights=weights, q=q)
    reached = reference.objective(X, solution.centroids, 0.05, weights, q)
    assert solution.objective == pytest.approx(reached, rel=1e-12)


@pytest.mark.parametrize(("q", "is_drift"), [(2, True), (1, False)])
def test_a_stall_without_a_primal_residual_shortens_tau(q, is_drift):
    X, weights = reference.small_problem((9, 8))
    with prepare(read_data(X), weights, q, Options()).loop() as loop:
        loop.engine.set_radii(loop.problem.radii(0.5))
        solver = loop.take_solver()
        solver.advance(3)
        tau = solver.sizes.tau
        assert not solver.speed_up_drift(1e-30) and solver.sizes.tau == tau
        assert solver.speed_up_drift(1e9) == is_drift == (solver.sizes.tau < tau)
