"""How often `evidence` calls a cluster separated, on data without clusters and with them."""

import harness
import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.stats import norm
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


def over_cut_rows(repeats):
    """Four elongated groups that lie well apart, cut into too many clusters."""
    rng, truth = np.random.default_rng(2026), np.repeat(range(4), [200, 120, 60, 40])
    for count in (6, 10):
        shares, p_values = [], []
        for _ in range(repeats):
            X = 1.3 * rng.normal(size=(4, 20))[truth] + rng.normal(size=(len(truth), 20))
            axes = 0.5 * rng.normal(size=(4, 2, 20))[truth]
            X += np.einsum("ij,ijk->ik", rng.normal(size=(len(truth), 2)), axes)
            model = tcc.ConvexCoClustering(count, modes=0, progress=False).fit(X)
            shares.extend(pd.crosstab(model.labels_, truth, normalize="columns").max(axis=1))
            p_values.extend(model.evidence()["p_value"])
        shares, is_separated = np.array(shares), np.array(p_values) < 0.05
        kinds = shares > 0.9, shares < 0.7
        yield count, *(f"{is_separated[kind].sum()} of {kind.sum()}" for kind in kinds)


def basal_rows(counts):
    """The cluster with most of TCGA's basal tumours, as the other tumours are cut ever finer."""
    if found := harness.real_matrix("tcga_breast"):
        for count in counts:
            model = tcc.ConvexCoClustering(count, progress=False).fit(found[0])
            basal = np.bincount(model.labels_[found[0].index == "Basal-like"]).argmax()
            size, p_value = model.evidence().loc[basal, ["size", "p_value"]]
            yield count, int(size), f"{p_value:.0e}"


def best_possible_power(deviations, n_slices, draws):
    """Bound the power of any test for a valley at the level 0.05, for two Gaussian groups.

    Such a test must keep its level on every density with one peak. One of those is the mixture
    with its valley and its second peak levelled out, and by the Neyman-Pearson lemma no test tells
    the two apart better than their likelihood ratio. It is even told the line through the groups.
    """
    x = np.linspace(-8, 8, 801)
    mixture = norm.pdf(x, -deviations / 2) + norm.pdf(x, deviations / 2)
    mixture /= mixture.sum()
    levelled, after_peak = mixture.copy(), slice(mixture[: len(x) // 2].argmax(), None)
    levelled[after_peak] = isotonic_regression(mixture[after_peak], increasing=False).x
    rng = np.random.default_rng(2026)
    null, planted = (
        rng.multinomial(n_slices, density, draws) @ np.log(mixture / levelled)
        for density in (levelled, mixture)
    )
    return np.mean(planted > np.quantile(null, 0.95))


def main():
    is_quick = harness.arguments(__doc__).quick
    repeats, columns = 1 if is_quick else 20, ["p < 0.05", "mean stability"]
    harness.table("No clusters", ["one cloud, cut in three", *columns], rows(WITHOUT, repeats))
    harness.table("Clusters", ["planted clusters", *columns], rows(WITH, repeats))
    harness.table(
        "Too many clusters", ["clusters", "whole groups", "pieces"], over_cut_rows(repeats)
    )
    counts = [3] if is_quick else [2, 3, 4, 5, 6, 8]
    harness.table("The basal tumours", ["clusters", "size", "p_value"], basal_rows(counts))
    bound = best_possible_power(3, 200, 500 * repeats)
    harness.report(
        f"\nNo test finds the valley of 2 × 100 slices, 3 deviations apart, in over {bound:.0%}."
    )


if __name__ == "__main__":
    main()
