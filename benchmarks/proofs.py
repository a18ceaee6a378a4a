"""How often plain labels are the optimum's, and what it costs to prove them."""

import warnings
from functools import partial
from unittest import mock

import harness
import known
import numpy as np
import pandas as pd
from sklearn.datasets import make_moons

import tensorcocluster as tcc
from tensorcocluster._convex.solve import certifier

MOST_ENTRIES, MAX_ITER, MAX_ITER_IF_LONG = 30_000, 10_000, 5000
# The search for a proof and the plain solve's steps were tuned on these.
TUNED_ON = (
    "glass",
    "ecoli",
    "zoo",
    "lsun",
    "jain",
    "growth",
    "lung_small",
    "canweather",
    "vehicle",
)


def real_sets(quick):
    if quick:
        return [tcc.datasets.make_checkerbox((30, 8), 2, random_state=0)[0]]
    cases = (case for case in known.labelled().get("real", []) if ":" not in case.name)
    arrays = (case.X.astype(float) for case in cases if case.name not in TUNED_ON)
    return [X for X in arrays if X.size <= MOST_ENTRIES and not np.isnan(X).any()]


def is_same(solution, truth):
    return all(map(np.array_equal, solution.labels, truth.labels))


def measure(X):
    """Yield a row for each of four points of a path at which the longest mode is partly fused."""
    weights = tcc.fusion_weights(X)
    path = tcc.solve_path(X, weights=weights)
    counts = path.n_clusters[:, np.argmax(X.shape)]
    partly = np.flatnonzero((counts > 1) & (counts < 0.95 * counts[0]))
    for index in np.quantile(partly, [0.1, 0.35, 0.6, 0.85], method="nearest"):
        lam, options = path[index].lam, {"weights": weights, "max_iter": MAX_ITER, "n_threads": 1}
        plain, plain_seconds = harness.timed(partial(tcc.solve, X, lam, **options), 0.02)
        proving = partial(tcc.solve, X, lam, prove_labels=True, **options)
        truth, seconds = harness.timed(proving, 0.02)
        with mock.patch.object(certifier, "_JOINING_SHARES", (0.0,)):
            unjoined = tcc.solve(X, lam, **options)
        answers = {
            "`solve`": plain,
            "the same, without joining nearly equal slices": unjoined,
            "the same, with `tol=1e-9`": tcc.solve(X, lam, tol=1e-9, **options),
            "`solve_path`": path[index],
        }
        for name, answer in answers.items():
            error = np.abs(np.subtract(answer.n_clusters, truth.n_clusters)) / truth.n_clusters
            yield (
                name,
                is_same(answer, truth),
                error.max(),
                truth.labels_proved,
                seconds / plain_seconds,
            )


def real_tables(quick):
    sets = real_sets(quick)
    tcc.solve(np.eye(3), 1.0, prove_labels=True)  # compiles
    rows = [row for X in sets for row in measure(X)]
    if not rows:
        return
    results = pd.DataFrame(rows, columns=["name", "right", "error", "proved", "cost"])
    each = results[results["name"] == "`solve`"]
    harness.table(
        f"Proofs at {len(each)} λ on {len(sets)} real sets, within {MAX_ITER:,} iterations",
        ["proved", "median time over a plain solve's", "upper quartile", "ninth decile", "most"],
        [(f"{each['proved'].mean():.0%}", *each["cost"].quantile([0.5, 0.75, 0.9, 1]).tolist())],
    )
    harness.table(
        "Labels without a proof, where the optimum's are known",
        ["", "all right", "a count is off by over 10%", "the worst count is off by"],
        (
            (
                name,
                *(
                    f"{x:.0%}"
                    for x in (own.right.mean(), (own.error > 0.1).mean(), own.error.max())
                ),
            )
            for name, own in results[results["proved"]].groupby("name", sort=False)
        ),
    )


def long_rows(quick):
    for n in (300,) if quick else (10_000, 100_000):
        moons = make_moons(n, noise=0.08, random_state=0)[0]
        planted = tcc.datasets.make_checkerbox((n, 20), (8, 4), random_state=0)[0]
        for name, X, lams in ("moons", moons, (3, 100)), ("planted", planted, (5, 20)):
            options = {"weights": tcc.fusion_weights(X, modes=0), "max_iter": MAX_ITER_IF_LONG}
            for lam in lams[: 1 if quick else None]:
                plain, plain_seconds = harness.timed_solve(X, lam, 1e-9, **options)
                found, seconds = harness.timed_solve(X, lam, 1e-9, prove_labels=True, **options)
                short = options | {"max_iter": plain.n_iter + 40, "prove_labels": True}
                peak = harness.peak_bytes(partial(harness.capped, X, lam, **short))
                yield (
                    f"{name}, {harness.shape_name(X.shape)}", lam, plain.n_clusters[0],
                    plain_seconds, found.n_clusters[0], "yes" if found.labels_proved else "no",
                    seconds, found.n_iter, peak / 1e6,
                )  # fmt: skip


def main():
    quick = harness.arguments(__doc__).quick
    with warnings.catch_warnings(action="ignore", category=tcc.ConvergenceWarning):
        real_tables(quick)
    harness.table(
        f"Long modes, within {MAX_ITER_IF_LONG:,} iterations. MB is the peak of a proof's first 40",
        ["problem", "λ", "plain clusters", "s", "clusters", "proved", "s", "iterations", "MB"],
        long_rows(quick),
    )


if __name__ == "__main__":
    main()
