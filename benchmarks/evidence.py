"""How often `evidence` calls a cluster separated, on data without clusters and with them."""

import harness
import numpy as np
from sklearn.datasets import make_moons

import tensorcocluster as tcc


def _factors(rng, n, p, rank):
    return rng.normal(size=(n, rank)) @ rng.normal(size=(rank, p)) + rng.normal(size=(n, p))


def _counts(rng):
    return rng.poisson(rng.lognormal(0, 0.6, (200, 1)) * rng.lognormal(0, 1, 60))


def _apart(rng, sizes, deviations):
    return deviations / 2**0.5 * np.eye(20)[np.repeat(range(3), sizes)] + rng.normal(
        size=(sum(sizes), 20)
    )


WITHOUT = {
    "correlated Gaussian, 200 × 10": lambda rng: _factors(rng, 200, 10, 2),
    "wide, 60 × 500": lambda rng: _factors(rng, 60, 500, 3),
    "a gradient, 300 × 30": lambda rng: (
        4 * np.outer(rng.random(300), rng.normal(size=30)) + rng.normal(size=(300, 30))
    ),
    "uniform cube, 500 × 3": lambda rng: rng.random((500, 3)),
    "uniform line, 100": lambda rng: rng.random(100),
    "heavy tails, 200 × 10": lambda rng: rng.standard_t(2, (200, 10)),
    "raw counts, 200 × 60": _counts,
    "normalised counts, 200 × 60": lambda rng: tcc.normalize(_counts(rng), "counts"),
    "yes or no, 200 × 8": lambda rng: rng.random((200, 8)) < 0.4,
    "a tensor with a gradient, 80 × 10 × 8": lambda rng: (
        np.multiply.outer(3 * rng.random(80), rng.normal(size=(10, 8)))
        + rng.normal(size=(80, 10, 8))
    ),
}
WITH = {
    "3 × 100 slices, 4 deviations apart": lambda rng: _apart(rng, [100] * 3, 4),
    "3 × 100 slices, 3 deviations apart": lambda rng: _apart(rng, [100] * 3, 3),
    "3 × 20 slices, 6 deviations apart": lambda rng: _apart(rng, [20] * 3, 6),
    "3 × 5 slices, 10 deviations apart": lambda rng: _apart(rng, [5] * 3, 10),
    "200, 50 and 12 slices, 7 deviations apart": lambda rng: _apart(rng, [200, 50, 12], 7),
    "a tensor, 60 × 12 × 10": lambda rng: tcc.datasets.make_checkerbox(
        (60, 12, 10), 3, random_state=rng
    )[0],
    "two moons, 400": lambda rng: make_moons(400, noise=0.06, random_state=rng.integers(2**31))[0],
}


def rows(kinds, repeats):
    rng = np.random.default_rng(2026)
    for name, make in kinds.items():
        model = tcc.ConvexCoClustering(2 if "two" in name else 3, modes=0, progress=False)
        found = np.vstack([model.fit(make(rng)).evidence() for _ in range(repeats)])
        yield name, f"{np.mean(found[:, 2] < 0.05):.0%}", f"{found[:, 1].mean():.2f}"


def main():
    repeats, columns = 1 if harness.arguments(__doc__).quick else 20, ["p < 0.05", "mean stability"]
    harness.table("No clusters", ["one cloud, cut in three", *columns], rows(WITHOUT, repeats))
    harness.table("Clusters", ["planted clusters", *columns], rows(WITH, repeats))


if __name__ == "__main__":
    main()
