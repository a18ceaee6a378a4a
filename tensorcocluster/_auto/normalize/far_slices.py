"""Rescale whole slices: draw in those that lie far out, and give markers more weight.

Otherwise a single far slice would make a principal direction by itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, unfold
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.tensors import WholeTensor
from .markers import strong_markers, vary_together, weak_markers
from .sample import Sampler, quantiles

# A slice is far beyond this many times the 95th percentile of the distances from the mean slice.
_FAR = 4.0
# A slice is beyond any tail if a power law would reach as far with less than this probability.
_TAIL_CHANCE = 0.01
# Noise is uneven if the quartiles of the slices' variances differ by this factor.
_UNEVEN = 1.5


def far_reach(lengths: Floats) -> float:
    """Return the distance beyond which a slice is far, given the distances of all slices."""
    return _FAR * float(np.quantile(lengths, 0.95, method="lower"))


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


def ordinary_slices(sample: Floats) -> list[Integers]:
    """Return each mode's slices, without any that lie beyond the tail in most of their entries.

    One such slice could decide how all are normalised. A few far entries do not make one.
    """
    kept = []
    for mode, n in enumerate(sample.shape):
        rows = unfold(sample / 2, mode)  # halved, so that no difference overflows
        offsets = np.abs(rows - quantiles(np.sort(rows.T), 0.5))
        lengths = quantiles(np.sort(offsets), 0.5)
        is_measured = min(rows.shape) >= FEWEST_MEASURED and np.median(lengths) > 0
        reach = max(far_reach(lengths), tail_reach(lengths)) if is_measured else math.inf
        kept.append(np.arange(n)[lengths <= reach])
    return kept


def shortened(excess: Floats) -> Floats:
    """Return the distance that a far value is drawn in to, given its distance `excess`.

    Both are in multiples of the bound beyond which a value is far. The result keeps rising, very
    slowly, so far values keep their order and do not pile up in one place.
    """
    return 1 + np.log1p(np.log(excess))


def _excesses(tensor: WholeTensor, mode: int, counts: Floats) -> Floats:
    """Return each slice's distance in multiples of `far_reach`, or 1 if it is within that."""
    excess = ones = np.ones(tensor.shape[mode])
    # Standard units follow the largest entry, so beside a far slice all the others may be tiny.
    usual = math.sqrt(np.median(tensor.sums(2)[mode] / np.maximum(counts, 1)))
    rounding = min(1e-15, 1e-9 * usual)
    for _ in range(2):  # the second mean leaves out the far slices that the first round found
        squares = tensor.deviations(mode, 1.0 * (excess == 1)) / np.maximum(counts, 1)
        reach = far_reach(np.sqrt(squares))
        if reach <= rounding or squares.max() <= reach**2:
            return ones
        excess = np.maximum(np.sqrt(squares) / reach, 1)
    return excess


class Weighing(NamedTuple):
    """How the slices of a mode were rescaled."""

    factors: Floats
    """For each slice, the factor on its difference from the mean slice."""
    influence: Floats
    """For each slice, a further factor that applies only while other modes are embedded."""
    markers: Integers
    """The slices that are strong markers."""


def weighed(
    tensor: WholeTensor, sampler: Sampler, order: Sequence[int], is_noisy: bool
) -> tuple[WholeTensor, list[Weighing]]:
    """Return the tensor with far slices and markers rescaled, and a `Weighing` for each mode.

    The modes are treated in the given `order`. Pass `is_noisy` if the data had far entries. A slice
    that varies more is then taken to have more noise, and gets less influence.
    """
    weighings = [Weighing(np.ones(n), np.ones(n), np.empty(0, np.int64)) for n in tensor.shape]
    for mode in (mode for mode in order if tensor.shape[mode] >= FEWEST_MEASURED):
        counts, sums, squares = (tensor.sums(power)[mode] for power in range(3))
        n_seen = np.maximum(counts, 1)
        variances = squares / n_seen - (sums / n_seen) ** 2
        excess = _excesses(tensor, mode, counts)
        kept = shortened(excess)
        factors = kept / excess
        influence = np.where(excess > 1, 1 / (_FAR * kept), 1.0)
        low, high = np.quantile(variances, [0.25, 0.75])
        if is_noisy and high > _UNEVEN * low > 0:
            influence *= np.sqrt(low / np.maximum(variances, low))
        if vary_together(tensor, sampler, mode, np.flatnonzero(excess > 1)):
            influence[excess > 1] = 1
        markers, marker_factors = strong_markers(
            tensor, sampler, mode, variances=variances, is_far=excess > 1
        )
        factors[markers] = marker_factors
        influence[markers] = 1
        if (factors == 1).all():
            weak, factor = weak_markers(tensor, sampler, mode, variances)
            factors[weak] = factor
        if (factors != 1).any():
            tensor = tensor.drawn_in(mode, 1.0 * (factors == 1), factors)
        weighings[mode] = Weighing(factors, influence, markers)
    return tensor, weighings
