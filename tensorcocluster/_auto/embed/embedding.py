"""Embed: a few coordinates for each slice, from the observed entries."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..._core.arrays import Floats, Integers, evenly
from ..._core.graph import Graph
from ..._core.low_rank import principal
from ..._core.neighbours import nearest
from ..._core.tensors import UnfoldableTensor, WholeTensor, unfoldable
from ..._core.tensors.sampling import even_sample
from ..._core.thin_tucker import ThinTucker
from ..._core.tucker import LEAST_RANK, Tucker
from ..normalize import Normalized
from ..normalize.far_slices import Weighing, weighed
from .completion import completed

# A direction with less of the tensor's norm is rounding.
_ROUNDING = 1e-9
# The tests of the noise run on a sample of this size, many times a fit.
_SAMPLE_SLICES, _SAMPLE_ENTRIES = 2000, 2**18
# Among so many slices, a direction is signal if it varies this much more than neighbours differ.
_SPACED_SLICES, _ABOVE_SPACING = 800, 1.6
# Neighbours are alike if they correlate this many deviations above chance.
_SMOOTH = 2.0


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
    weighing: Weighing
    """For all slices, seen or not."""
    gappy: UnfoldableTensor | None
    """The tensor before it was filled, if it has gaps."""

    @property
    def n(self) -> int:
        return len(self.seen)

    @property
    def width(self) -> int:
        return self.tucker.width(self.mode)

    @property
    def rank(self) -> int:
        return self.signal.shape[1]

    @property
    def is_thin(self) -> bool:
        """Whether the data are a `ThinTensor`, whose slices are known only by their projections."""
        return self.tucker.tensor.is_thin

    @cached_property
    def unexplained(self) -> Floats:
        """Each slice's sum of squares outside the signal's directions."""
        signal = self.coordinates[:, : self.rank]
        return np.maximum(self.energies - np.einsum("ij,ij->i", signal, signal), 0)

    @property
    def levels(self) -> Floats:
        """Each slice's coordinate along the constant slice."""
        tensor = self.tucker.seen_from(self.mode)
        return tensor.sums()[self.mode][self.seen] / math.sqrt(self.width)

    def padded(self, rows: Floats) -> Floats:
        """Put in a row of zeros for each slice that was not seen."""
        whole = np.zeros((self.tucker.shape[self.mode], rows.shape[1]))
        whole[self.seen] = rows
        return whole

    def components_given(self, bases: Sequence[Floats]) -> Floats:
        """Return the slices' principal components after reducing each other mode by its basis."""
        rows = self.tucker.project(self.mode, bases)[self.seen]
        vectors, values = principal(rows - rows.mean(axis=0))
        return vectors * values


@dataclass(frozen=True)
class TensorEmbedding:
    embeddings: dict[int, ModeEmbedding]
    """Longest mode first."""
    twins: Mapping[int, int]
    """For each mode that the data treat like one in `embeddings`, that one."""
    factors: list[Floats]
    """For each mode, by how much each far slice was turned down in all."""
    variable_likeness: list[float]


def _sample(tensor: WholeTensor, mode: int, ranked: Sequence[Integers]) -> tuple[Floats, Integers]:
    chosen = even_sample(ranked, _SAMPLE_ENTRIES, {mode: _SAMPLE_SLICES})
    return tensor.sample_rows(mode, chosen), chosen[mode]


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
    if not filled_ranks and not tucker.tensor.is_thin:
        rank = max(rank, _rank_by_spacing(coordinates))
    elif mode in filled_ranks:
        rank = min(max(filled_ranks[mode], LEAST_RANK), coordinates.shape[1])
    return coordinates, _deflated(coordinates[:, :rank], tucker.fitted_width(mode), tucker.noise)


def with_smooth_signal(embedding: ModeEmbedding, graph: Graph) -> ModeEmbedding:
    """Add the directions in which neighbours are alike. No spectrum shows many of those."""
    if not graph.n_edges:
        return embedding
    coordinates, some = embedding.coordinates, evenly(graph.n_edges, _SAMPLE_ENTRIES)
    a, b = coordinates[graph.heads[some]], coordinates[graph.tails[some]]
    noises, variances = _energies(a - b) / 2, (_energies(a) + _energies(b)) / 2
    is_smooth = variances - noises > _SMOOTH * variances / math.sqrt(min(len(some), embedding.n))
    if (rank := np.flatnonzero(is_smooth).max(initial=-1) + 1) <= embedding.rank:
        return embedding
    noise = min(embedding.tucker.noise, float(np.median(noises[:rank])) / len(some) + 1e-300)
    width = embedding.tucker.fitted_width(embedding.mode)
    return replace(embedding, signal=_deflated(coordinates[:, :rank], width, noise))


def embed(data: Normalized, modes: Sequence[int], twins: Mapping[int, int]) -> TensorEmbedding:
    """Embed the slices of `modes`, but for those that are another's twin."""
    tensor, order = data.tensor, data.order
    modes, counts = [mode for mode in reversed(order) if mode in modes], tensor.sums(0)
    has_gaps = tensor.has_gaps
    is_noisy = any(method == "winsorize" for method, _ in data.recipe.steps)
    tensor, weighings = weighed(tensor, data.sampler, order[::-1], is_noisy)
    influence = [own.influence for own in weighings]
    factors: list[Floats] = [own.factors * own.influence for own in weighings]
    ranked, embeddings = data.sampler.ranked, {}
    filled_ranks: dict[int, int] = {}
    approximation = ThinTucker if tensor.is_thin else Tucker
    tucker = None if has_gaps else approximation(tensor.centred(), order, influence)
    for mode in (mode for mode in modes if mode not in twins):
        is_shared = True
        if tucker is None:
            filled, rank, is_scattered = completed(unfoldable(tensor), mode, ranked[tensor.longest])
            tucker = Tucker(filled.centred(), order, influence)
            # One fill serves both modes of a matrix. A tensor's gaps may span a whole fibre.
            is_shared = is_scattered or tensor.ndim == 2
            filled_ranks |= dict.fromkeys(order if tensor.ndim == 2 else [mode], rank)
        seen = np.flatnonzero(counts[mode] > 0.5)
        coordinates, signal = _coordinates(tucker, mode, seen, filled_ranks)
        energies = tucker.energies(mode, coordinates[:, : signal.shape[1]])
        share = counts[mode].sum() / (len(seen) * tucker.size / len(energies)) if has_gaps else 1
        sample, sampled = _sample(tensor, mode, ranked)
        embeddings[mode] = ModeEmbedding(
            mode, seen, coordinates, signal, energies[seen], tucker, float(share), sample,
            np.searchsorted(seen, sampled), weighings[mode],
            unfoldable(tensor) if has_gaps else None,
        )  # fmt: skip
        tucker = tucker if is_shared else None
    for embedding in embeddings.values():
        embedding.tucker.drop_spare_vectors()
    return TensorEmbedding(embeddings, twins, factors, data.variable_likeness)
