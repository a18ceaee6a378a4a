"""What the values show of a tensor: their kind, their levels, their units and their skew.

`preparation` chooses the steps from these facts.

A slice's level is its mean, in which genes or raters differ as a matter of course. Levels that form
a continuum are a nuisance, and levels that form groups are cluster structure. Standardising and
logarithms are each judged by their gain: what they add to an entry's Gaussian log-likelihood (Box
and Cox, 1964).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._core.arrays import Floats, Integers, along, evenly, other_modes, unfold
from ..._core.clustering.grow import best_runs
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED, SAMPLED_SLICES
from ..._core.low_rank import NOISE_MARGIN
from ..._core.tensors import WholeTensor, unfoldable
from .sample import bounded, interactions, quantiles, slice_means

# If levels vary, or columns correlate, by less than this share of what chance gives, then the data
# have already been centred or rotated.
_FAR_BELOW_CHANCE = 0.1
# A slice's level is used only if it has this share of the entries of a slice at the upper quartile.
_WELL_OBSERVED = 0.85
# Levels whose variance is less than this many times that of their noise do not affect the clusters.
_ABOVE_NOISE = 4.0
# This share of the levels at each end is ignored, since it may be a few far slices.
_TRIMMED = 0.03
# The best k groups leave 1/k² of the variance of a uniform distribution, and more of a bell-shaped
# one. Levels form groups if those leave at most this share of that.
_TIGHT = 0.45
# The gain that standardising needs, which units that span a factor of 30 give. It needs twice as
# much if the slices' spreads form groups, since those may belong to the clusters.
_UNLIKE = 0.4
# The gain that logarithms need, which factors of ±30% give. Also, spreads or totals that vary by
# less than this share count as equal.
_SLIGHT = 0.08
# Entries with this skewness have a long tail.
_SKEWED = 1.5
# Totals that differ by this factor are a nuisance, even if they form groups.
_SEVERALFOLD = 5
# Counts become rare towards their largest value. On a bounded scale, the largest value is at least
# this share as common as the second smallest.
_COMMON_TOP = 0.1
# In raw counts, at least this share of the nonzero entries are ones.
_COMMON_ONES = 0.1
# Entries that differ by less than this share of the range may be one value plus jitter.
_JITTER = 0.025
# Binary data are a network's links, and not answers to questions, if at most this share of them is
# nonzero. Denser data are links only if two modes of the same length have unequal totals.
_SPARSE_LINKS = 0.25


def _level_squares(tensor: WholeTensor) -> list[tuple[float, float]]:
    """Return for each mode the sum of squares between its slices' levels, and what chance gives."""
    counts = tensor.sums(0)
    sums = tensor.sums()
    total = max(counts[0].sum(), 1)
    mean = sums[0].sum() / total
    between = [
        float(mode_counts @ (mode_sums / np.maximum(mode_counts, 1) - mean) ** 2)
        for mode_counts, mode_sums in zip(counts, sums, strict=True)
    ]
    noise = max(float(tensor.sums(2)[0].sum()) - total * mean**2 - sum(between), 0) / total
    return [(squares, noise * (n - 1)) for squares, n in zip(between, tensor.shape, strict=True)]


def variable_likeness(tensor: WholeTensor, has_negatives: bool) -> list[float]:
    """Return a score for each mode that is higher the more its slices look like variables.

    The levels of variables differ more than those of samples, so the score is their sum of squares.
    A mode whose slices have been centred is most likely the variables, and outscores any that has
    not. Data without negative entries have not been centred. Their equal levels come from shares,
    ranks or indicators of categories, and so are those of samples.
    """
    energy = float(tensor.sums(2)[0].sum())
    return [
        (2 - between / chance) * energy
        if has_negatives and between < _FAR_BELOW_CHANCE * chance
        else between
        for between, chance in _level_squares(tensor)
    ]


def _trimmed(levels: Floats) -> Floats:
    """Return a sorted, even sample of the levels, without the outermost at each end."""
    cut = math.ceil(_TRIMMED * len(levels))
    kept = np.sort(levels)[cut : len(levels) - cut]
    return kept[evenly(len(kept), SAMPLED_SLICES // 2)]


def _form_groups(ranked: Floats, noise: float) -> bool:
    """Return whether sorted levels lie in a few tight groups, by the best k-means for each k.

    `noise` is the variance of a level's error. If the groups are few and as tight as that noise,
    they need only beat a uniform distribution.
    """
    n = len(ranked)
    centred = ranked - ranked.mean()
    total = centred @ centred
    sums = np.append(0, np.cumsum(centred))
    counts = range(2, min(FEWEST_MEASURED, n * 2 // 3) + 1)
    runs = best_runs(sums[:, None], np.arange(n + 1.0))
    for count, (explained, _) in zip(counts, runs, strict=False):
        within = total - explained
        is_noise = 2 * count <= FEWEST_MEASURED and within <= NOISE_MARGIN**2 * noise * (n - count)
        chance = (1 - count / n) ** 2  # a small sample has gaps, and so looks tighter by chance
        if within * count**2 <= (1 if is_noise else _TIGHT * chance) * chance * total:
            return True
    return False


def has_continuum_of_levels(sample: Floats, mode: int) -> bool:
    """Return whether a mode's levels vary well above their noise, and form no groups."""
    is_entry = ~np.isnan(sample)
    squares = interactions(sample)[is_entry] ** 2
    counts = unfold(is_entry, mode).sum(axis=1)
    # Skip a slice with many gaps, whose mean depends mostly on which entries it has.
    is_seen = counts > 0.5 + _WELL_OBSERVED * np.quantile(counts - 1, 0.75).clip(0)
    if is_seen.sum() < FEWEST_MEASURED or sample.size <= FEWEST * len(counts):
        return False
    # Cap the squares, so that a few far slices do not inflate the noise. If there is no noise, the
    # levels may be only rounding error.
    variance = np.minimum(squares, 10 * np.quantile(squares, 0.9)).mean()
    if variance <= 1e-24 * np.mean(sample[is_entry] ** 2):
        return False
    for other in other_modes(mode, sample.ndim):
        sample = sample - slice_means(sample - slice_means(sample, mode), other)
    ranked = _trimmed(slice_means(sample, mode).ravel()[is_seen])
    noise = variance * np.mean(1 / counts[is_seen])
    return bool(ranked.var() > _ABOVE_NOISE * noise and not _form_groups(ranked, noise))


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
    logs = _trimmed(np.log(squares[is_measured] / counts[is_measured]) / 2)
    return bool(logs.std() > max(_SLIGHT, 2 / math.sqrt(2 * counts[is_measured].mean())))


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
    return bool(math.log(plain / logged) / 2 - np.nanmean(logs) > _SLIGHT)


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
        needed *= 1 + _form_groups(_trimmed(np.log(spreads[0])), chance)
    gain = np.min(np.log(np.mean(spreads**2, axis=1)) / 2 - np.log(spreads).mean(axis=1))
    return float(gain) if gain > needed + 3 * chance else 0.0


def mode_of_units(sample: Floats, modes: Sequence[int]) -> int | None:
    """Return the mode that gains most from a scale for each slice.

    It is None if no mode gains enough, or if two gain equally, as those of a symmetric matrix do.
    """
    gains = [_unit_gain(sample, mode) for mode in modes]
    second, best = sorted([0.0, 0.0, *gains])[-2:]
    return modes[gains.index(best)] if best > second * (1 + 1e-6) else None


def _products(tensor: WholeTensor, mode: int, chosen: Integers) -> Floats:
    selection = 1.0 * (np.arange(tensor.shape[mode])[:, None] == chosen)
    return unfoldable(tensor).gram_times(mode, selection)[chosen]


def holds_components(tensor: WholeTensor, mode: int) -> bool:
    """Return whether a mode's slices in a matrix are far less correlated than chance allows.

    They are then principal components, whose unequal spreads are signal and no difference of units.
    They are uncorrelated whatever clusters they hold, so a test that made their spreads equal would
    see only noise. Only the few slices with the most variance are compared.
    """
    n = tensor.shape[mode]
    length = tensor.size // n
    if tensor.ndim != 2 or n <= FEWEST or length < FEWEST_MEASURED or tensor.has_gaps:
        return False
    sums = tensor.sums()[mode]
    chosen = np.argsort(sums**2 / length - tensor.sums(2)[mode])[:FEWEST_MEASURED]
    covariances = _products(tensor, mode, chosen) - np.outer(sums[chosen], sums[chosen]) / length
    if (variances := covariances.diagonal()).min() <= 1e-12 * variances.max():
        return False
    pairs = np.triu_indices(len(chosen), 1)
    scales = np.outer(variances, variances)
    squared_correlation = (covariances**2 / scales)[pairs].mean()
    if squared_correlation > _FAR_BELOW_CHANCE / length:
        return False
    # If a few far entries make up the variances, they seldom fall in the same place, and chance
    # gives less than 1 / length. So also estimate it from the products of the squared entries.
    squares = tensor.plus(along(-sums / length, mode, 2)).squared()
    return bool(
        squared_correlation
        < _FAR_BELOW_CHANCE * (_products(squares, mode, chosen) / scales)[pairs].mean()
    )


def _unequal_totals(tensor: WholeTensor) -> list[int]:
    """Return the modes whose slices' means form a continuum, or differ severalfold."""
    found = []
    for mode, (counts, sums, squares) in enumerate(zip(*map(tensor.sums, range(3)), strict=True)):
        if (is_seen := counts > 1.5).sum() >= FEWEST_MEASURED:
            means, counts = sums[is_seen] / counts[is_seen], counts[is_seen]
            noise = float(np.median((squares[is_seen] / counts - means**2) / (counts - 1)))
            ranked = _trimmed(means)
            is_unequal = ranked.var() > max(_ABOVE_NOISE * noise, (_SLIGHT * ranked.mean()) ** 2)
            # One block without noise has just two totals, of which one may be zero.
            is_wide = ranked[-1] > _SEVERALFOLD * ranked[0] and len(np.unique(ranked)) > 2
            is_nuisance = is_wide or not _form_groups(ranked, noise)
            found += [mode] * bool(is_unequal and is_nuisance)
    return found


def _is_bounded(ranked: Floats) -> bool:
    """Return whether sorted entries pile up at their largest value, as ratings and pixels do."""
    gaps = np.diff(ranked)
    # The range leaves out the lowest entries. Beside a wild one, all others would seem one value.
    jitter = _JITTER * (ranked[-1] - ranked[len(ranked) // 100])
    # The entries are a few values with jitter if they lie in narrow runs, with gaps between.
    ends = np.flatnonzero(np.append(gaps > jitter, True))
    if (ranked[ends] - ranked[np.append(0, ends[:-1] + 1)]).max() > 2 * jitter:
        ends = np.flatnonzero(np.append(gaps > 0, True))
    counts = np.diff(ends, prepend=-1)
    return bool(len(counts) > 1 and counts[-1] >= max(_COMMON_TOP * counts[1], FEWEST_MEASURED / 2))


class Values:
    """The kind of a tensor's entries. `standard` is in standard units, and `sample` is not."""

    def __init__(self, standard: WholeTensor, sample: Floats, has_negatives: bool) -> None:
        self.shape, self.is_thin = standard.shape, standard.is_thin
        self.has_negatives = has_negatives
        entries = np.sort(sample[~np.isnan(sample)])
        # If the negative entries are all small, they are half of a background of jittered zeros.
        bottom, top = np.quantile(entries, [0.01, 0.99])
        zeros = np.mean(entries == 0) + 2 * np.mean(entries < 0) * (-bottom < _JITTER * top)
        self.is_mostly_zero = self.is_thin or zeros > 0.5
        self.is_bounded = _is_bounded(entries)
        self.has_centred_mode = any(
            between < _FAR_BELOW_CHANCE * chance for between, chance in _level_squares(standard)
        )

    def are_counts_with_unequal_totals(
        self, tensor: Callable[[], WholeTensor], sample: Floats, order: Sequence[int]
    ) -> bool:
        """Return whether these are counts or links whose slices have unequal totals.

        `tensor()` returns all the data, and is called only if the sample leaves the answer open.
        """
        positive = sample[sample > 0]
        if self.has_negatives or not (self.is_thin or (sample == 0).any()):
            return False
        is_binary = not len(positive) or np.ptp(positive) == 0
        if not (self.is_thin or is_binary or (is_skewed(positive) and not self.is_bounded)):
            return False
        modes = _unequal_totals(bounded(tensor()))
        if is_binary and np.nanmean(sample > 0) > _SPARSE_LINKS:
            return len({self.shape[mode] for mode in modes}) < len(modes)
        if self.is_thin or len(modes) > 1:
            return bool(modes)
        if is_binary or not modes:
            return False
        # Only one mode has unequal totals. Rule out values that are no longer raw counts, and
        # tables whose columns merely have different units.
        has_many_ones = np.mean(np.isclose(positive / positive.min(), 1, rtol=1e-3)) > _COMMON_ONES
        return bool(has_many_ones) and (self.is_mostly_zero or mode_of_units(sample, order) is None)
