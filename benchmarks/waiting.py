"""What users wait for beside one warm solve: the first call, small fits, paths and slow cases."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import harness
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from tensorly.datasets import load_covid19_serology

import tensorcocluster as tcc

KMEANS = "from sklearn.cluster import KMeans; KMeans(4, n_init=10).fit(X.reshape(len(X), -1))"
CALLS = {"fit": "ConvexCoClustering().fit(X)", "solve": "solve(X, 1.0)"}


def start_rows(calls):
    with tempfile.TemporaryDirectory() as scratch:
        np.save(file := os.path.join(scratch, "X.npy"), load_covid19_serology().tensor)

        def seconds(code, cache=None):
            def run():
                folder = cache or tempfile.mkdtemp(dir=scratch)
                command = [sys.executable, "-c", f"import numpy; X = numpy.load({file!r}); {code}"]
                environment = os.environ | {"NUMBA_CACHE_DIR": folder}
                subprocess.run(command, env=environment, check=True, capture_output=True)

            if cache:
                run()
            return min(harness.timed(run, 0)[1] for _ in range(3))

        for name in calls:
            code, theirs = f"import tensorcocluster as tcc; tcc.{CALLS[name]}", seconds(KMEANS)
            first, later = seconds(code), seconds(code, scratch)
            yield name, theirs, first, first / theirs, later, later / theirs


def best_of_three(call):
    """Return a call's result and its least time, in up to three runs. Slow calls get fewer."""
    call()  # compiles
    times = []
    while len(times) < 3 and sum(times) < 5:
        result, seconds = harness.timed(call, 0)
        times.append(seconds)
    return result, min(times)


def planted(shape, counts=(8, 4)):
    return tcc.datasets.make_checkerbox(shape, counts, random_state=0)[0]


def named(name, X):
    return f"{name}, {harness.shape_name(X.shape)}"


def small_problems(quick):
    """Yield a name, X, and the counts that k-means is told."""
    if quick:
        yield "planted", planted((60, 20)), (8, 4)
        return
    if found := harness.real_matrix("tcga_breast"):
        yield "tcga_breast", np.ascontiguousarray(found[0]), (3, 5)
    yield "serology", load_covid19_serology().tensor, (4, 2, 3)
    yield "digits", load_digits().images, (10, 3, 3)


def fit_row(name, X, counts):
    def kmeans():
        return [
            KMeans(k, n_init=10, random_state=0).fit(harness.unfolded(X, j))
            for j, k in enumerate(counts)
        ]

    ours, theirs = (
        best_of_three(call)[1] for call in (lambda: tcc.ConvexCoClustering().fit(X), kmeans)
    )
    return named(name, X), ours, theirs, ours / theirs


def path_rows(quick):
    problems = [each[:2] for each in small_problems(quick)]
    if not quick:
        problems += [("planted", planted((2000, 100), (5, 4))), ("planted", planted((10_000, 20)))]
    for name, X in problems:
        weights, row = tcc.fusion_weights(X), [named(name, X)]
        for exact in True, False:
            trace = partial(tcc.solve_path, X, weights=weights, exact=exact, progress=False)
            path, seconds = best_of_three(trace)
            row += [len(path), seconds, seconds / harness.seconds_a_pass(X, weights)]
        yield row


def large_path_row(n, exact):
    X, runs = planted((n, 20)), []
    weights = tcc.fusion_weights(X)
    trace = partial(tcc.solve_path, X, weights=weights, exact=exact, progress=False)
    peak = harness.peak_bytes(lambda: runs.append(harness.timed(trace, 0)))
    [(path, seconds)] = runs
    kind, passes = "exact" if exact else "contracted", seconds / harness.seconds_a_pass(X, weights)
    return named("planted", X), kind, len(path), seconds, passes, peak / 1e9


def slow_case_rows(quick):
    def row(name, slow, twin):
        times = [best_of_three(partial(call, progress=False))[1] for call in (slow, twin)]
        return name, *times, times[0] / times[1]

    if not quick and (found := harness.real_matrix("tcga_breast")):
        solve = partial(tcc.solve, np.ascontiguousarray(found[0]), weights=found[1])
        name = "q = ∞ with little fused, over q = 2"
        yield row(name, partial(solve, 1e6, q=np.inf), partial(solve, 1e5))
    rng, n = np.random.default_rng(0), 20 if quick else 200
    x = np.repeat([0.0, 4], n // 2) + rng.normal(size=n)
    holed = np.where(rng.random(n) < 0.1, np.nan, x)
    name = "the path of a vector with a tenth missing, over the complete one"
    yield row(name, partial(tcc.solve_path, holed), partial(tcc.solve_path, x))


def main():
    quick = harness.arguments(__doc__).quick
    columns = ["call", "k-means, s", "first ever, s", "ratio", "later, s", "ratio"]
    harness.table("A whole process", columns, start_rows([] if quick else CALLS))
    columns = ["data", "fit, s", "k-means, s", "ratio"]
    harness.table("Small fits", columns, (fit_row(*each) for each in small_problems(quick)))
    harness.table("Slow cases", ["case", "s", "its twin, s", "ratio"], slow_case_rows(quick))
    columns = ["data", "points", "exact, s", "passes", "points", "contracted, s", "passes"]
    harness.table("Paths", columns, path_rows(quick))
    large = [(60, False)] if quick else [(100_000, False), (100_000, True), (1_000_000, False)]
    columns = ["data", "path", "points", "s", "passes", "peak memory, GB"]
    harness.table("Large paths", columns, (large_path_row(*each) for each in large))


if __name__ == "__main__":
    main()
