"""What the Huber loss and entry weights gain, and what they cost."""

import numpy as np
from harness import arguments, shape_name, table, timed_solve

import tensorcocluster as tcc


def least_error(X, means, **keywords):
    """The root mean square error from the true means, at the best λ of the default path."""
    path = tcc.solve_path(X, progress=False, **keywords)
    return min(float(np.sqrt(np.mean((point.centroids - means) ** 2))) for point in path)


def true_means(shape, rng):
    return rng.normal(size=(3,) * len(shape))[np.ix_(*(rng.integers(3, size=n) for n in shape))]


def with_wild_entries(X, share, rng):
    return np.where(rng.random(X.shape) < share, rng.normal(0, 30, X.shape), X)


def wild_errors(shape, share, seed):
    rng = np.random.default_rng(seed)
    means = true_means(shape, rng)
    X = with_wild_entries(means + rng.normal(size=shape), share, rng)
    robust = tcc.fusion_weights(X, loss="huber")
    return [least_error(X, means, **each) for each in ({}, {"weights": robust}, {"loss": "huber"})]


def exposure_errors(shape, spread, seed):
    rng = np.random.default_rng(seed)
    rates, exposures = np.exp(true_means(shape, rng) / 2), rng.lognormal(1, spread, shape)
    X = rng.poisson(rates * exposures) / exposures
    return [least_error(X, rates, entry_weights=each) for each in (None, exposures)]


def mean_rows(errors, shapes, levels, seeds):
    for shape in shapes:
        for level in levels:
            found = np.mean([errors(shape, level, seed) for seed in range(seeds)], axis=0)
            yield shape_name(shape), level, *found.tolist()


def costs(shape, lam):
    """Each is timed against the plain solve of the clean data, on the same weights."""
    rng = np.random.default_rng(0)
    X = true_means(shape, rng) + rng.normal(size=shape)
    by_slice = rng.lognormal(0, 1, (shape[0],) + (1,) * (len(shape) - 1))
    options = {"weights": tcc.fusion_weights(X), "seconds": 0.3}
    plain, allowed = timed_solve(X, lam, **options)
    others = (
        timed_solve(with_wild_entries(X, 0.03, rng), lam, loss="huber", **options),
        timed_solve(X, lam, entry_weights=rng.lognormal(0, 1, shape), **options),
        timed_solve(X, lam, entry_weights=by_slice, **options),
    )
    cells = (f"{seconds / allowed:.1f}× {found.n_clusters}" for found, seconds in others)
    return shape_name(shape), lam, f"{allowed:.3g} s {plain.n_clusters}", *cells


if __name__ == "__main__":
    quick = arguments(__doc__).quick
    shapes, seeds = ([(12, 10)], 1) if quick else ([(60, 40), (20, 20, 20)], 3)
    table(
        "Error from the true means, with noise of 1 and wild entries of 30",
        ["shape", "share wild", "squared", "squared, on the Huber weights", "Huber"],
        mean_rows(wild_errors, shapes, (0.03,) if quick else (0.0, 0.01, 0.03, 0.1, 0.2), seeds),
    )
    table(
        "Error from the true rates, for counts over their exposures",
        ["shape", "SD of log exposure", "unweighted", "weighted by exposure"],
        mean_rows(exposure_errors, shapes, (1.0,) if quick else (0.5, 1.0, 2.0), seeds),
    )
    timed_shapes = shapes if quick else [(400, 300), (60, 60, 60), (10_000, 20)]
    table(
        "Time over the plain solve's, and the clusters left",
        ["shape", "λ", "plain", "Huber, 3% wild", "a weight an entry", "a weight a slice"],
        (costs(shape, lam) for shape in timed_shapes for lam in (1.0, 5.0)),
    )
