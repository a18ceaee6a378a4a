"""How far out is far, and how far values are drawn in."""

import math

import numpy as np

from .._core.arrays import Floats, evenly

# A slice is far beyond this many times the 95th percentile of the distances from the mean slice.
FAR_SLICE_FACTOR = 4.0
# A slice is beyond any tail if a power law would reach as far with less than this probability.
_TAIL_CHANCE = 0.01


def far_reach(lengths: Floats) -> float:
    return FAR_SLICE_FACTOR * float(np.quantile(lengths, 0.95, method="lower"))


def tail_reach(lengths: Floats) -> float:
    """Return the length that the largest of `lengths` exceeds with probability `_TAIL_CHANCE`.

    The tail is taken to be a power law through the median and the 95th percentile. So each
    further factor of their ratio makes a length ten times rarer.
    """
    median, high = np.quantile(lengths, [0.5, 0.95], method="lower")
    if not median:
        return 0.0
    decades = math.log10(0.05 * len(lengths) / _TAIL_CHANCE)
    return float(high * (high / median) ** decades)


def shortened(excess: Floats) -> Floats:
    """Return the distance that a far value is drawn in to, given its distance `excess`.

    Both are in multiples of the bound beyond which a value is far. The result keeps rising, very
    slowly, so far values keep their order and do not pile up in one place.
    """
    return 1 + np.log1p(np.log(excess))


def drawn_in(coordinates: Floats) -> Floats:
    """Return the coordinates with far slices drawn in, so that they cannot dominate a mean."""
    middle = np.median(coordinates[evenly(len(coordinates), 2000)], axis=0)
    lengths = np.linalg.norm(coordinates - middle, axis=1)
    reach = far_reach(lengths)
    if not 0 < reach < lengths.max():
        return coordinates
    excess = np.maximum(lengths / reach, 1)
    return middle + (coordinates - middle) * (shortened(excess) / excess)[:, None]
