"""A level for each slice, as genes and raters have. One that forms groups is structure."""

import math

import numpy as np

from ..._core.arrays import Floats, along, evenly, other_modes, unfold
from ..._core.clustering.grow import best_runs
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED, SAMPLED_SLICES
from ..._core.low_rank import NOISE_MARGIN
from ..._core.tensors import WholeTensor
from .parameters import BACKFITTING_ROUNDS, Parameters
from .sample import interactions, slice_means

# If levels vary, or columns correlate, by less than this share of what chance gives, then someone
# has centred or rotated them.
FAR_BELOW_CHANCE = 0.1
# A slice's level counts if it has this share of the entries that most have.
_WELL_OBSERVED = 0.85
# Levels that vary less than this many times their noise sway no cluster.
ABOVE_NOISE = 4.0
# This share of the levels at either end may be a few far slices.
_TRIMMED = 0.03
# k groups leave 1/k² of a uniform variance, and more of any bell's. Steps leave this much of that,
# or as much if they are few, and as tight as the noise.
_TIGHT = 0.45


def fitted_levels(tensor: WholeTensor, modes: list[int], given: Parameters) -> dict[int, Floats]:
    """Least squares on the observed entries."""
    sums, counts = tensor.sums(), tensor.sums(0)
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
    for mode, own in fitted_levels(tensor, modes or list(range(tensor.ndim)), given).items():
        tensor = tensor.plus(along(-own, mode, tensor.ndim))
    return tensor


def _level_squares(tensor: WholeTensor) -> list[tuple[float, float]]:
    """Return for each mode the sum of squares between its slices' levels, and what chance gives."""
    counts, sums = tensor.sums(0), tensor.sums()
    total = max(counts[0].sum(), 1)
    mean = sums[0].sum() / total
    between = [
        float(own @ (each / np.maximum(own, 1) - mean) ** 2)
        for own, each in zip(counts, sums, strict=True)
    ]
    noise = max(float(tensor.sums(2)[0].sum()) - total * mean**2 - sum(between), 0) / total
    return [(own, noise * (n - 1)) for own, n in zip(between, tensor.shape, strict=True)]


def has_centred_mode(tensor: WholeTensor) -> bool:
    return any(between < FAR_BELOW_CHANCE * chance for between, chance in _level_squares(tensor))


def variable_likeness(tensor: WholeTensor) -> list[float]:
    """Variables' levels differ more than samples' do, unless someone has centred them."""
    energy = float(tensor.sums(2)[0].sum())
    return [
        (2 - between / chance) * energy if between < FAR_BELOW_CHANCE * chance else between
        for between, chance in _level_squares(tensor)
    ]


def inner(levels: Floats) -> Floats:
    """Return an even sample in order, without the outermost, which may be a few far slices."""
    cut = math.ceil(_TRIMMED * len(levels))
    kept = np.sort(levels)[cut : len(levels) - cut]
    return kept[evenly(len(kept), SAMPLED_SLICES // 2)]


def form_steps(ranked: Floats, noise: float) -> bool:
    """Say whether sorted levels lie in a few tight groups, by the best k-means of each size."""
    n, centred = len(ranked), ranked - ranked.mean()
    total, sums = centred @ centred, np.append(0, np.cumsum(centred))
    counts = range(2, min(FEWEST_MEASURED, n * 2 // 3) + 1)
    runs = best_runs(sums[:, None], np.arange(n + 1.0))
    for count, (explained, _) in zip(counts, runs, strict=False):
        within = total - explained
        is_noise = 2 * count <= FEWEST_MEASURED and within <= NOISE_MARGIN**2 * noise * (n - count)
        chance = (1 - count / n) ** 2  # few levels leave gaps
        if within * count**2 <= (1 if is_noise else _TIGHT * chance) * chance * total:
            return True
    return False


def has_continuum_of_levels(sample: Floats, mode: int) -> bool:
    """Say whether a mode's slices have levels well above their noise, which form no groups."""
    is_entry, left = ~np.isnan(sample), interactions(sample)
    squares, counts = left[is_entry] ** 2, unfold(is_entry, mode).sum(axis=1)
    # The level of a slice that lacks much is mostly that of the clusters that it has.
    is_seen = counts > 0.5 + _WELL_OBSERVED * np.quantile(counts - 1, 0.75).clip(0)
    if is_seen.sum() < FEWEST_MEASURED or sample.size <= FEWEST * len(counts):
        return False
    # A few far slices must not pass for noise, nor rounding for levels.
    variance = np.minimum(squares, 10 * np.quantile(squares, 0.9)).mean()
    if variance <= 1e-24 * np.mean(sample[is_entry] ** 2):
        return False
    for other in other_modes(mode, sample.ndim):
        sample = sample - slice_means(sample - slice_means(sample, mode), other)
    ranked = inner(slice_means(sample, mode).ravel()[is_seen])
    noise = variance * np.mean(1 / counts[is_seen])
    return bool(ranked.var() > ABOVE_NOISE * noise and not form_steps(ranked, noise))
