"""The cost of an iteration, threads, norms, missing entries and memory."""

from unittest import mock

import harness
import numpy as np

import tensorcocluster as tcc
from tensorcocluster._convex.solve.certifier import Certifier

UNFINISHED = {"lam": 4.0, "max_iter": 30}


def iteration(shape):
    """Streaming reads and writes, once, arrays the size of the duals and of X, U, Ū and AᵀZ."""
    X, weights = harness.checkerbox(shape)
    state = np.ones(harness.dual_entries(X, weights) + 4 * X.size, np.float32)
    streaming = harness.timed(lambda: np.multiply(state, 1, out=state), 0.3)[1]
    repeats = 1 if X.size > 2e6 else 5

    def seconds(n_threads):
        """A gap of 1 keeps the solve from ending, and in the precision that it starts in."""
        with mock.patch.object(Certifier, "_gap", return_value=1.0):
            return harness.seconds_an_iteration(
                harness.capped(X, weights=weights, n_threads=n_threads, **UNFINISHED)
            )

    one, two = (np.median([seconds(n) for _ in range(repeats)]) for n in (1, 2))
    return (
        harness.shape_name(shape),
        state.nbytes / 1e6,
        one * 1e3,
        two * 1e3,
        one / two,
        two / streaming,
        two / state.nbytes * 1e9,
    )


def memory(shape):
    X, weights = harness.checkerbox(shape)
    for data in (X, X.astype(np.float32)):
        peak = harness.peak_bytes(lambda data=data: tcc.solve(data, 20.0, weights=weights))
        duals = harness.dual_entries(X, weights) * data.itemsize
        yield (
            data.dtype.name,
            data.nbytes / 1e6,
            duals / 1e6,
            peak / 1e6,
            (peak - duals) / data.nbytes,
        )


def like_clusters(X, weights, q, guess, wanted):
    """Bisect for a λ that leaves about as many clusters, in all, as `wanted`."""
    low, high, tried = guess / 8, guess * 8, {}
    for _ in range(6):
        lam = (low * high) ** 0.5
        count = sum(harness.capped(X, lam, weights=weights, q=q, tol=1e-5).n_clusters)
        tried[lam] = abs(count - wanted)
        low, high = (lam, high) if count > wanted else (low, lam)
    return min(tried, key=tried.get)


def variants(name, X, lam, weights):
    plain, seconds = harness.timed_solve(X, lam, weights=weights)
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    root, cells = np.mean([X.size / n for n in X.shape]) ** 0.5, []
    for data, q, guess in ((X, 1, lam / root), (X, np.inf, lam * root), (holed, 2, lam)):
        matched = like_clusters(data, weights, q, guess, sum(plain.n_clusters))
        solution, taken = harness.timed_solve(data, matched, weights=weights, q=q)
        cells.append(f"{taken / seconds:.1f}× {solution.n_clusters}")
    return name, f"1× {plain.n_clusters}", *cells


def main():
    quick = harness.arguments(__doc__).quick
    large = [(2828,) * 2, (200,) * 3, (53,) * 4, (24,) * 5, (14,) * 6]
    shapes = [(12,) * 3] if quick else [(93,) * 3, (100,) * 3, (1000,) * 2, *large]
    columns = [
        "shape",
        "state, MB",
        "1 thread, ms",
        "2 threads, ms",
        "gain",
        "over streaming",
        "ns a byte",
    ]
    harness.table("An iteration of the default solver", columns, map(iteration, shapes))
    columns = [
        "precision",
        "data, MB",
        "duals, MB",
        "peak, MB",
        "peak beyond the duals, in copies of the data",
    ]
    harness.table("Memory", columns, memory((12 if quick else 200,) * 3))
    X, weights = harness.checkerbox(shape := (8 if quick else 60,) * 3)
    problems = [
        *(() if quick else harness.paper_problems(quick)),
        (harness.shape_name(shape), X, 20.0, weights),
    ]
    tcga = [problem for problem in problems if problem[0] == "tcga_breast"]
    problems += [
        (f"{name}, less fused", X, lam * f, W) for name, X, lam, W in tcga for f in (0.3, 0.1)
    ]
    columns = ["problem", "q = 2", "q = 1", "q = ∞", "20% missing"]
    harness.table("Time and clusters", columns, (variants(*problem) for problem in problems))


if __name__ == "__main__":
    main()
