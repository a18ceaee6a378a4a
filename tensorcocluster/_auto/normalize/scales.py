"""Unlike units, and gains that multiply.

A remedy is judged by what it adds to an entry's Gaussian log-likelihood (Box and Cox, 1964).
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Floats, along, unfold
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.tensors import WholeTensor
from .levels import form_steps, inner
from .parameters import Parameters
from .sample import interactions, quantiles, slice_means

# A slice that varies by less than this share of its size is constant. A long sum errs by more than
# its last bit, but single precision has few bits to spare.
_ROUNDING = {np.dtype(np.float32): 2.0**-22, np.dtype(np.float64): 2.0**-45}
# Units that span a factor of 30 give this gain. Spreads that form groups may be the clusters' own,
# and need twice as much.
_UNLIKE = 0.4
# Gains of ±30% give this. Spreads or totals that vary by a smaller share are equal.
SLIGHT = 0.08
# Entries with this skewness have a long tail.
_SKEWED = 1.5
# With zeros, the logarithm is of one plus the entry over this share of the typical one.
_OFFSET = 0.1
# Negative entries show the background noise. An inverse sinh is straight to this many times theirs.
_BACKGROUNDS = 4.0


def standardised(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """A vector is standardised as a whole."""
    (mode,), varying = modes, modes if tensor.ndim > 1 else []
    counts = tensor.sums(0)[mode]

    def means(own: WholeTensor, power: int = 1) -> Floats:
        with np.errstate(over="ignore"):
            sums = own.sums(power)[mode]
        return sums / np.maximum(counts, 1) if varying else sums.sum(keepdims=True) / counts.sum()

    def sizes() -> Floats:
        """Units in which no square overflows. Nearly always the slices' own serve."""
        if ((squares := means(tensor, 2)) < 1e280).all() and (squares > 1e-280).all():
            return np.ones(len(squares))
        found = means(tensor.entrywise(lambda x: np.abs(x) / counts.sum())) * counts.sum()
        return np.where(found > 1e-300, found, 1)

    def scaled(own: WholeTensor, factors: Floats) -> WholeTensor:
        return own.scaled(mode, np.broadcast_to(factors, own.shape[mode]))

    if ((size := given.get("size", varying, sizes)) != 1).any():
        tensor = scaled(tensor, 1 / size)
    mean = given.get("mean", varying, lambda: means(tensor))
    centred = tensor.plus(along(-mean, mode, tensor.ndim))

    def factors() -> Floats:
        # The mean is rounded, and leaves a mean of its own.
        deviations = np.sqrt(np.maximum(means(centred, 2) - means(centred) ** 2, 0))
        varies = deviations > _ROUNDING[given.precision] * np.abs(mean) + 1e-300
        return 1 / np.where(varies, deviations, math.inf)

    factor = given.get("factor", varying, factors)
    rest = given.get("rest", varying, lambda: means(centred))
    if (np.abs(rest * factor) > 1e-12).any():
        centred = centred.plus(along(-rest, mode, tensor.ndim))
    return scaled(centred, factor)


def positive_entries(tensor: WholeTensor, method: str) -> tuple[float, float, float]:
    """Return their number, the least and the geometric mean. Refuse negative ones."""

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
    def limits() -> tuple[float, float]:
        count, least, typical = positive_entries(tensor, "log")
        has_zeros = count < tensor.sums(0)[0].sum() - 0.5
        return least, has_zeros * max(least, _OFFSET * typical)

    least, offset = given.get("limits", (), limits)
    if offset:
        return tensor.entrywise(lambda x: np.log1p(np.maximum(x, 0) / offset))
    # A new slice may hold what has no logarithm.
    return tensor.entrywise(lambda x: np.log(np.where(x <= 0, least / 2, x)))


def inverse_sinh(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return asinh(X/c): like a logarithm beyond c, and straight across the noise around zero."""

    def measure(entries: Floats) -> tuple[float, ...]:
        sizes, below = np.abs(entries[np.abs(entries) > 0]), -entries[entries < 0]
        return sizes.size, np.log(sizes).sum(), below.size, np.log(below).sum()

    def cofactor() -> float:
        count, logs, count_below, logs_below = tensor.in_pieces(measure).sum(axis=0)
        background = math.exp(logs_below / count_below) if count_below else 0.0
        return max(_OFFSET * math.exp(logs / max(count, 1)), _BACKGROUNDS * background)

    unit = given.number("cofactor", cofactor)
    return tensor.entrywise(lambda x: np.arcsinh(x / unit))


def _skewness(values: Floats, scaled: int | None) -> float:
    """Return that of all entries, or the mean of those of a mode's slices."""
    rows = values.reshape(1, -1) if scaled is None else unfold(values, scaled)
    counts, centred = (~np.isnan(rows)).sum(axis=1), np.nan_to_num(rows - slice_means(rows, 0))
    squares = centred * centred
    cubes = (squares * centred).sum(axis=1) * np.sqrt(counts)
    return float(np.mean(cubes / (squares.sum(axis=1) ** 1.5 + 1e-300)))


def is_skewed(sample: Floats) -> bool:
    return sample.size > 0 and _skewness(sample, None) > _SKEWED


def spreads_differ(sample: Floats, mode: int) -> bool:
    """Say whether a mode's slices share a profile, and differ in its size by more than chance."""
    rows = unfold(sample - slice_means(sample, mode), mode)
    counts, squares = (~np.isnan(rows)).sum(axis=1), np.nansum(rows**2, axis=1)
    if (is_measured := (counts >= FEWEST_MEASURED) & (squares > 0)).sum() < FEWEST_MEASURED:
        return False
    # Without a common profile, a slice's spread is only its distance from the centre.
    directions = rows[is_measured] / np.sqrt(squares[is_measured, None])
    if np.sum(np.nan_to_num(directions).mean(axis=0) ** 2) < 0.5:
        return False
    logs = inner(np.log(squares[is_measured] / counts[is_measured]) / 2)
    return bool(logs.std() > max(SLIGHT, 2 / math.sqrt(2 * counts[is_measured].mean())))


def needs_logarithms(sample: Floats, scaled: int | None) -> bool:
    """Compare what levels leave of the entries and of their logarithms.

    Where the mode `scaled` has unlike units, its slices must each be skewed too.
    """
    is_positive = sample > 0
    if (sample < 0).any() or min(sample.shape) < 2 or is_positive.sum() < 2 * sum(sample.shape):
        return False
    ends = np.quantile(sample[is_positive], [0.02, 0.98], method="nearest")  # errors are no skew
    values = np.where(is_positive, np.clip(sample, *ends), np.nan)
    logs = np.log(values)
    if _skewness(values, scaled) <= abs(_skewness(logs, scaled)) + _SKEWED / 5 * (
        scaled is not None
    ):
        return False
    plain, logged = (np.nanmean(interactions(each) ** 2) for each in (values, logs))
    if min(plain, logged) <= 1e-24 * np.nanmean(values**2):
        return False
    return bool(math.log(plain / logged) / 2 - np.nanmean(logs) > SLIGHT)


def _spreads(rows: Floats) -> Floats:
    """Return the rows' spreads, by most of each, its middle half, its shortest quarter, and all.

    Errors sway only the last, groups far apart not the third, and near ties not the last.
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
    """Compare one variance for all slices of a mode with one for each. A small gain is 0."""
    rows = unfold(sample, mode)
    spreads = _spreads(rows[(~np.isnan(rows)).sum(axis=1) >= FEWEST_MEASURED])
    if spreads.shape[1] < 2:
        return 0.0
    needed, chance = _UNLIKE, 1 / np.mean((~np.isnan(rows)).sum(axis=1))
    if spreads.shape[1] >= FEWEST_MEASURED:  # a few far slices are left to stand alone
        ends = np.quantile(spreads, [0.05, 0.95], 1, method="lower", keepdims=True)
        spreads = np.clip(spreads, *ends)
        needed *= 1 + form_steps(inner(np.log(spreads[0])), chance)
    gain = np.min(np.log(np.mean(spreads**2, axis=1)) / 2 - np.log(spreads).mean(axis=1))
    return float(gain) if gain > needed + 3 * chance else 0.0


def mode_of_units(sample: Floats, modes: Sequence[int]) -> int | None:
    """Return the mode that gains most from a scale for each slice, unless a twin gains as much."""
    gains = [_unit_gain(sample, mode) for mode in modes]
    second, best = sorted([0.0, 0.0, *gains])[-2:]
    return modes[gains.index(best)] if best > second * (1 + 1e-6) else None
