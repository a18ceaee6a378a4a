"""Three windows on a line: one at each of two clusters, and one between them.

If the density has one peak, the middle window is at least as dense as one of the outer two. So the
larger of two binomial p-values tests for a valley, whatever else the density is like.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, ndtr, xlogy

from ..._core.arrays import Floats

# A cluster's deviation is believed as far as it has more slices than this.
_PRIOR_SLICES = 4
_PEAK_DEVIATIONS = np.array([0.8, 1.1, 1.5])
_STARTS, _ENDS = np.linspace(0.04, 0.96, 24)[np.array(np.triu_indices(24, 1))]
LARGEST_P = 1 - 1e-9
"""1 itself is for a cluster that cannot be tested."""


class _Windows(NamedTuple):
    """The clusters' means are at 0 and 1."""

    start: float
    end: float
    reaches: Floats


def _most_telling(sizes: Floats, deviations: Floats, depth: float) -> _Windows:
    """Place them where two Gaussians would show best. No single slice sways that."""
    centres, sigmas = np.array([[0.0], [1.0]]), deviations[:, None]
    lows = sizes @ (ndtr((_ENDS - centres) / sigmas) - ndtr((_STARTS - centres) / sigmas))
    reaches = (sigmas * _PEAK_DEVIATIONS)[..., None]
    highs = (sizes[:, None] * (2 * ndtr(_PEAK_DEVIATIONS) - 1))[..., None]
    chance, totals = 1 / (1 + 2 * reaches / (depth * (_ENDS - _STARTS))), lows + highs
    odds = xlogy(lows, lows / (totals * chance)) + xlogy(highs, highs / (totals * (1 - chance)))
    odds = np.where(lows < totals * chance, odds, -odds)
    odds[reaches > np.stack([_STARTS, 1 - _ENDS])[:, None]] = -np.inf
    best = odds.max(axis=1).min(axis=0).argmax()
    chosen = deviations * _PEAK_DEVIATIONS[odds[..., best].argmax(axis=1)]
    return _Windows(
        _STARTS[best], _ENDS[best], np.minimum(chosen, [_STARTS[best], 1 - _ENDS[best]])
    )


def valley_p(places: Floats, sides: list[np.ndarray], depth: float = 1.0) -> float:
    """Test that the middle is less than `depth` times as dense as both clusters.

    `sides` marks the two clusters' slices, which only place the windows. All places are counted.
    """
    own = [places[side] for side in sides]
    if min(map(len, own)) < 1 or (length := own[1].mean() - own[0].mean()) <= 0:
        return LARGEST_P
    places, sizes = (places - own[0].mean()) / length, np.array([len(each) * 1.0 for each in own])
    squares = np.array([each.var() for each in own]) * sizes / length**2
    pooled = squares.sum() / max(sizes.sum() - 2, 1)
    deviations = np.sqrt((squares + _PRIOR_SLICES * pooled) / (sizes - 1 + _PRIOR_SLICES))
    start, end, reaches = _most_telling(sizes, np.maximum(deviations, 1e-6), depth)
    low = np.sum((places > start) & (places < end))
    highs = np.sum(np.abs(places[:, None] - [0, 1]) <= reaches, axis=0)
    chances = 1 / (1 + 2 * reaches / (depth * (end - start)))
    # The mid-p-value: half the chance of a tie counts, or few slices could never reach the level.
    fewer = bdtr(low - 1, low + highs, chances) if low else 0
    p_value = float(np.max(bdtr(low, low + highs, chances) + fewer) / 2)
    return min(p_value, LARGEST_P) if highs.all() else LARGEST_P
