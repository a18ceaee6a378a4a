"""What users wait for beside one warm solve: the first call, and paths."""

import os
import subprocess
import sys
import tempfile

import harness
import numpy as np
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


def path_problems(quick):
    if not quick:
        if found := harness.real_matrix("tcga_breast"):
            yield "tcga_breast", found[0].to_numpy()
        yield "serology", load_covid19_serology().tensor
        yield "digits", load_digits().images
    for n in [60] if quick else [10_000, 100_000]:
        yield "planted", tcc.datasets.make_checkerbox((n, 20), (8, 4), random_state=0)[0]


def path_row(name, X):
    weights, times = tcc.fusion_weights(X), []
    for exact in False, True:

        def trace(exact=exact):
            return tcc.solve_path(X, weights=weights, exact=exact, progress=False)

        if X.size < 10**6:
            trace()  # compiles
        path, seconds = harness.timed(trace)
        times.insert(0, seconds)
    lams = path.lams[:: len(path) // 8]
    slowest = max(harness.timed_solve(X, lam, 0.2, weights=weights)[1] for lam in lams)
    name = f"{name}, {harness.shape_name(X.shape)}"
    return name, len(path), slowest, times[0], times[0] / slowest, times[1], times[1] / slowest


def main():
    quick = harness.arguments(__doc__).quick
    columns = ["call", "k-means, s", "first ever, s", "ratio", "later, s", "ratio"]
    harness.table("A whole process", columns, start_rows([] if quick else CALLS))
    columns = ["data", "points", "slowest solve, s", "exact, s", "ratio", "contracted, s", "ratio"]
    harness.table("Paths", columns, (path_row(*each) for each in path_problems(quick)))


if __name__ == "__main__":
    main()
