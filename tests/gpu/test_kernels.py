"""The Triton engine's passes, held to the TensorLy engine's. Interpreting is slow: all is tiny."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference

from tensorcocluster._convex.engines import engine_class
from tensorcocluster._convex.options import Options
from tensorcocluster._convex.problem.contraction import contracted
from tensorcocluster._convex.solve.prepared import prepare
from tensorcocluster._convex.solvers import Solver
from tensorcocluster._core.arrays import to_host
from tensorcocluster._core.graph import Graph
from tensorcocluster._input.data import read_data

pytestmark = pytest.mark.usefixtures("triton")


@pytest.fixture
def small_tiles(monkeypatch):
    """Make programs share a row of over 16 entries, and cut up a sum of over 2 rows."""
    from tensorcocluster._convex.engines.triton import launching, row_sums

    monkeypatch.setattr(launching, "_TILE_ROWS", {4: 4, 8: 2})
    monkeypatch.setattr(launching, "MOST_SPANS", 2)
    monkeypatch.setattr(row_sums, "_MOST_TERMS", 2)


def problem_on(place, X, weights, q=2, labels=None, **terms):
    problem = prepare(read_data(place(X)), weights, q, Options(engine="tensorly"), **terms).problem
    return problem if labels is None else contracted(problem, labels)


def after_plain_steps(name, problem, dtype, lam, start):
    """Return all that an engine computes in two steps and a certificate."""
    with engine_class(name)(problem, np.dtype(dtype), lambda p: p.edge_steps) as engine:
        engine.set_radii(problem.radii(lam))
        U = U_bar = engine.start(*start)
        for momentum in 0.0, 0.5:
            engine.extrapolate(momentum)
            engine.update_duals(U_bar, 1.3)
            U, U_bar, change = engine.update_primal(U, 0.5, 0.9)
        box = engine.checkerbox(U, tuple(np.arange(n) * 2 // 3 for n in problem.shape))
        separations = engine.separations()
        numbers = *engine.fetch([change]), box.loss, box.penalty, engine.dual_bound()
        arrays = U, U_bar, engine.adjoint(), engine.keep(box), *engine.release_duals()
        if problem.norm.q == np.inf:  # the two estimate the size in different ways
            separations = separations > 0
        return [*numbers, separations, *(to_host(each) for each in arrays if each is not None)]


HUBER = {"loss_name": "huber", "delta": 0.4}
CASES = {
    "a vector": ((7,), 0.5, {}),
    "four modes": ((3, 2, 3, 2), 2.0, {}),
    "q = 1": ((5, 4), 0.3, {"q": 1}),
    "q = inf": ((5, 4), 2.0, {"q": np.inf}),
    "a λ for each mode": ((5, 3), (1.0, 0.0), {}),
    "huber": ((5, 4), 1.0, HUBER),
    "entry weights": ((4, 3), 1.0, {"entry_weights": [[1.0], [0.0], [0.1], [7.0]]}),
    "contracted": ((5, 3), 1.0, {"labels": (np.array([0, 1, 1, 2, 1]), np.array([0, 1, 0]))}),
}


def assert_passes_agree(on_gpu, X, weights, lam, options, dtype):
    problems = [
        problem_on(place, X.astype(dtype), weights, **options) for place in (on_gpu, np.asarray)
    ]
    shape, rng = problems[1].shape, np.random.default_rng(0)
    duals = [
        rng.normal(size=(*shape[:j], graph.n_edges, *shape[j + 1 :])) / 50
        if graph.n_edges
        else None
        for j, graph in enumerate(problems[1].graphs)
    ]
    start = rng.normal(size=shape), duals
    fused = after_plain_steps("triton", problems[0], dtype, lam, start)
    readable = after_plain_steps("tensorly", problems[1], dtype, lam, start)
    error = 1e3 * np.finfo(dtype).eps
    for found, expected in zip(fused, readable, strict=True):
        np.testing.assert_allclose(found, expected, rtol=error, atol=error)


@pytest.mark.parametrize(("dtype", "missing"), [(np.float32, 0.0), (np.float64, 0.2)])
@pytest.mark.parametrize("case", CASES)
def test_each_pass_is_the_tensorly_engines(on_gpu, case, dtype, missing):
    shape, lam, options = CASES[case]
    X, weights = reference.small_problem(shape, missing=missing)
    assert_passes_agree(on_gpu, X, weights, lam, options, dtype)


@pytest.mark.parametrize(("q", "lam"), [(1, 0.2), (2, 3.0), (np.inf, 9.0)])
def test_so_it_is_where_programs_share_rows_and_sums(on_gpu, small_tiles, q, lam):
    X, weights = reference.small_problem((7, 4, 3), [None, "complete", None])
    assert_passes_agree(on_gpu, X, weights, lam, {"q": q}, np.float64)


@pytest.mark.parametrize(
    ("shape", "kinds", "lam", "options"),
    [
        ((4, 3, 3), ["random", "chain", "chain"], 2.0, {}),
        ((2, 4, 3), [None, "complete", None], 0.2, {"q": 1}),
        ((5, 4), ["random", None], 2.0, {"q": np.inf}),
        ((5, 3), None, *CASES["contracted"][1:]),
        ((3, 17), ["chain", None], 3.0, {}),
    ],
    ids=str,
)
def test_the_coloured_sweep_takes_the_edges_in_turn(request, on_gpu, shape, kinds, lam, options):
    if shape[-1] > 16:
        request.getfixturevalue("small_tiles")
    X, weights = reference.small_problem(shape, kinds)
    there, here = (problem_on(place, X, weights, **options) for place in (on_gpu, np.asarray))
    data, tau = here.units.standardise(here.values), 0.4
    Z = [np.zeros((g.n_edges, data.size // g.n)) for g in here.graphs]
    plain_U, V, P = data.copy(), data.copy(), np.zeros_like(data)
    with engine_class("triton").sweeper(there)(there, np.dtype(float), Solver.edge_steps) as engine:
        U = U_bar = engine.start(None, None)
        # The later sweeps replay a graph, which must see the new radii and the new steps.
        for factor, relaxation in (1.0, 1.0), (1.0, 0.6), (0.7, 1.0):
            engine.set_radii(radii := here.radii(factor * lam))
            U, U_bar, _ = engine.sweep(U, U_bar, tau, 0.9, relaxation)
            before = V.copy()
            for j in here.clustered:
                graph, order = here.graphs[j], to_host(engine.duals[j]._order)
                ordered = Graph(
                    graph.n, graph.heads[order], graph.tails[order], order, graph.masses
                )
                own, slices = radii[here.edge_slices[j]][order], np.moveaxis(V, j, 0)
                reference.plain_sweep(ordered, here.norm, own, Z[j], slices, tau, relaxation)
            P += (before - V) / tau
            move = tau * (data - plain_U - P) / (1 + tau)
            plain_U, V = plain_U + move, plain_U + 1.9 * move
            np.testing.assert_allclose(to_host(U_bar), V, atol=1e-12)
        np.testing.assert_allclose(to_host(engine.adjoint()), P, atol=1e-12)


@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_the_device_finds_the_clusters_that_the_host_does(on_gpu, monkeypatch, q):
    from tensorcocluster._convex.engines.triton import engine as module

    problem = problem_on(on_gpu, *reference.small_problem((60, 3), ["random", None]), q)
    with engine_class("triton").sweeper(problem)(
        problem, np.dtype(float), Solver.edge_steps
    ) as engine:
        engine.set_radii(problem.radii(1.0))
        engine.update_duals(engine.start(None, None), 1.0)
        by_host = engine.clustering(problem)
        monkeypatch.setattr(module, "_MANY_EDGES", 0)
        by_device = engine.clustering(problem)
    for within in 0.0, 0.05, 9.0:
        np.testing.assert_equal(by_device(within), by_host(within))
    assert 60 > by_host(0.0)[0].max() + 1 > by_host(9.0)[0].max() + 1


@pytest.mark.slow
@pytest.mark.parametrize("capability", ["80", "90"])
def test_the_kernels_compile_without_atomics_and_iterate_without_float64(capability):
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("compile_kernels.py"), capability],
        env=os.environ | {"TRITON_INTERPRET": "0"}, capture_output=True, text=True, timeout=900,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    kernels = [json.loads(line) for line in done.stdout.splitlines()]
    assert len({each["kernel"] for each in kernels}) == 6
    assert all(each["target"] == capability and each["bytes"] for each in kernels)
    assert not any(each["has_atomics"] for each in kernels)
    assert not any(each["has_double"] for each in kernels if each["iterates_in_single"])
    assert any(each["has_double"] for each in kernels)
