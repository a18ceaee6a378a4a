"""Whole slices that lie far out. They are drawn in, so that they rule no direction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.tensors import WholeTensor
from .markers import strong_markers, vary_together, weak_markers
from .sample import Sampler

# A slice is drawn in beyond this many times the distance of the 95th percentile of its mode.
_FAR = 4.0
# Noise is uneven if the quartiles of the slices' variances differ by this factor.
_UNEVEN = 1.5


def far_reach(lengths: Floats) -> float:
    return _FAR * float(np.quantile(lengths, 0.95, method="lower"))


def shortened(excess: Floats) -> Floats:
    """Return the distance that a far value keeps, both in multiples of its bound.

    It rises with the excess, so values keep their order and pile up nowhere.
    """
    return 1 + np.log1p(np.log(excess))


def _excesses(tensor: WholeTensor, mode: int, counts: Floats) -> Floats:
    """Return each slice's distance in multiples of `far_reach`, or 1 if it is within that."""
    excess = ones = np.ones(tensor.shape[mode])
    for _ in range(2):  # the second centre is free of the far slices that the first one found
        squares = tensor.deviations(mode, 1.0 * (excess == 1)) / np.maximum(counts, 1)
        reach = far_reach(np.sqrt(squares))
        if reach <= 1e-15 or squares.max() <= reach**2:
            return ones
        excess = np.maximum(np.sqrt(squares) / reach, 1)
    return excess


class Weighing(NamedTuple):
    """What was done to the slices of a mode."""

    factors: Floats
    """On each slice's difference from the mean slice."""
    influence: Floats
    """The further factor by which it counts when other modes are measured."""
    markers: Integers


def weighed(
    tensor: WholeTensor, sampler: Sampler, order: Sequence[int], is_noisy: bool
) -> tuple[WholeTensor, list[Weighing]]:
    """Shorten the distance of far slices, and give markers their due, in the modes' `order`.

    If the data have shown far entries, `is_noisy`, a slice that varies more has more noise.
    """
    weighings = [Weighing(np.ones(n), np.ones(n), np.empty(0, np.int64)) for n in tensor.shape]
    for mode in (mode for mode in order if tensor.shape[mode] >= FEWEST_MEASURED):
        counts, sums, squares = (tensor.sums(power)[mode] for power in range(3))
        seen, excess = np.maximum(counts, 1), _excesses(tensor, mode, counts)
        variances, kept = squares / seen - (sums / seen) ** 2, shortened(excess)
        factors, influence = kept / excess, np.where(excess > 1, 1 / (_FAR * kept), 1.0)
        low, high = np.quantile(variances, [0.25, 0.75])
        if is_noisy and high > _UNEVEN * low > 0:
            influence *= np.sqrt(low / np.maximum(variances, low))
        if vary_together(tensor, sampler, mode, np.flatnonzero(excess > 1)):
            influence[excess > 1] = 1
        markers, own = strong_markers(tensor, sampler, mode, variances, excess > 1)
        factors[markers], influence[markers] = own, 1
        if (factors == 1).all():
            weak, factor = weak_markers(tensor, sampler, mode, variances)
            factors[weak] = factor
        if (factors != 1).any():
            tensor = tensor.drawn_in(mode, 1.0 * (factors == 1), factors)
        weighings[mode] = Weighing(factors, influence, markers)
    return tensor, weighings
