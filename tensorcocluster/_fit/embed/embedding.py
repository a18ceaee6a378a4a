"""Embed: a few coordinates for each slice, from the observed entries."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..._arrays import Floats, Integers, evenly, unfold
from ..._input.data import Data
from ..._tensors import WholeTensor
from ..._weights.cleaning import SHORTEST_TRIMMED_MODE
from ..._weights.neighbours import nearest
from ..._weights.tucker import LEAST_RANK, Tucker
from .completion import completed
from .standard import are_symmetric, standard_tensor

# A slice is drawn in beyond this many times the distance of the 95th percentile of its mode.
_FAR = 4.0
_ROUNDING = 1e-9
_SAMPLE_SLICES, _SAMPLE_ENTRIES = 2000, 2**18
_SPACED_SLICES, _ABOVE_SPACING = 800, 1.6


@dataclass(frozen=True, eq=False)
class ModeEmbedding:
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
    sample: Floats
    """An even sample of the unfolding, with NaN for a missing entry."""
    sampled: Integers
    """The sample's rows, in increasing order."""

    @property
    def n(self) -> int:
        return len(self.seen)

    @property
    def width(self) -> int:
        return self.tucker.size // self.tucker.shape[self.mode]

    @property
    def rank(self) -> int:
        return self.signal.shape[1]

    @cached_property
    def unexplained(self) -> Floats:
        """Each slice's sum of squares outside the signal's directions."""
        signal = self.coordinates[:, : self.rank]
        return np.maximum(self.energies - np.einsum("ij,ij->i", signal, signal), 0)

    def padded(self, rows: Floats) -> Floats:
        """Put in a row of zeros for each slice that was not seen."""
        whole = np.zeros((self.tucker.shape[self.mode], rows.shape[1]))
        whole[self.seen] = rows
        return whole


@dataclass(frozen=True)
class TensorEmbedding:
    embeddings: dict[int, ModeEmbedding]
    """Longest mode first."""
    twins: dict[int, int]
    """For each mode that the data treat like one in `embeddings`, that one."""
    factors: list[Floats]
    """For each mode, by how much each far slice was turned down in all."""


def far_reach(lengths: Floats) -> float:
    return _FAR * float(np.quantile(lengths, 0.95, method="lower"))


def shortened(excess: Floats) -> Floats:
    """Return the distance that a slice keeps, both in multiples of `far_reach`."""
    return 1 + np.log1p(np.log(excess))


def _drawn_in(tensor: WholeTensor, mode: int, counts: Floats) -> tuple[WholeTensor, Floats, Floats]:
    """Shorten the distance of far slices, smoothly, so that it opens no gap.

    Also return the factor on each, and the further one that would bring it level with the others.
    """
    weights = np.ones(tensor.shape[mode])
    if len(weights) < SHORTEST_TRIMMED_MODE:
        return tensor, weights, weights
    excess = weights
    for _ in range(2):  # the second centre is free of the far slices that the first one found
        weights = (excess == 1).astype(np.float64)
        squares = tensor.deviations(mode, weights) / np.maximum(counts, 1)
        reach = far_reach(np.sqrt(squares))
        if reach <= 1e-15 or squares.max() <= reach**2:
            return tensor, np.ones(len(weights)), np.ones(len(weights))
        excess = np.maximum(np.sqrt(squares) / reach, 1)
    kept = shortened(excess)
    drawn = tensor.drawn_in(mode, weights, kept / excess)
    return drawn, kept / excess, np.where(excess > 1, 1 / (_FAR * kept), 1.0)


def _twins(
    data: Data, tensor: WholeTensor, modes: Sequence[int], may_pair: Callable[[int, int], bool]
) -> dict[int, int]:
    twins: dict[int, int] = {}
    for a, b in itertools.combinations(modes, 2):
        is_free = data.shape[a] == data.shape[b] and may_pair(a, b) and not {a, b} & set(twins)
        if is_free and are_symmetric(data, tensor, a, b):
            twins[b] = a
    return twins


def _ranked(tensor: WholeTensor, counts: Sequence[Floats]) -> list[Integers]:
    """Order each mode's observed slices by their data alone."""
    # Plain sums tie in discrete data, so weigh each entry by the sums of its slices.
    factors = [2 + np.tanh(sums / (sums.std() + 1e-9)) for sums in tensor.sums()]
    orders = map(np.argsort, tensor.sums(1, factors))
    return [order[count[order] > 0.5] for order, count in zip(orders, counts, strict=True)]


def _sample(tensor: WholeTensor, mode: int, ranked: Sequence[Integers]) -> tuple[Floats, Integers]:
    """Take slices evenly from each mode's ranking, and so whatever their order."""
    counts = {mode: min(len(ranked[mode]), _SAMPLE_SLICES)}
    others = sorted(set(range(tensor.ndim)) - {mode}, key=lambda other: len(ranked[other]))
    for done, other in enumerate(others):
        room = (_SAMPLE_ENTRIES / math.prod(counts.values())) ** (1 / (len(others) - done))
        counts[other] = min(len(ranked[other]), math.ceil(room))
    chosen = [np.sort(each[evenly(len(each), counts[j])]) for j, each in enumerate(ranked)]
    return unfold(tensor.part(chosen), mode), chosen[mode]


def _energies(coordinates: Floats) -> Floats:
    return np.einsum("ij,ij->j", coordinates, coordinates)


def _rank_by_spacing(coordinates: Floats) -> int:
    """Count the directions that spread further than the gaps between neighbours would explain.

    A spectrum cannot tell the noise where clusters fill most directions. Neighbours can.
    """
    order = np.argsort(np.einsum("ij,ij->i", coordinates, coordinates))
    points = coordinates[order[evenly(len(order), _SPACED_SLICES)]]
    (n, d), variances = points.shape, _energies(coordinates) / len(coordinates)
    if n < 3 * d:
        return 0
    gaps = ((points - points[nearest(points, 1)[:, 0]]) ** 2).sum(axis=1)
    noise = np.median(gaps) / (2 * chdtri(d, 1 - math.log(2) / n))
    return int(np.sum(variances > _ABOVE_SPACING * noise))


def above_rounding(coordinates: Floats, tucker: Tucker) -> Floats:
    """Where all slices are equal their coordinates are rounding, which would pass for clusters."""
    is_real = _energies(coordinates) > _ROUNDING**2 * tucker.energy
    return coordinates if is_real.all() else coordinates * is_real


def _deflated(coordinates: Floats, width: float, noise: float) -> Floats:
    """Undo the inflation of noise along directions that were fitted to it.

    A signal of energy t, in units of the noise, shows as (t + n)(t + p)/t in an n × p matrix, and
    the noise in its scores is (t + p)/t times too large (Benaych-Georges and Nadakuditi, 2012).
    """
    n = len(coordinates)
    excess = np.maximum(_energies(coordinates) / noise - n - width, 2 * math.sqrt(n * width))
    signal = excess * (1 + np.sqrt(np.maximum(1 - 4 * n * width / excess / excess, 0))) / 2
    return coordinates * (signal / (signal + width))


def _coordinates(
    tucker: Tucker, mode: int, seen: Integers, filled_ranks: Mapping[int, int]
) -> tuple[Floats, Floats]:
    """Return the coordinates and the signal. A fill knows the rank of its own unfolding."""
    coordinates, rank = tucker.coordinates(mode)
    if len(seen) < len(coordinates):
        coordinates = coordinates[seen] - coordinates[seen].mean(axis=0)
    coordinates = above_rounding(coordinates, tucker)
    if not filled_ranks:
        rank = max(rank, _rank_by_spacing(coordinates))
    elif mode in filled_ranks:
        rank = min(max(filled_ranks[mode], LEAST_RANK), coordinates.shape[1])
    return coordinates, _deflated(coordinates[:, :rank], tucker.fitted_width(mode), tucker.noise)


def embed(
    data: Data, modes: Sequence[int], may_pair: Callable[[int, int], bool]
) -> TensorEmbedding:
    """Embed the slices of `modes`. Only modes that `may_pair` can be twins."""
    tensor, order = standard_tensor(data)
    modes, counts = [mode for mode in reversed(order) if mode in modes], tensor.sums(0)
    twins = _twins(data, tensor, modes, may_pair)
    influence: list[Floats] = [np.ones(n) for n in data.shape]
    factors = list(influence)
    for mode in reversed(order):
        tensor, drawn, influence[mode] = _drawn_in(tensor, mode, counts[mode])
        factors[mode] = drawn * influence[mode]
    ranked, embeddings = _ranked(tensor, counts), {}
    filled_ranks: dict[int, int] = {}
    tucker = None if data.units.n_missing else Tucker(tensor.centred(), order, influence)
    for mode in (mode for mode in modes if mode not in twins):
        is_shared = True
        if tucker is None:
            filled, rank, is_scattered = completed(tensor, mode, ranked[tensor.longest])
            tucker = Tucker(filled.centred(), order, influence)
            # One fill serves both modes of a matrix. A tensor's gaps may span a whole fibre.
            is_shared = is_scattered or tensor.ndim == 2
            filled_ranks |= dict.fromkeys(order if tensor.ndim == 2 else [mode], rank)
        seen = np.flatnonzero(counts[mode] > 0.5)
        coordinates, signal = _coordinates(tucker, mode, seen, filled_ranks)
        energies = tucker.seen_from(mode).deviations(mode, np.ones(tensor.shape[mode]))
        share = counts[mode].sum() / (len(seen) * tucker.size / tensor.shape[mode])
        sample, sampled = _sample(tensor, mode, ranked)
        embeddings[mode] = ModeEmbedding(
            mode, seen, coordinates, signal, energies[seen], tucker, float(share), sample,
            np.searchsorted(seen, sampled),
        )  # fmt: skip
        tucker = tucker if is_shared else None
    for embedding in embeddings.values():
        embedding.tucker.drop_spare_vectors()
    return TensorEmbedding(embeddings, twins, factors)
