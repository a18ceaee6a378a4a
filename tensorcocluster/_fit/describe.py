"""Describe: a few coordinates for each slice, from the observed entries."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._arrays import (
    Array,
    Floats,
    Integers,
    all_to_host,
    computable,
    evenly,
    mode_product,
    namespace,
    settled,
    take,
    to_host,
    unfold,
)
from .._input.data import Data
from .._weights.cleaning import SHORTEST_TRIMMED_MODE, require_room_to_clean, slice_sums, spread
from .._weights.neighbours import nearest
from .._weights.tucker import LEAST_RANK, Tucker, shortest_first
from .completion import completed

# A slice is drawn in beyond this many times the distance of the 95th percentile of its mode.
_FAR = 4.0
_ROUNDING = 1e-9
_EXCERPT_SLICES, _EXCERPT_ENTRIES = 2000, 2**18
_SPACED_SLICES, _ABOVE_SPACING = 800, 1.6


@dataclass(frozen=True, eq=False)
class Profile:
    """One mode's slices. Arrays have a row for each of the `seen` ones, which hold an entry."""

    mode: int
    seen: Integers
    coordinates: Floats
    """Principal components, of which the first few stand out from the noise."""
    signal: Floats
    """Those, scaled so that the noise in each is as large as in an entry."""
    energies: Floats
    """The squared distance of each whole slice from the mean slice."""
    tucker: Tucker
    """Of the tensor as this mode fills it."""
    observed_share: float
    excerpt: Floats
    """An even sample of the unfolding, with NaN for a missing entry."""
    excerpted: Integers
    """The excerpt's rows, in increasing order."""

    @property
    def n(self) -> int:
        return len(self.seen)

    @property
    def width(self) -> int:
        return self.tucker.size // self.tucker.shape[self.mode]

    @property
    def rank(self) -> int:
        return self.signal.shape[1]

    @property
    def unexplained(self) -> Floats:
        """Each slice's sum of squares outside the signal's directions."""
        return np.maximum(self.energies - (self.coordinates[:, : self.rank] ** 2).sum(axis=1), 0)

    def summed(self, factors: Floats) -> Floats:
        """Return the sum of the whole slices, flat, for each row of factors."""
        padded = np.zeros((len(factors), self.tucker.shape[self.mode]))
        padded[:, self.seen] = factors
        sums = mode_product(self.tucker.seen_from(self.mode), padded, self.mode)
        return unfold(to_host(sums), self.mode)


@dataclass(frozen=True)
class Description:
    profiles: dict[int, Profile]
    """Longest mode first."""
    twins: dict[int, int]
    """For each mode that the data treat like one in `profiles`, that one."""


def _squared_distances(tensor: Array, mode: int, weights: Floats) -> tuple[Array, Array, Floats]:
    """Return the weighted mean slice, the deviations from it, and each slice's mean square."""
    xp, row = namespace(tensor), weights[None]
    is_missing = xp.isnan(tensor)
    observed = xp.astype(~is_missing, tensor.dtype)
    totals = mode_product(xp.where(is_missing, 0.0, tensor), row, mode)
    centre = totals / xp.maximum(mode_product(observed, row, mode), 1e-300)
    deviations = xp.where(is_missing, 0.0, tensor - centre)
    squares, counts = all_to_host(slice_sums(deviations**2, mode), slice_sums(observed, mode))
    return centre, deviations, squares / np.maximum(counts, 1)


def _drawn_in(tensor: Array, mode: int) -> tuple[Array, Floats]:
    """Shorten the distance of far slices, smoothly, so that it opens no gap.

    Also return the factor that would bring each one level with the others.
    """
    weights = np.ones(tensor.shape[mode])
    if len(weights) < SHORTEST_TRIMMED_MODE:
        return tensor, weights
    for _ in range(2):  # the second centre is free of the far slices that the first one found
        centre, _, squares = _squared_distances(tensor, mode, weights)
        reach = _FAR * math.sqrt(np.quantile(squares, 0.95, method="lower"))
        if reach <= 1e-15 or squares.max() <= reach**2:
            return tensor, np.ones(len(weights))
        excess = np.maximum(np.sqrt(squares) / reach, 1)
        weights = (excess == 1).astype(np.float64)
    kept = 1 + np.log1p(np.log(excess))
    drawn = centre + (tensor - centre) * spread(kept / excess, mode, tensor)
    return settled(drawn), np.where(excess > 1, 1 / (_FAR * kept), 1.0)


def _twins(
    tensor: Array, modes: Sequence[int], may_pair: Callable[[int, int], bool]
) -> dict[int, int]:
    xp = namespace(tensor)
    twins: dict[int, int] = {}
    for a, b in itertools.combinations(modes, 2):
        if tensor.shape[a] == tensor.shape[b] and may_pair(a, b) and not {a, b} & set(twins):
            # A corner settles it for nearly all data.
            for part in (tensor[(slice(8),) * tensor.ndim], tensor):
                swapped = xp.swapaxes(part, a, b)
                is_equal = (xp.abs(part - swapped) <= 1e-6) | (xp.isnan(part) & xp.isnan(swapped))
                if not bool(xp.all(is_equal)):
                    break
            else:
                twins[b] = a
    return twins


def _ranked(tensor: Array) -> tuple[list[Integers], list[Floats]]:
    """Order each mode's observed slices by their data alone. Also count their observed entries."""
    xp, modes = namespace(tensor), range(tensor.ndim)
    observed = ~xp.isnan(tensor)
    weighted = xp.where(observed, tensor, 0.0)
    counts = all_to_host(*(slice_sums(observed, mode) * 1.0 for mode in modes))
    # Plain sums tie in discrete data, so weigh each entry by the sums of its slices.
    for mode, sums in enumerate(all_to_host(*(slice_sums(weighted, mode) for mode in modes))):
        weighted = weighted * spread(2 + np.tanh(sums / (sums.std() + 1e-9)), mode, tensor)
    orders = map(np.argsort, all_to_host(*(slice_sums(weighted, mode) for mode in modes)))
    return [order[count[order] > 0] for order, count in zip(orders, counts, strict=True)], counts


def _excerpt(tensor: Array, mode: int, ranked: Sequence[Integers]) -> tuple[Floats, Integers]:
    """Take slices evenly from each mode's ranking, and so whatever their order."""
    counts = {mode: min(len(ranked[mode]), _EXCERPT_SLICES)}
    others = sorted(set(range(tensor.ndim)) - {mode}, key=lambda other: len(ranked[other]))
    for done, other in enumerate(others):
        room = (_EXCERPT_ENTRIES / math.prod(counts.values())) ** (1 / (len(others) - done))
        counts[other] = min(len(ranked[other]), math.ceil(room))
    chosen = {j: np.sort(ranked[j][evenly(len(ranked[j]), count)]) for j, count in counts.items()}
    for j in sorted(chosen, key=lambda j: counts[j] / tensor.shape[j]):
        tensor = take(tensor, chosen[j], j)
    return unfold(to_host(tensor), mode), chosen[mode]


def _rank_by_spacing(coordinates: Floats) -> int:
    """Count the directions that spread further than the gaps between neighbours would explain.

    A spectrum cannot tell the noise where clusters fill most directions. Neighbours can.
    """
    order = np.argsort((coordinates**2).sum(axis=1))
    points = coordinates[order[evenly(len(order), _SPACED_SLICES)]]
    (n, d), variances = points.shape, coordinates.var(axis=0)
    if n < 3 * d:
        return 0
    gaps = ((points - points[nearest(points, 1)[:, 0]]) ** 2).sum(axis=1)
    noise = np.median(gaps) / (2 * chdtri(d, 1 - math.log(2) / n))
    return int(np.sum(variances > _ABOVE_SPACING * noise))


def above_rounding(coordinates: Floats, tucker: Tucker) -> Floats:
    """Where all slices are equal their coordinates are rounding, which would pass for clusters."""
    return coordinates * ((coordinates**2).sum(axis=0) > _ROUNDING**2 * tucker.energy)


def _deflated(coordinates: Floats, width: float, noise: float) -> Floats:
    """Undo the inflation of noise along directions that were fitted to it.

    A signal of energy t, in units of the noise, shows as (t + n)(t + p)/t in an n × p matrix, and
    the noise in its scores is (t + p)/t times too large (Benaych-Georges and Nadakuditi, 2012).
    """
    n = len(coordinates)
    excess = np.maximum((coordinates**2).sum(axis=0) / noise - n - width, 2 * math.sqrt(n * width))
    signal = excess * (1 + np.sqrt(np.maximum(1 - 4 * n * width / excess / excess, 0))) / 2
    return coordinates * (signal / (signal + width))


def describe(data: Data, modes: Sequence[int], may_pair: Callable[[int, int], bool]) -> Description:
    """Describe the slices of `modes`. Only modes that `may_pair` can be twins."""
    require_room_to_clean(data.values, "Pass fewer slices, or a Dask array with a cluster.")
    values = computable(data.values)
    xp, tensor = namespace(values), settled(data.units.standardise(values))
    order = shortest_first(tensor)
    modes = [mode for mode in reversed(order) if mode in modes]
    twins = _twins(tensor, modes, may_pair)
    influence = [np.ones(n) for n in tensor.shape]
    for mode in reversed(order):
        tensor, influence[mode] = _drawn_in(tensor, mode)
    ranked, counts = _ranked(tensor)
    profiles, tucker, known_rank = {}, None, None
    for mode in (mode for mode in modes if mode not in twins):
        # One fill serves both modes of a matrix. A tensor's gaps may span a whole fibre.
        if tucker is None or (data.units.n_missing and tensor.ndim > 2):
            filled, known_rank = completed(tensor, mode) if data.units.n_missing else (tensor, None)
            tucker = Tucker(settled(filled - xp.mean(filled)), order, influence)
        seen, (coordinates, rank) = np.sort(ranked[mode]), tucker.coordinates(mode)
        coordinates = above_rounding(coordinates[seen] - coordinates[seen].mean(axis=0), tucker)
        if known_rank is None:
            rank = max(rank, _rank_by_spacing(coordinates))
        else:
            rank = min(max(known_rank, LEAST_RANK), coordinates.shape[1])
        signal = _deflated(coordinates[:, :rank], tucker.fitted_width(mode), tucker.noise)
        whole = tucker.seen_from(mode)
        energies = to_host(slice_sums((whole - xp.mean(whole, mode, keepdims=True)) ** 2, mode))
        share = counts[mode].sum() / (len(seen) * tucker.size / tensor.shape[mode])
        excerpt, excerpted = _excerpt(tensor, mode, ranked)
        profiles[mode] = Profile(
            mode, seen, coordinates, signal, energies[seen], tucker, float(share), excerpt,
            np.searchsorted(seen, excerpted),
        )  # fmt: skip
    return Description(profiles, twins)
