"""Levels: the mean of each slice, in which genes or raters differ as a matter of course.

Levels that form a continuum are a nuisance. Levels that form groups are cluster structure.
"""

import math

import numpy as np

from ..._core.arrays import Floats, along, evenly, other_modes, unfold
from ..._core.clustering.grow import best_runs
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED, SAMPLED_SLICES
from ..._core.low_rank import NOISE_MARGIN
from ..._core.tensors import WholeTensor
from .parameters import BACKFITTING_ROUNDS, Parameters
from .sample import interactions, slice_means

# If levels vary, or columns correlate, by less than this share of what chance gives, then the data
# have already been centred or rotated.
FAR_BELOW_CHANCE = 0.1
# A slice's level is used only if it has this share of the entries of a slice at the upper quartile.
_WELL_OBSERVED = 0.85
# Levels whose variance is less than this many times that of their noise do not affect the clusters.
ABOVE_NOISE = 4.0
# This share of the levels at each end is ignored, since it may be a few far slices.
_TRIMMED = 0.03
# The best k groups leave 1/k² of the variance of a uniform distribution, and more of a bell-shaped
# one. Levels form groups if those leave at most this share of that.
_TIGHT = 0.45


def fitted_levels(tensor: WholeTensor, modes: list[int], given: Parameters) -> dict[int, Floats]:
    """Return a level for each slice of `modes`, fitted to the observed entries by least squares."""
    sums = tensor.sums()
    counts = tensor.sums(0)
    is_complete = not tensor.has_gaps

    def update(mode: int, levels: dict[int, Floats]) -> Floats:
        rest = sums[mode].copy()
        for other in set(levels) - {mode}:
            factors = [levels[j] if j == other else np.ones(n) for j, n in enumerate(tensor.shape)]
            rest -= (
                counts[mode] * levels[other].mean()
                if is_complete
                else tensor.sums(0, factors)[mode]
            )
        return rest / np.maximum(counts[mode], 1)

    start = {mode: np.zeros(tensor.shape[mode]) for mode in given.order if mode in modes}
    return given.by_mode("level", start, update, 1 if is_complete else BACKFITTING_ROUNDS)


def without_levels(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return the tensor less the levels of `modes`, or of all. This is the method "levels"."""
    for mode, levels in fitted_levels(tensor, modes or list(range(tensor.ndim)), given).items():
        tensor = tensor.plus(along(-levels, mode, tensor.ndim))
    return tensor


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


def has_centred_mode(tensor: WholeTensor) -> bool:
    """Return whether the slices of some mode have already been centred."""
    return any(between < FAR_BELOW_CHANCE * chance for between, chance in _level_squares(tensor))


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
        if has_negatives and between < FAR_BELOW_CHANCE * chance
        else between
        for between, chance in _level_squares(tensor)
    ]


def trimmed(levels: Floats) -> Floats:
    """Return a sorted, even sample of the levels, without the outermost at each end."""
    cut = math.ceil(_TRIMMED * len(levels))
    kept = np.sort(levels)[cut : len(levels) - cut]
    return kept[evenly(len(kept), SAMPLED_SLICES // 2)]


def form_groups(ranked: Floats, noise: float) -> bool:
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
    ranked = trimmed(slice_means(sample, mode).ravel()[is_seen])
    noise = variance * np.mean(1 / counts[is_seen])
    return bool(ranked.var() > ABOVE_NOISE * noise and not form_groups(ranked, noise))
