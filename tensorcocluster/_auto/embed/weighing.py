"""Rescale whole slices: draw in those that lie far out, and give markers more weight.

A single far slice would make a principal direction by itself. Markers are a few slices that alone
separate another mode's clusters. A strong marker's entries form two groups: without a search it
would be drawn in as a far slice, or, among standardised slices, be lost in their noise. Weak
markers show only together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, unfold
from ..._core.clustering.sizes import FEWEST_MEASURED, SAMPLED_SLICES
from ..._core.low_rank import noise_edge
from ..._core.tensors import WholeTensor
from ..far import FAR_SLICE_FACTOR, far_reach, shortened
from ..normalize import Sampler, interactions, slice_means

# Noise is uneven if the quartiles of the slices' variances differ by this factor.
_UNEVEN = 1.5
# A strong marker's two groups are at least this many standard deviations apart.
_GAP = 6.0
# The smaller group has at least this share of the entries.
_RAREST = 0.04
# It also has at least this many entries. As many far slices can make a block of variables.
_FEWEST_MARKED = 8
# A slice needs this many entries to be a marker.
_FEWEST_ENTRIES = 40
# The most standardised slices, or the most of a block of far slices, that are searched.
_MOST_SEARCHED = 8192
# Slices are standardised if their variances agree to this share.
_EQUAL = 0.02
# At most this share of a mode's slices can be markers.
_FEW = 0.15
# A strong marker gets at most this many times the usual standard deviation, and a weak marker at
# most this factor.
_STRONGEST = 8.0
# Weak markers are searched for only among at least this many slices.
_MANY = 200
# The spread of those slices' variances must be within this factor of what chance gives.
_EVEN_NOISE = 2.0
# Slices vary together if their correlation matrix exceeds the Marchenko–Pastur edge by this factor.
_TOGETHER = 1.3
# The weak markers' direction is scaled up to this many times the noise edge of all slices.
_ABOVE_EDGE = 1.5


def _within_shares(rows: Floats) -> Floats:
    """Return the share of each row's variance that lies within its best two groups.

    It is NaN for a row whose groups do not make it a strong marker.
    """
    ranked = np.sort(rows, axis=1)
    n = (~np.isnan(ranked)).sum(axis=1, keepdims=True)
    centred = np.nan_to_num(ranked - np.nansum(ranked, axis=1, keepdims=True) / np.maximum(n, 1))
    # For each cut of a sorted row: the entries below it, the product of the two groups' shares, the
    # difference of their means, and the variance between them.
    below = np.arange(1, rows.shape[1] + 1)
    pairs = np.where(below < n, below * (n - below) / np.maximum(n, 1) ** 2, np.inf)
    gaps = np.cumsum(centred, axis=1) / np.maximum(n, 1) / pairs
    between = np.where(below < n, pairs, 0) * gaps**2
    cuts = between.argmax(axis=1)
    places = np.arange(len(rows))
    n = n[:, 0]
    total = (centred**2).sum(axis=1) / np.maximum(n, 1)
    within = total - between[places, cuts]
    is_marker = (gaps[places, cuts] ** 2 > _GAP**2 * within) & (n >= _FEWEST_ENTRIES)
    is_marker &= np.minimum(cuts + 1, n - cuts - 1) >= np.maximum(_RAREST * n, _FEWEST_MARKED)
    # Discrete values form groups whatever they mean, so each group's quartiles must differ.
    for first, size in (0 * cuts, cuts + 1), (cuts + 1, n - cuts - 1):
        low, middle, high = (
            ranked[places, np.minimum(first + size * q // 4, n - 1)] for q in (1, 2, 3)
        )
        is_marker &= np.minimum(middle - low, high - middle) > 1e-9 * total**0.5
    return np.where(is_marker, within / np.maximum(total, 1e-300), np.nan)


def _rows(tensor: WholeTensor, sampler: Sampler, mode: int, chosen: Integers) -> Floats:
    n = tensor.shape[mode]
    slices = sampler.slices(SAMPLED_SLICES * n, {mode: n})
    slices[mode] = chosen
    return unfold(tensor.part(slices), mode)


def _strong_markers(
    tensor: WholeTensor, sampler: Sampler, mode: int, variances: Floats, is_far: np.ndarray
) -> tuple[Integers, Floats]:
    """Return the slices whose entries form two groups, and a factor for each.

    The factor gives a marker the usual variance within its groups. The candidates are the far
    slices, or all slices if they are standardised.
    """
    n = tensor.shape[mode]
    usual = float(np.median(variances))
    is_standard = n <= _MOST_SEARCHED and np.ptp(variances) < _EQUAL * usual
    found = np.flatnonzero(is_far | is_standard)
    shares: Floats = np.empty(0)
    if len(found) and usual > 0 and tensor.size >= _FEWEST_ENTRIES * n:
        shares = _within_shares(_rows(tensor, sampler, mode, found))
    if not 0 < np.sum(shares > 0) <= max(_FEW * n, 1):
        return found[:0], np.empty(0)
    found, shares = found[shares > 0], shares[shares > 0]
    return found, np.sqrt(usual / variances[found] * np.minimum(1 / shares, _STRONGEST**2))


def _shared_energy(rows: Floats) -> float:
    """Return the largest eigenvalue of the rows' correlations, or 0 if chance would give it."""
    rows = np.nan_to_num(rows - slice_means(rows, 0))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    together = float(np.linalg.norm(rows, 2) ** 2)
    return together * (together >= _TOGETHER * (1 + math.sqrt(len(rows) / rows.shape[1])) ** 2)


def _vary_together(tensor: WholeTensor, sampler: Sampler, mode: int, far: Integers) -> bool:
    """Return whether the `far` slices are correlated, as variables on a larger scale would be."""
    is_searched = _FEWEST_MARKED <= len(far) <= _MOST_SEARCHED and not tensor.is_thin
    return is_searched and _shared_energy(_rows(tensor, sampler, mode, far)) > 0


def _weak_markers(
    tensor: WholeTensor, sampler: Sampler, mode: int, variances: Floats
) -> tuple[Integers, float]:
    """Return a few of very many slices that vary more and together, and a factor for them.

    Their direction is lost in the noise of the rest, but their variances still stand out (Johnstone
    and Lu, 2009).
    """
    n = len(variances)
    width = tensor.size / n
    usual = float(np.median(variances))
    spread = np.median(np.abs(variances - usual)) / 0.6745
    found = np.flatnonzero(variances > usual + (math.sqrt(2 * math.log(n)) + 0.5) * spread)
    is_even = 1 / _EVEN_NOISE < spread / (usual * math.sqrt(2 / width) + 1e-300) < _EVEN_NOISE
    if n < _MANY or width < _FEWEST_ENTRIES or not is_even or not 1 < len(found) <= _FEW * n:
        return found[:0], 1.0
    if not (together := _shared_energy(_rows(tensor, sampler, mode, found))):
        return found[:0], 1.0
    rest = np.nan_to_num(unfold(interactions(tensor.part(sampler.slices())), mode))
    if np.linalg.norm(rest, 2) ** 2 > 2 * _TOGETHER * usual * noise_edge(*rest.shape):
        return found[:0], 1.0  # other structure stands out by itself
    energy = together * width * variances[found].mean()
    needed = _ABOVE_EDGE * usual * noise_edge(n, width) / energy
    return found, min(math.sqrt(max(needed, 1)), _STRONGEST)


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
    factors: Floats
    """For each slice, the factor on its difference from the mean slice."""
    influence: Floats
    """For each slice, a further factor that applies only while other modes are embedded."""
    markers: Integers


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
        influence = np.where(excess > 1, 1 / (FAR_SLICE_FACTOR * kept), 1.0)
        low, high = np.quantile(variances, [0.25, 0.75])
        if is_noisy and high > _UNEVEN * low > 0:
            influence *= np.sqrt(low / np.maximum(variances, low))
        if _vary_together(tensor, sampler, mode, np.flatnonzero(excess > 1)):
            influence[excess > 1] = 1
        markers, marker_factors = _strong_markers(
            tensor, sampler, mode, variances=variances, is_far=excess > 1
        )
        factors[markers] = marker_factors
        influence[markers] = 1
        if (factors == 1).all():
            weak, factor = _weak_markers(tensor, sampler, mode, variances)
            factors[weak] = factor
        if (factors != 1).any():
            tensor = tensor.drawn_in(mode, 1.0 * (factors == 1), factors)
        weighings[mode] = Weighing(factors, influence, markers)
    return tensor, weighings
