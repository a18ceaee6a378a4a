"""Three windows on a line: one at each of two sides, and a middle one between them.

If the density has one peak, the middle window is at least as dense as one of the outer two. So the
larger of two binomial p-values tests for a valley, whatever else the density is like.

The labels only place the windows. Every slice in a window is counted, whatever its label.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, ndtr, xlogy

from ..._core.arrays import Floats, Integers
from .lines import Line
from .slices import Sides

# A group's variance is shrunk towards the pooled one, which counts as this many slices.
_PRIOR_SLICES = 4
# Where clusters overlap, the labels cut off their tails. They are taken to be this much wider.
_WIDENING = 1.2
# The radii that an outer window may have, in standard deviations of its side.
_RADII = np.array([0.8, 1.1, 1.5])
# The middle window runs between any two of these points. The sides' means are at 0 and 1.
_GRID = np.linspace(0.04, 0.96, 24)
_FIRST, _LAST = np.triu_indices(len(_GRID), 1)
_STARTS, _ENDS = _GRID[_FIRST], _GRID[_LAST]
LARGEST_P = 1 - 1e-9
"""1 itself is for a cluster that cannot be tested."""


class Windows(NamedTuple):
    """In the units of the line."""

    start: float
    end: float
    """The ends of the middle window."""
    centres: Floats
    radii: Floats
    """Those of the two outer windows."""
    expected_log_odds: float
    """How clearly they would show a valley if each cluster were Gaussian."""


class _Gaussians(NamedTuple):
    sizes: Integers
    means: Floats
    deviations: Floats

    @classmethod
    def fit(cls, positions: Floats, groups: Integers) -> "_Gaussians":
        """Fit one to each group. They are numbered from 0, and none is empty."""
        sizes = np.bincount(groups)
        means = np.bincount(groups, positions) / sizes
        squares = np.bincount(groups, (positions - means[groups]) ** 2)
        pooled = squares.sum() / max(len(groups) - len(sizes), 1)
        variances = (squares + _PRIOR_SLICES * pooled) / (sizes - 1 + _PRIOR_SLICES)
        return cls(sizes, means, np.maximum(np.sqrt(variances), 1e-6))

    def count_below(self, limits: Floats) -> Floats:
        """Return the expected number of slices below each limit."""
        return ndtr((limits[..., None] - self.means) / (_WIDENING * self.deviations)) @ self.sizes


def _middle_share(width: Floats | float, radii: Floats, depth: float) -> Floats:
    """Return the share of its own and an outer window's slices that the middle window holds.

    That is, if it is exactly `depth` times as dense as the outer one.
    """
    return 1 / (1 + 2 * radii / (depth * width))


def _log_odds(middle: Floats, outer: Floats, share: Floats) -> Floats:
    """Return the binomial log-likelihood ratio against `share`, negated if the middle has more."""
    total = middle + outer
    odds = xlogy(middle, middle / (total * share)) + xlogy(outer, outer / (total * (1 - share)))
    return np.where(middle < total * share, odds, -odds)


def place_windows(line: Line, sides: Sides, depth: float = 1.0) -> Windows | None:
    """Return the windows that would best show a valley, or None if there is no room for them.

    They are chosen for a Gaussian at each cluster, and not for the slices themselves, so that they
    cannot seek out a chance gap.
    """
    is_own, is_other = sides.masks(line.labels)
    if not (is_own.any() and is_other.any()):
        return None
    origin = line.positions[is_own].mean()
    if (length := line.positions[is_other].mean() - origin) <= 0:
        return None
    is_either = is_own | is_other
    positions = (line.positions[is_either] - origin) / length
    clusters, groups = np.unique(line.labels[is_either], return_inverse=True)
    mixture = _Gaussians.fit(positions, groups)

    # A valley that lies beyond one of the other clusters does not part the cluster from that one.
    is_before_others = mixture.means[clusters != sides.cluster].min() > _ENDS

    # The axes of these arrays are the side, the radius of its window, and the middle window.
    deviations = _Gaussians.fit(positions, is_other[is_either].astype(np.int64)).deviations
    centres, radii = np.array([0.0, 1.0])[:, None, None], np.outer(deviations, _RADII)[..., None]
    room = np.stack([_STARTS, 1 - _ENDS])[:, None]
    below = mixture.count_below(_GRID)
    middle = np.maximum(below[_LAST] - below[_FIRST], 0)
    outer = mixture.count_below(centres + radii) - mixture.count_below(centres - radii) + 1e-9
    odds = _log_odds(middle, outer, _middle_share(_ENDS - _STARTS, radii, depth))
    odds = np.where((radii <= room) & is_before_others, odds, -np.inf)

    weaker_side = odds.max(axis=1).min(axis=0)
    if weaker_side[best := weaker_side.argmax()] == -np.inf:
        return None
    return Windows(
        start=origin + length * _STARTS[best],
        end=origin + length * _ENDS[best],
        centres=origin + length * centres.ravel(),
        radii=length * deviations * _RADII[odds[..., best].argmax(axis=1)],
        expected_log_odds=weaker_side[best],
    )


def valley_p(line: Line, sides: Sides, depth: float = 1.0) -> float:
    """Test that the middle is less than `depth` times as dense as both sides."""
    if (windows := place_windows(line, sides, depth)) is None:
        return LARGEST_P
    middle = np.sum((line.positions > windows.start) & (line.positions < windows.end))
    outer = np.sum(np.abs(line.positions[:, None] - windows.centres) <= windows.radii, axis=0)
    shares = _middle_share(windows.end - windows.start, windows.radii, depth)
    # The mid-p-value: half the chance of a tie counts, or few slices could never reach the level.
    fewer = bdtr(middle - 1, middle + outer, shares) if middle else 0
    p_value = float(np.max(bdtr(middle, middle + outer, shares) + fewer) / 2)
    return min(p_value, LARGEST_P) if outer.all() else LARGEST_P
