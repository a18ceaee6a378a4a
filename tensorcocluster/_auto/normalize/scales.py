"""Standardising and logarithms, and the tests of whether the data need them.

They are the remedies for slices in different units, and for effects that multiply. Each is judged
by its gain: what it adds to an entry's Gaussian log-likelihood (Box and Cox, 1964).
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Floats, along, unfold
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.tensors import WholeTensor
from .levels import form_groups, trimmed
from .parameters import Parameters
from .sample import interactions, quantiles, slice_means

# A slice that varies by less than this share of its mean is constant. A long sum errs by more than
# its last bit, but single precision has few bits to spare.
_ROUNDING = {np.dtype(np.float32): 2.0**-22, np.dtype(np.float64): 2.0**-45}
# The gain that standardising needs, which units that span a factor of 30 give. It needs twice as
# much if the slices' spreads form groups, since those may belong to the clusters.
_UNLIKE = 0.4
# The gain that logarithms need, which factors of ±30% give. Also, spreads or totals that vary by
# less than this share count as equal.
SLIGHT = 0.08
# Entries with this skewness have a long tail.
_SKEWED = 1.5
# With zeros, the logarithm is log(1 + x/c), where c is at least this share of the typical entry.
_OFFSET = 0.1
# Negative entries show the size of the background noise. The inverse sinh is nearly linear up to
# this many times their typical size.
_BACKGROUNDS = 4.0


def standardised(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return the tensor with mean 0 and variance 1 in each slice. This is the method "standard".

    A constant slice becomes zeros. A vector is standardised as a whole.
    """
    (mode,) = modes
    varying = modes if tensor.ndim > 1 else []  # the modes along which the learnt numbers vary
    counts = tensor.sums(0)[mode]

    def means(source: WholeTensor, power: int = 1) -> Floats:
        with np.errstate(over="ignore"):
            sums = source.sums(power)[mode]
        return sums / np.maximum(counts, 1) if varying else sums.sum(keepdims=True) / counts.sum()

    def sizes() -> Floats:
        """Return a unit for each slice in which no square overflows. It is nearly always 1."""
        if ((squares := means(tensor, 2)) < 1e280).all() and (squares > 1e-280).all():
            return np.ones(len(squares))
        found = means(tensor.entrywise(lambda x: np.abs(x) / counts.sum())) * counts.sum()
        return np.where(found > 1e-300, found, 1)

    def scaled(source: WholeTensor, factors: Floats) -> WholeTensor:
        return source.scaled(mode, np.broadcast_to(factors, source.shape[mode]))

    if ((size := given.get("size", varying, sizes)) != 1).any():
        tensor = scaled(tensor, 1 / size)
    mean = given.get("mean", varying, lambda: means(tensor))
    centred = tensor.plus(along(-mean, mode, tensor.ndim))

    def factors() -> Floats:
        # Subtracting a rounded mean leaves a small mean, which is not part of the variance.
        deviations = np.sqrt(np.maximum(means(centred, 2) - means(centred) ** 2, 0))
        varies = deviations > _ROUNDING[given.precision] * np.abs(mean) + 1e-300
        return 1 / np.where(varies, deviations, math.inf)

    factor = given.get("factor", varying, factors)
    rest = given.get("rest", varying, lambda: means(centred))
    if (np.abs(rest * factor) > 1e-12).any():
        centred = centred.plus(along(-rest, mode, tensor.ndim))
    return scaled(centred, factor)


def positive_entries(tensor: WholeTensor, method: str) -> tuple[float, float, float]:
    """Return the positive entries' number, their minimum and their geometric mean.

    If any entry is negative, raise an error that names `method`.
    """

    def measure(entries: Floats) -> tuple[float, ...]:
        positive = entries[entries > 0]
        lowest = np.fmin.reduce(entries, None, initial=0)
        return positive.size, np.log(positive).sum(), positive.min(initial=math.inf), lowest

    counts, logs, least, lowest = tensor.in_pieces(measure).T
    if lowest.min() < 0:
        raise ValueError(
            f"X has negative entries, down to {lowest.min():g}, which {method!r} cannot take. Pass "
            'the raw values, or use the method "standard".'
        )
    if not counts.any():
        return 0, 1, 1
    return counts.sum(), least.min(), math.exp(logs.sum() / counts.sum())


def logarithms(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return log X, or log(1 + X/c) if X has zeros. This is the method "log"."""

    def limits() -> tuple[float, float]:
        count, least, typical = positive_entries(tensor, "log")
        has_zeros = count < tensor.sums(0)[0].sum() - 0.5
        return least, has_zeros * max(least, _OFFSET * typical)

    least, offset = given.get("limits", (), limits)
    if offset:
        return tensor.entrywise(lambda x: np.log1p(np.maximum(x, 0) / offset))
    # A new slice may have entries that are not positive, although the fitted data had none.
    return tensor.entrywise(lambda x: np.log(np.where(x <= 0, least / 2, x)))


def inverse_sinh(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return asinh(X/c). This is the method "asinh".

    It is like a logarithm beyond c, and nearly linear across the noise around zero.
    """

    def measure(entries: Floats) -> tuple[float, ...]:
        sizes = np.abs(entries[np.abs(entries) > 0])
        below = -entries[entries < 0]
        return sizes.size, np.log(sizes).sum(), below.size, np.log(below).sum()

    def cofactor() -> float:
        count, logs, count_below, logs_below = tensor.in_pieces(measure).sum(axis=0)
        background = math.exp(logs_below / count_below) if count_below else 0.0
        return max(_OFFSET * math.exp(logs / max(count, 1)), _BACKGROUNDS * background)

    unit = given.number("cofactor", cofactor)
    return tensor.entrywise(lambda x: np.arcsinh(x / unit))


def _skewness(values: Floats, scaled: int | None) -> float:
    """Return the skewness of all entries, or the mean skewness of the slices of mode `scaled`."""
    rows = values.reshape(1, -1) if scaled is None else unfold(values, scaled)
    counts = (~np.isnan(rows)).sum(axis=1)
    centred = np.nan_to_num(rows - slice_means(rows, 0))
    squares = centred * centred
    cubes = (squares * centred).sum(axis=1) * np.sqrt(counts)
    return float(np.mean(cubes / (squares.sum(axis=1) ** 1.5 + 1e-300)))


def is_skewed(sample: Floats) -> bool:
    return sample.size > 0 and _skewness(sample, None) > _SKEWED


def spreads_differ(sample: Floats, mode: int) -> bool:
    """Return whether a mode's slices share a profile, and differ in its size beyond chance."""
    rows = unfold(sample - slice_means(sample, mode), mode)
    counts = (~np.isnan(rows)).sum(axis=1)
    squares = np.nansum(rows**2, axis=1)
    if (is_measured := (counts >= FEWEST_MEASURED) & (squares > 0)).sum() < FEWEST_MEASURED:
        return False
    # Without a common profile, a slice's spread is only its distance from the centre.
    directions = rows[is_measured] / np.sqrt(squares[is_measured, None])
    if np.sum(np.nan_to_num(directions).mean(axis=0) ** 2) < 0.5:
        return False
    logs = trimmed(np.log(squares[is_measured] / counts[is_measured]) / 2)
    return bool(logs.std() > max(SLIGHT, 2 / math.sqrt(2 * counts[is_measured].mean())))


def needs_logarithms(sample: Floats, scaled: int | None) -> bool:
    """Return whether additive levels fit the logarithms better than they fit the entries.

    The logarithms must also be less skewed. If the slices of the mode `scaled` have different
    units, skewness is measured within each slice, and must fall by a margin.
    """
    is_positive = sample > 0
    if (sample < 0).any() or min(sample.shape) < 2 or is_positive.sum() < 2 * sum(sample.shape):
        return False
    # Clip the outermost entries, so that a few errors do not count as skewness.
    ends = np.quantile(sample[is_positive], [0.02, 0.98], method="nearest")
    values = np.where(is_positive, np.clip(sample, *ends), np.nan)
    logs = np.log(values)
    margin = 0.0 if scaled is None else _SKEWED / 5
    if _skewness(values, scaled) <= abs(_skewness(logs, scaled)) + margin:
        return False
    plain, logged = (np.nanmean(interactions(each) ** 2) for each in (values, logs))
    if min(plain, logged) <= 1e-24 * np.nanmean(values**2):
        return False
    return bool(math.log(plain / logged) / 2 - np.nanmean(logs) > SLIGHT)


def _spreads(rows: Floats) -> Floats:
    """Return four estimates of the standard deviation, with a column for each row that varies.

    They come from the row's middle 86%, its middle half, its shortest inner quarter, and all its
    entries. Each can mislead: errors inflate the last, groups far apart inflate all but the third,
    and near ties shrink all but the last.
    """
    ranked = np.sort(rows, axis=1)
    eighths = quantiles(ranked, np.linspace(0, 1, 9).clip(0.07, 0.93)[:, None])
    quarters = (eighths[2:] - eighths[:-2])[1:-1].min(axis=0)
    spreads = np.array([eighths[8] - eighths[0], eighths[6] - eighths[2], quarters])
    spreads /= np.array([[2.95], [1.35], [0.55]])  # their sizes in a normal distribution
    deviations = np.sqrt(np.mean(np.nan_to_num(ranked - eighths[4, :, None]) ** 2, axis=1))
    spreads = np.vstack([np.where(quarters == 0, deviations, spreads), deviations])
    varies = spreads[0] > 1e-12 * np.abs(eighths).max(axis=0)
    return spreads[:, varies]


def _unit_gain(sample: Floats, mode: int) -> float:
    """Return the gain from a variance for each slice of a mode, over one variance for all.

    It is the least gain by any of the `_spreads`, and 0 if it is too small to act on.
    """
    rows = unfold(sample, mode)
    spreads = _spreads(rows[(~np.isnan(rows)).sum(axis=1) >= FEWEST_MEASURED])
    if spreads.shape[1] < 2:
        return 0.0
    needed = _UNLIKE
    chance = 1 / np.mean((~np.isnan(rows)).sum(axis=1))
    if spreads.shape[1] >= FEWEST_MEASURED:
        # A few far slices are no reason to standardise, so clip their spreads.
        ends = np.quantile(spreads, [0.05, 0.95], 1, method="lower", keepdims=True)
        spreads = np.clip(spreads, *ends)
        needed *= 1 + form_groups(trimmed(np.log(spreads[0])), chance)
    gain = np.min(np.log(np.mean(spreads**2, axis=1)) / 2 - np.log(spreads).mean(axis=1))
    return float(gain) if gain > needed + 3 * chance else 0.0


def mode_of_units(sample: Floats, modes: Sequence[int]) -> int | None:
    """Return the mode that gains most from a scale for each slice.

    It is None if no mode gains enough, or if two gain equally, as those of a symmetric matrix do.
    """
    gains = [_unit_gain(sample, mode) for mode in modes]
    second, best = sorted([0.0, 0.0, *gains])[-2:]
    return modes[gains.index(best)] if best > second * (1 + 1e-6) else None
