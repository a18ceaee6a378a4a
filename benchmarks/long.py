"""Long chains, trees and thin graphs, and how the time grows with ten times the slices."""

import warnings
from functools import partial
from unittest import mock

import harness
import numpy as np
import scipy.sparse as sp
from rivals import by_cvxpy

import tensorcocluster as tcc
from tensorcocluster._convex.engines.numba.sweeping import SweepingEngine

# A solve without forests is stopped at the first check after this many seconds.
_PATIENCE = 10


def linked(n, ends, others):
    """Return the graph of these pairs, with uneven weights."""
    weights = np.random.default_rng(0).uniform(0.7, 1.4, len(ends))
    W = sp.csr_array((weights, (ends, others)), shape=(n, n))
    return W + W.T


def band(n, reach=1):
    """Return the graph that joins each slice to the next `reach`: for 1, a chain."""
    ends, steps = np.divmod(np.arange((n - reach) * reach), reach)
    return linked(n, ends, ends + steps + 1)


def tree(n):
    """Return a tree in which each slice's parent is one of the five before it."""
    nodes = np.arange(1, n)
    return linked(n, nodes, np.maximum(nodes - np.random.default_rng(0).integers(1, 6, n - 1), 0))


def levels(*shape):
    """Return five stretches along mode 0, in noise."""
    rng = np.random.default_rng(0)
    means = 2 * rng.normal(size=(5, *shape[1:]))
    return means[np.sort(rng.integers(5, size=shape[0]))] + rng.normal(size=shape)


def circle(n, noise):
    angles = np.linspace(0, 2 * np.pi, n)
    curve = 3 * np.column_stack([np.sin(angles), np.cos(angles)])
    return curve + noise * np.random.default_rng(0).normal(size=curve.shape)


def clarabel_rows(n):
    problems = [
        ("chain", levels(n, 1), band(n), 500),
        ("chain, little fused", levels(n, 1), band(n), 3),
        ("chain", levels(n // 4, 10), band(n // 4), 500),
        ("chain", levels(5 * n, 1), band(5 * n), 2000),
        ("tree", levels(n, 3), tree(n), 300),
        ("even chain, a curve in noise", circle(n, 1), band(n).sign(), 1000),
        ("even chain, a curve with a hundredth of it", circle(n, 0.01), band(n).sign(), 1000),
        ("even chain, a curve without noise", circle(n, 0), band(n).sign(), 1000),
    ]
    for name, X, W, lam in problems:
        ours, seconds = harness.timed_solve(X, lam, weights=[W, None])
        least, theirs = harness.timed(partial(by_cvxpy, X, lam, [W]))
        if ours.objective > least * (1 + 2e-6):
            raise SystemExit(f"{name}: Clarabel reached {least}, and we {ours.objective}")
        name = f"{name}, {harness.shape_name(X.shape)}"
        yield name, ours.n_clusters[0], seconds, theirs, seconds / theirs


def with_gaps(X):
    return np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)


def forest_rows(n):
    X, cube, chain, nodes = levels(n, 10), levels(n, 9, 4), band(n), np.arange(n)
    modes = [chain, (1 - np.eye(9)) / 30, (1 - np.eye(4)) / 15]
    problems = [
        ("chain with gaps", with_gaps(X), [chain, None], {}),
        ("chain, Huber loss", X, [chain, None], {"loss": "huber"}),
        ("chain, q = 1", X, [chain, None], {"q": 1}),
        ("chain, q = ∞", X, [chain, None], {"q": np.inf}),
        ("chain beside two clustered modes", cube, modes, {}),
        ("the same with gaps", with_gaps(cube), modes, {}),
        ("ring", X, [linked(n, nodes, np.roll(nodes, 1)), None], {}),
        ("band of three neighbours", X, [band(n, 3) / 6, None], {}),
    ]
    for name, values, weights, options in problems:
        options |= {"weights": weights, "callback": lambda check: check.seconds > _PATIENCE}
        row = [f"{name}, {harness.shape_name(values.shape)}"]
        for add_forests in SweepingEngine.add_forests, lambda *_: False:
            with mock.patch.object(SweepingEngine, "add_forests", add_forests):
                solution, seconds = harness.timed_solve(values, 500, **options)
            row += [seconds, solution.n_iter, solution.gap]
        yield row


def growth_rows(n):
    short, long = (
        tcc.datasets.make_checkerbox((size, 20), (4, 3), noise=1.5, random_state=0)[0]
        for size in (n, 10 * n)
    )
    jobs = {
        "`solve_for`, with its weights": lambda X: partial(tcc.solve_for, X, (4, 3)),
        "exact path": lambda X: partial(tcc.solve_path, X, weights=tcc.fusion_weights(X)),
    }
    for name, job in jobs.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a count may be missed, or lie close to a fusion
            times = [harness.timed(job(X), 0)[1] for X in (short, short, long)][1:]
        yield name, *times, times[1] / times[0]
    times = [
        harness.timed(partial(tcc.solve_path, levels(size, 20), weights=[band(size), None]), 0)[1]
        for size in (n, 10 * n)
    ]
    yield "exact path of a chain", *times, times[1] / times[0]


def main():
    quick = harness.arguments(__doc__).quick
    columns = ["problem", "clusters", "s", "Clarabel, s", "ratio"]
    harness.table("Beside CVXPY with Clarabel", columns, clarabel_rows(40 if quick else 20_000))
    columns = ["problem", "s", "iterations", "gap", "no forest, s", "iterations", "gap"]
    title = f"With and without updates on a forest, for about {_PATIENCE} s at most"
    harness.table(title, columns, forest_rows(20 if quick else 5000))
    n = 20 if quick else 10_000
    columns = ["job", f"{n:,} × 20, s", f"{10 * n:,} × 20, s", "ratio"]
    harness.table("Growth", columns, growth_rows(n))


if __name__ == "__main__":
    main()
