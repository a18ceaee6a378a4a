"""A low-rank fit to the observed entries alone, to stand in for the missing ones.

A fit with a spare direction uses it to reproduce whatever the gaps were first filled with, and so
turns their pattern into signal. So directions are added only while the residual needs them.
"""

import math

import numpy as np

from .._arrays import Array, Floats, all_to_host, namespace, other_modes, settled, to_host, unfold

_MOST_RANK, _GROWTH = 20, 1.5
_ROUNDS, _SETTLED = 30, 0.003
_POWER_STEPS = 3


def _regress(values: Array, observed: Array, factors: Floats) -> tuple[Floats, Floats]:
    """Return each row's normal equations for its observed entries on `factors`."""
    upper = np.triu_indices(factors.shape[1])
    packed, targets = all_to_host(
        observed @ (factors[:, upper[0]] * factors[:, upper[1]]), values @ factors
    )
    grams = np.empty((len(packed), factors.shape[1], factors.shape[1]))
    grams[:, upper[0], upper[1]] = grams[:, upper[1], upper[0]] = packed
    return grams, targets


def _solved(grams: Floats, targets: Floats, ridge: Floats) -> Floats:
    return np.linalg.solve(grams + np.diag(ridge), targets[..., None])[..., 0]


def _with_ones(scores: Floats) -> Floats:
    return np.column_stack([np.ones(len(scores)), scores])


def _whitened(scores: Floats) -> Floats:
    return np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)[0] * len(scores) ** 0.5


def _alternate(
    values: Array, observed: Array, scores: Floats, energy: float, count: float, noise: float
) -> tuple[Floats, Floats, float]:
    """Alternating least squares, with the priors of probabilistic PCA. Also return the noise."""
    (n, p), rank = values.shape, scores.shape[1]
    freedom, strength = max(count - rank * (n + p) - p, count / 10), energy / count
    for _ in range(_ROUNDS):
        ridge = np.full(rank + 1, noise / strength)
        loadings = _solved(*_regress(values.T, observed.T, _with_ones(_whitened(scores))), ridge)
        grams, targets = _regress(values, observed, loadings)
        scores = _solved(grams[:, 1:, 1:], targets[:, 1:] - grams[:, 1:, 0], np.full(rank, noise))
        whole = _with_ones(scores)
        loss = energy - np.sum(whole * (2 * targets - np.einsum("ijk,ik->ij", grams, whole)))
        previous, noise = noise, max(loss / freedom, 1e-9 * strength)
        if abs(previous - noise) <= _SETTLED * noise:
            break
    return scores, loadings, noise


def _standing_out(residual: Array, most: int) -> Floats:
    """Return up to `most` leading left singular vectors that independent noise would not give."""
    xp, squares = namespace(residual), residual * residual
    by_row, by_column = all_to_host(xp.sum(squares, axis=1), xp.sum(squares, axis=0))
    # Starting from the rows of most energy keeps this blind to their order.
    vectors = np.zeros((len(by_row), min(most + 4, *residual.shape)))
    vectors[np.argsort(-by_row)[: vectors.shape[1]], np.arange(vectors.shape[1])] = 1
    for _ in range(_POWER_STEPS):
        image = to_host(residual @ (residual.T @ vectors))
        vectors, squared_values, _ = np.linalg.svd(image, full_matrices=False)
    edge = math.sqrt(by_row.max()) + math.sqrt(by_column.max())
    return vectors[:, : min(most, int(np.sum(squared_values > edge**2)))]


def completed(tensor: Array, mode: int) -> tuple[Array, int]:
    """Fill each NaN from a low-rank fit to a mode's unfolding. Also return the rank."""
    xp, rows = namespace(tensor), unfold(tensor, mode)
    is_missing = xp.isnan(rows)
    observed, values = settled(xp.astype(~is_missing, rows.dtype)), xp.where(is_missing, 0.0, rows)
    sums, counts = all_to_host(xp.sum(values, axis=0), xp.sum(observed, axis=0))
    means = sums / np.maximum(counts, 1)
    values = settled((values - means) * observed)
    energy, count = float(xp.sum(values * values)), float(counts.sum())
    scores, fitted, noise = np.empty((rows.shape[0], 0)), xp.zeros_like(values), energy / count
    most = min(_MOST_RANK, min(rows.shape) - 1)
    while (rank := scores.shape[1]) < most and noise > 1e-8 * energy / count:
        wanted = min(max(int(rank * _GROWTH), rank + 1), most) - rank
        if not (more := _standing_out(settled(values - fitted * observed), wanted)).size:
            break
        scores, loadings, noise = _alternate(
            values, observed, np.hstack([_whitened(scores), more]), energy, count, noise
        )
        fitted = xp.asarray(_with_ones(scores)) @ xp.asarray(loadings.T)
    axes = (mode, *other_modes(mode, tensor.ndim))
    filled = xp.reshape(xp.where(is_missing, fitted + means, rows), [tensor.shape[j] for j in axes])
    return settled(xp.permute_dims(filled, tuple(np.argsort(axes).tolist()))), scores.shape[1]
