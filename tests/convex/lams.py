"""Values of λ far from any fusion, so that labels do not depend on a solve's last digits."""

from itertools import count, groupby

import numpy as np

import tensorcocluster as tcc


def _counts(X, lam, options):
    X, lam = np.asarray(X, float), np.asarray(lam).tolist()
    return tcc.solve(X, lam, tol=1e-10, **options).n_clusters


def clear_of_fusions(X, lam, **options):
    """Return λ, or the first of some larger values, with no fusion within 5% of it."""
    lams = (lam * 1.1**k for k in count())
    return next(x for x in lams if _counts(X, 0.95 * x, options) == _counts(X, 1.05 * x, options))


def partly_fusing(X, lam, **options):
    """Return a multiple of λ that fuses part of the longest mode."""
    lams, mode = np.multiply.outer(np.geomspace(1 / 16, 16, 120), lam), np.argmax(X.shape)
    counts = [_counts(X, each, options) for each in lams]
    places = [i for i, each in enumerate(counts) if 1 < each[mode] < X.shape[mode]]
    longest_run = max((list(run) for _, run in groupby(places, counts.__getitem__)), key=len)
    return lams[longest_run[len(longest_run) // 2]].tolist()
