"""Long modes: the default solve, beside the same solver without its sweep."""

from unittest import mock

import harness
from sklearn.datasets import load_digits, make_moons

import tensorcocluster as tcc
from tensorcocluster._convex.solvers.sweeping import Sweeping


def problems(quick):
    """Yield a name, the data, the modes to cluster, and some λ."""
    if quick:
        yield "moons", make_moons(500, noise=0.08, random_state=0)[0], [0], [3]
        return
    planted = tcc.datasets.make_checkerbox((30_000, 20), (8, 4), random_state=0)[0]
    yield "moons", make_moons(20_000, noise=0.08, random_state=0)[0], [0], [3, 100]
    yield "planted", planted, [0], [5]
    yield "planted, both modes", planted, [0, 1], [5]
    yield "digits", load_digits().data, [0], [20]


def rows(quick):
    for name, X, modes, lams in problems(quick):
        weights = tcc.fusion_weights(X, modes=modes)
        for lam in lams:
            swept, seconds = harness.timed_solve(X, lam, weights=weights)
            with mock.patch.object(Sweeping, "suits", return_value=False):
                plain, plain_seconds = harness.timed_solve(X, lam, weights=weights)
            yield (
                f"{name}, {harness.shape_name(X.shape)}", lam, swept.n_clusters[0], seconds,
                seconds / harness.seconds_a_pass(X, weights), swept.n_iter, plain_seconds,
                plain.n_iter, plain_seconds / seconds,
            )  # fmt: skip


def main():
    columns = ["problem", "λ", "clusters", "s", "passes", "iterations"]
    columns += ["no sweep, s", "iterations", "gain"]
    harness.table("Long modes", columns, rows(harness.arguments(__doc__).quick))


if __name__ == "__main__":
    main()
