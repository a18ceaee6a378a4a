"""Planted co-clusters in data as they come: one way to spoil a pattern for each kind."""

import numpy as np


def _by_slice(rng, X, mode, draw):
    return draw(rng, X.shape[mode]).reshape([-1 if j == mode else 1 for j in range(X.ndim)])


def _sizes(rng, X, spread):
    logs = (_by_slice(rng, X, j, lambda r, n: r.normal(0, spread, n)) for j in range(X.ndim))
    return np.exp(sum(logs))


def _noisy(rng, X):
    return X + rng.normal(size=X.shape)


def _spoilt(rng, X, errors):
    return np.where(rng.random(X.shape) < 0.01, errors, X)


def _levels(rng, X):
    return X + _by_slice(rng, X, rng.integers(X.ndim), lambda r, n: r.normal(0, 3, n))


def _units(rng, X):
    return (X + 4) * _by_slice(rng, X, 1, lambda r, n: 10 ** r.uniform(-2, 2, n))


def _dropouts(rng, X):
    last = _by_slice(rng, X, 0, lambda r, n: r.uniform(0.3, 1.2, n))
    return np.where(_by_slice(rng, X, 1, lambda r, n: np.arange(n) / n) < last, X, np.nan)


SPOILERS = {
    "Gaussian noise": _noisy,
    "levels": lambda r, X: _levels(r, _noisy(r, X)),
    "gains": lambda r, X: np.exp(_noisy(r, X) / 4) * _sizes(r, X, 0.6),
    "unlike units": lambda r, X: _units(r, _noisy(r, X)),
    "counts": lambda r, X: 1.0 * r.poisson(3 * np.exp(X) * _sizes(r, X, 0.6)),
    "yes or no": lambda r, X: 1.0 * (r.logistic(1, 1, X.shape) < 3 * X),
    "a code for missing": lambda r, X: _spoilt(r, _noisy(r, X), -999),
    "gross errors": lambda r, X: _spoilt(r, _noisy(r, X), r.normal(0, 100, X.shape)),
    "heavy tails": lambda r, X: 1.5 * X + r.standard_t(1.5, X.shape),
    "uneven noise": lambda r, X: 1.5 * X + _sizes(r, X, 0.5) * r.normal(size=X.shape),
    "dropouts": lambda r, X: _dropouts(r, _noisy(r, X)),
    "errors, levels and units": lambda r, X: _units(
        r, _levels(r, _spoilt(r, _noisy(r, X), r.normal(0, 100, X.shape)))
    ),
}
KINDS = [*SPOILERS, "copies", "a few markers", "one marker", "a far slice"]


def _pattern(rng, height):
    """Four groups along every mode, 14 noise deviations apart in the longest, at one level."""
    shape = rng.integers(100, 260, 2) if rng.random() < 0.5 else rng.integers(28, 50, 3)
    truth = [rng.permutation(n) % 4 for n in shape]
    blocks = (sum(np.ix_(*truth)) % 4 == 0) - 0.25
    return height * 14 * np.sqrt(2 * shape.max() / shape.prod()) * blocks, truth


def _marked(rng, p, each, height):
    rows, columns = rng.permutation(150) % 3, np.minimum(np.arange(p) // each, 3)
    return _noisy(rng, height * (rows[:, None] == columns)), rows, columns


def drawn(kind, seed, has_clusters=True):
    """Return X, and the labels of its first modes."""
    rng = np.random.default_rng(seed)
    X, truth = _pattern(rng, 1.0 * has_clusters)
    if kind == "copies":
        taken = rng.integers(len(X), size=3 * len(X))
        X, truth[0] = _noisy(rng, X)[taken], truth[0][taken]
    elif kind == "a few markers":
        X, *truth = _marked(rng, 4000, 6, 2.5 * has_clusters)
    elif kind == "one marker":
        X, *truth = _marked(rng, 50, 1, 12.0 * has_clusters)[:2]
    elif kind == "a far slice":
        X = _noisy(rng, X)
        X[0], truth[0][0] = X[0] + 1e4 * has_clusters, 4
    else:
        X = SPOILERS[kind](rng, X)
    return X, [labels * has_clusters for labels in truth]
