"""A level for each slice, as genes and raters have. One that forms groups is structure."""

import math

import numpy as np

from .._arrays import Floats, along, evenly, unfold
from .._tensors import WholeTensor
from .parameters import Parameters
from .sample import Sampler, interactions

# Backfitting, which only missing entries need.
_ROUNDS = 6
# Slices were centred if their levels vary less than this share of what chance gives.
_CENTRED = 0.1
_WELL_OBSERVED = 0.85
# Fewer slices cannot show a continuum, and the mean of fewer entries is one of few directions.
FEWEST_SLICES, _FEWEST_ENTRIES = 10, 4
# Levels that vary less than this many times their noise sway no cluster.
ABOVE_NOISE = 4.0
# Levels are no structure if similar slices leave this share of their variance unexplained, or
# this many times the variance of the strongest pattern.
_UNEXPLAINED, _DOMINANT = 0.5, 4.0
_NEIGHBOURS, _DIRECTIONS, _MOST_COMPARED, _COMPARED_ENTRIES = 3, 10, 256, 2**17
_MOST_STEPS, _MOST_LEVELS, _TRIMMED = 12, 128, 0.03
# k groups leave 1/k² of a uniform variance, and more of any bell's. Steps leave this much of that,
# or as much if they are as tight as the noise.
_TIGHT, _AS_NOISE, _FEW_STEPS = 0.45, 1.5, 5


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
    return given.by_mode("level", start, update, 1 if is_complete else _ROUNDS)


def without_levels(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    for mode, own in fitted_levels(tensor, modes or list(range(tensor.ndim)), given).items():
        tensor = tensor.plus(along(-own, mode, tensor.ndim))
    return tensor


def variable_likeness(tensor: WholeTensor) -> list[float]:
    """Variables' levels differ more than samples' do, unless someone has centred them."""
    found = []
    for counts, sums, squares in zip(*map(tensor.sums, range(3)), strict=True):
        means, total = sums / np.maximum(counts, 1), max(counts.sum(), 1)
        between = counts @ (means - sums.sum() / total) ** 2
        chance = (squares.sum() - means @ sums) / total * (len(counts) - 1)
        is_centred = between < _CENTRED * chance
        found.append(float((2 - between / chance) * squares.sum() if is_centred else between))
    return found


def inner(levels: Floats) -> Floats:
    """Return an even sample in order, without the outermost, which may be a few far slices."""
    cut = math.ceil(_TRIMMED * len(levels))
    kept = np.sort(levels)[cut : len(levels) - cut]
    return kept[evenly(len(kept), _MOST_LEVELS)]


def form_steps(ranked: Floats, noise: float, most: float = math.inf) -> bool:
    """Say whether sorted levels lie in a few tight groups, by the best k-means of each size."""
    n, centred = len(ranked), ranked - ranked.mean()
    sums, places, total = np.append(0, np.cumsum(centred)), np.arange(n + 1), centred @ centred
    lengths = places - places[:, None]
    gains = np.where(lengths > 0, (sums - sums[:, None]) ** 2 / np.maximum(lengths, 1), -np.inf)
    explained = gains[0]
    for count in range(2, int(min(_MOST_STEPS, n * 2 // 3, most)) + 1):
        explained = (explained[:, None] + gains).max(axis=0)
        within = total - explained[-1]
        is_noise = count <= _FEW_STEPS and within <= _AS_NOISE * noise * (n - count)
        chance = (1 - count / n) ** 2  # few levels leave gaps
        if within * count**2 <= (1 if is_noise else _TIGHT * chance) * chance * total:
            return True
    return False


def _are_apart_from_pattern(levels: Floats, pattern: Floats, noise: float) -> bool:
    """Predict each slice's level from its pattern: by regression, and by similar slices."""
    order = np.argsort(levels, kind="stable")[1:-1]
    order = order[evenly(len(order), _MOST_COMPARED)]
    levels, pattern = levels[order] - levels[order].mean(), pattern[order]
    (n, width), basis = pattern.shape, pattern[evenly(len(order), 2 * _DIRECTIONS)].T
    for _ in range(2):
        basis = np.linalg.qr(pattern.T @ (pattern @ basis))[0]
    vectors, values, _ = np.linalg.svd(pattern @ basis, full_matrices=False)
    rank = max(min(_DIRECTIONS, n // 5, width // 2), 1)
    vectors, points = vectors[:, :rank], (vectors * values)[:, :rank]
    distances = (points**2).sum(axis=1) - 2 * points @ points.T + np.diag(np.full(n, np.inf))
    near = np.argpartition(distances, _NEIGHBOURS)[:, :_NEIGHBOURS]
    unexplained = min(
        np.mean((levels[:, None] - levels[near]) ** 2) / 2,
        np.sum((levels - vectors @ (vectors.T @ levels)) ** 2) / (n - rank - 1),
    )
    needed = min(_UNEXPLAINED * levels.var(), _DOMINANT * values[0] ** 2 / pattern.size)
    return bool(unexplained > max(needed, ABOVE_NOISE * noise))


def nuisance_levels(
    tensor: WholeTensor, sample: Floats, sampler: Sampler, blank: Parameters
) -> list[int]:
    """Return the modes whose levels form a continuum that the slices' patterns do not share."""
    is_entry, counts, found = ~np.isnan(sample), tensor.sums(0), []
    squares = interactions(sample)[is_entry] ** 2
    # A few far slices must not pass for noise, nor rounding for levels.
    variance = np.minimum(squares, 10 * np.quantile(squares, 0.9)).mean()
    if variance <= 1e-24 * np.mean(sample[is_entry] ** 2):
        return []
    for mode, levels in fitted_levels(tensor, list(range(tensor.ndim)), blank).items():
        # The level of a slice that lacks much is mostly that of the clusters that it has.
        is_seen = counts[mode] > 0.5 + _WELL_OBSERVED * np.quantile(counts[mode] - 1, 0.75).clip(0)
        if is_seen.sum() < FEWEST_SLICES or tensor.size < _FEWEST_ENTRIES * len(levels):
            continue
        ranked, noise = inner(levels[is_seen]), variance * np.mean(1 / counts[mode][is_seen])
        if ranked.var() > ABOVE_NOISE * noise and not form_steps(ranked, noise):
            slices = sampler.slices(
                max(_COMPARED_ENTRIES, min(tensor.size / 8, 2**20)), {mode: _MOST_COMPARED}
            )
            slices[mode] = slices[mode][is_seen[slices[mode]]]
            if len(slices[mode]) < FEWEST_SLICES:
                continue
            rows = np.nan_to_num(unfold(interactions(tensor.part(slices)), mode))
            found += [mode] * _are_apart_from_pattern(levels[slices[mode]], rows, noise)
    return found
