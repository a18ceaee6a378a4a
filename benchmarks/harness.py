"""What the benchmarks share: problems, timing, tables and figures."""

import argparse
import atexit
import functools
import io
import os
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import scipy.sparse as sp

import tensorcocluster as tcc

matplotlib.use("Agg")

RESULTS = Path(__file__).with_name("results")
PAPER_SOLVERS = ("generalized_admm", "davis_yin", "admm", "cobra")
PAPER_LAMS = {"presidential_speech": 1e4, "tcga_breast": 1e6}


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument(
        "--figures", type=Path, default=Path(__file__).parent / "output", help="folder for plots"
    )
    return parser.parse_args()


def real_matrix(name):
    """Return a reference matrix and its published weights, or None without the data."""
    if not (folder := os.environ.get("TENSORCOCLUSTER_DATA")):
        print(f"{name} is skipped: TENSORCOCLUSTER_DATA is not set.")
        return None
    frame = pd.read_csv(Path(folder) / f"{name}.csv", header=None, index_col=0, dtype=str)
    frame = frame.iloc[1:].set_axis(frame.iloc[0], axis=1).astype(float)  # keeps repeated names
    return frame, tcc.fusion_weights(frame, method="clustrviz")


def paper_problems(quick):
    """Yield (name, X, λ, weights) for the paper's data sets."""
    for name, lam in list(PAPER_LAMS.items())[: 1 if quick else None]:
        if found := real_matrix(name):
            yield name, np.ascontiguousarray(found[0]), lam, found[1]


def checkerbox(shape, noise=2.0):
    """Return planted data with three clusters a mode, and four-neighbour weights."""
    X, _ = tcc.datasets.make_checkerbox(shape, 3, noise=noise, random_state=0)
    return X, tcc.fusion_weights(X, n_neighbors=4)


def dual_entries(X, weights):
    return sum(sp.triu(W).nnz * X.size // W.shape[0] for W in weights)


def capped(X, lam, **options):
    """Solve where stopping at max_iter is expected, and is reported by other means."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tcc.ConvergenceWarning)
        return tcc.solve(X, lam, progress=False, **options)


def timed(call, seconds=1.0):
    """Return a call's result and its median time, over as many runs as fit in `seconds`."""
    times = []
    while not times or sum(times) < seconds:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def timed_solve(X, lam, seconds=1.0, **options):
    """Time a solve, after a short one that compiles and warms what it needs."""
    capped(X, lam, **options | {"max_iter": 1})
    return timed(lambda: capped(X, lam, **options), seconds)


def unfolded(X, mode):
    return np.ascontiguousarray(np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1))


def seconds_a_pass(X, weights):
    """The time of one SciPy product of every clustered mode's Laplacian with X."""
    Ds = {j: tcc.operators.difference_matrix(W)[0] for j, W in enumerate(weights) if W is not None}
    pairs = [((D.T @ D).tocsr(), unfolded(X, j)) for j, D in Ds.items()]
    return timed(lambda: [laplacian @ rows for laplacian, rows in pairs], 0.5)[1]


def seconds_an_iteration(solution):
    """The time after the first certificate, later certificates included."""
    first, last = solution.history[0], solution.history[-1]
    return (last["seconds"] - first["seconds"]) / (last["iteration"] - first["iteration"])


def peak_bytes(call):
    """The most memory that a call had allocated at once, its result included."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def shape_name(shape):
    return (
        " × ".join(f"{n:,}" for n in shape)
        if len(set(shape)) > 1
        else f"{shape[0]:,}{'⁰¹²³⁴⁵⁶'[len(shape)]}"
    )


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


@functools.cache
def _results():
    """Open the file that keeps a full run's tables, under the benchmark's own description."""
    script = Path(sys.argv[0])
    if "--quick" in sys.argv or not os.environ.get("TENSORCOCLUSTER_DATA"):
        return io.StringIO()  # a part of a run must not replace a whole one
    file = (RESULTS / f"{script.stem}.md").open("w", encoding="utf-8", buffering=1)
    atexit.register(file.close)
    file.write(f"# Written by `python benchmarks/{script.name}`\n\n")
    file.write(sys.modules["__main__"].__doc__.splitlines()[0] + "\n")
    return file


def report(text):
    print(text, flush=True)
    print(text, file=_results())


def table(title, columns, rows):
    """Report a Markdown table row by row, as its measurements arrive. Return the rows."""
    report(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    kept = []
    for row in rows:
        report(f"| {' | '.join(map(_cell, row))} |")
        kept.append(row)
    return kept


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=100)
