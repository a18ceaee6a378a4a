"""A few principal coordinates for each slice, computed from the observed entries."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType

import numpy as np
from scipy.special import chdtrc, chdtri

from ..._core.arrays import Array, Floats, Integers, evenly, unfold
from ..._core.clustering.centres import cluster_means
from ..._core.clustering.sizes import LEVEL
from ..._core.graph import Graph
from ..._core.low_rank import MOST_RANK, principal
from ..._core.neighbours import nearest
from ..._core.partition import n_groups
from ..._core.tensors import UnfoldableTensor, unfoldable
from ..._core.tensors.sampling import even_sample
from ..._core.thin_tucker import ThinTucker
from ..._core.tucker import LEAST_RANK, Tucker
from ..normalize import Normalized, dense_part
from .completion import completed
from .discrete import blurred, centred, single_moves, steps_between_values
from .weighing import Weighing, weighed

# A direction with less than this share of the tensor's norm is only rounding error.
_ROUNDING = 1e-9
# The tests of the noise run many times in a fit, so they use a sample of at most this many slices.
_SAMPLE_SLICES = 2000
# About how many entries that sample has. It is also the most edges in a test of smoothness.
_SAMPLE_ENTRIES = 2**18
# The distances between nearest neighbours are measured among this many slices.
_SPACING_SLICES = 800
# A direction is signal if its variance is this many times the noise that those distances imply.
_ABOVE_SPACING = 1.6
# A direction is smooth on a graph if neighbours correlate this many standard errors above zero.
_SMOOTH_DEVIATIONS = 2.0
# Once clusters are seen to differ outside the signal, a direction joins it at this milder level.
_FURTHER_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class ModeEmbedding:
    """The coordinates of one mode's slices.

    Unless a field says otherwise, its array has one row for each slice in `seen`.
    """

    mode: int
    seen: Integers
    coordinates: Floats
    """The principal components. The first `rank` of them stand out from the noise."""
    signal: Floats
    """The first `rank` components, scaled so that each is as noisy as a single entry."""
    energies: Floats
    """The squared distance of each whole slice from the mean slice."""
    tucker: Tucker
    """The approximation behind the coordinates. Gaps were filled before it was fitted."""
    observed_share: float
    """The share of the seen slices' entries that are observed."""
    sample: Floats
    """An even sample of the unfolding, with NaN for a missing entry."""
    raw_sample: Callable[[], Floats]
    """Returns the same entries as they were before normalising."""
    sampled: Integers
    """The position in `seen` of each row of `sample`, in increasing order."""
    weighing: Weighing
    gappy: UnfoldableTensor | None
    is_in_components: bool

    @property
    def n(self) -> int:
        return len(self.seen)

    @property
    def width(self) -> int:
        """The number of entries in a slice, or its equivalent for a thin tensor."""
        return self.tucker.width(self.mode)

    @property
    def rank(self) -> int:
        return self.signal.shape[1]

    @property
    def is_thin(self) -> bool:
        return self.tucker.tensor.is_thin

    @cached_property
    def unexplained(self) -> Floats:
        """Each slice's sum of squares outside the signal's directions."""
        signal = self.coordinates[:, : self.rank]
        return np.maximum(self.energies - np.einsum("ij,ij->i", signal, signal), 0)

    @cached_property
    def steps(self) -> Floats:
        """For each entry of `sample`, the step to the values beside it if it is discrete, or 0."""
        if not self.sample.size:
            return np.zeros(self.sample.shape)
        return steps_between_values(self.raw_sample(), self.sample)

    @property
    def _may_be_blurred(self) -> bool:
        """Whether the slices are narrow, or are wholly sampled and sparse.

        A sparse slice has few entries that are above the least value of their column.

        A coordinate that sums many entries has no gaps to fill, and a partial sample of wide slices
        may be too small to show their clusters. Blurring either would lose faint clusters.
        """
        if self.width <= MOST_RANK:
            return True
        if self.sample.size < self.n * self.tucker.size // self.tucker.shape[self.mode]:
            return False
        raw = self.raw_sample()
        return bool(np.median(np.sum(raw > np.fmin.reduce(raw), axis=1)) <= MOST_RANK)

    @cached_property
    def blurred(self) -> Floats:
        """The sampled slices' principal components, without the gaps that discrete values make."""
        if not self._may_be_blurred or (self.observed_share == 1 and not self.steps.any()):
            return self.coordinates[self.sampled]
        return np.multiply(*principal(blurred(self.sample, self.steps)))

    def single_moves(self, coordinates: Floats) -> Floats:
        """Return how single steps move some uncorrelated, centred coordinates of the slices."""
        rows = coordinates[self.sampled] - coordinates[self.sampled].mean(axis=0)
        if not self.steps.any():
            return rows[:0]
        directions = centred(self.sample).T @ rows / (_column_squares(rows) + 1e-300)
        return single_moves(self.raw_sample(), self.steps, directions, rows)

    @property
    def levels(self) -> Floats:
        """Each slice's coordinate along the constant slice, which is its mean times √width."""
        tensor = self.tucker.with_others_scaled(self.mode)
        return tensor.sums()[self.mode][self.seen] / math.sqrt(self.width)

    def padded(self, rows: Floats) -> Floats:
        """Return `rows` with a row of zeros inserted for each slice that is not in `seen`."""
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
    """By mode, the longest first. A mode that is a key of `twins` has none."""
    twins: Mapping[int, int]
    """Maps a mode to the mode in `embeddings` that it can be swapped with; see `find_twins`."""
    factors: list[Floats]
    """For each mode, each slice's total factor: `Weighing.factors` times `Weighing.influence`."""
    variable_likeness: list[float]


def _raw_sample(values: Array, mode: int, slices: list[Integers]) -> Floats:
    return unfold(dense_part(values, slices), mode)


def _column_squares(coordinates: Floats) -> Floats:
    return np.einsum("ij,ij->j", coordinates, coordinates)


def _rank_by_spacing(coordinates: Floats) -> int:
    """Return how many directions vary more than the noise, judged by nearest neighbours.

    Where clusters spread over most directions, the singular values cannot show how large the noise
    is. Nearest neighbours lie in one cluster, so the distance between them still shows it. With too
    few slices for that, return 0.
    """
    order = np.argsort(np.einsum("ij,ij->i", coordinates, coordinates))
    points = coordinates[order[evenly(len(order), _SPACING_SLICES)]]
    n, d = points.shape
    variances = _column_squares(coordinates) / len(coordinates)
    if n < 3 * d:
        return 0
    neighbour_squares = ((points - points[nearest(points, 1)[:, 0]]) ** 2).sum(axis=1)
    # The squared distance between two noisy copies is 2σ²χ²(d). The least of n such distances has
    # its median near the quantile (ln 2)/n.
    noise = np.median(neighbour_squares) / (2 * chdtri(d, 1 - math.log(2) / n))
    return int(np.sum(variances > _ABOVE_SPACING * noise))


def above_rounding(coordinates: Floats, tucker: Tucker) -> Floats:
    """Return the coordinates with zeros in each column that is only rounding error.

    If all slices are equal, their coordinates are rounding error, which could pass for clusters.
    """
    is_real = _column_squares(coordinates) > _ROUNDING**2 * tucker.energy
    return coordinates if is_real.all() else coordinates * is_real


def _deflated(coordinates: Floats, width: float, noise: float) -> Floats:
    """Return principal components, shrunk so that the noise in each is that of one entry.

    A principal direction is partly fitted to the noise, which inflates the noise along it. In an n
    × p matrix, a signal with the sum of squares t, in units of the noise variance, shows as (t +
    n)(t + p)/t. The noise in its scores is (t + p)/t times too large (Benaych-Georges and
    Nadakuditi, 2012). Here p is `width`, and the first formula is solved for t.
    """
    n = len(coordinates)
    excess = np.maximum(_column_squares(coordinates) / noise - n - width, 2 * math.sqrt(n * width))
    signal = excess * (1 + np.sqrt(np.maximum(1 - 4 * n * width / excess / excess, 0))) / 2
    return coordinates * (signal / (signal + width))


def _coordinates(
    tucker: Tucker, mode: int, seen: Integers, filled_ranks: Mapping[int, int]
) -> tuple[Floats, Floats]:
    """Return `ModeEmbedding.coordinates` and `ModeEmbedding.signal`.

    `filled_ranks` has the rank of the fit that filled the gaps, for each mode whose unfolding was
    fitted. That rank is preferred, because it was measured on the observed entries alone.
    """
    coordinates, rank = tucker.coordinates(mode)
    if len(seen) < len(coordinates):
        coordinates = coordinates[seen] - coordinates[seen].mean(axis=0)
    coordinates = above_rounding(coordinates, tucker)
    if mode in filled_ranks:
        rank = min(max(filled_ranks[mode], LEAST_RANK), coordinates.shape[1])
    # A fill of higher rank draws the slices together, so their spacing no longer shows the noise.
    if not (any(filled_ranks.values()) or tucker.tensor.is_thin):
        rank = max(rank, _rank_by_spacing(coordinates))
    return coordinates, _deflated(coordinates[:, :rank], tucker.fitted_width(mode), tucker.noise)


def with_smooth_signal(embedding: ModeEmbedding, graph: Graph) -> ModeEmbedding:
    """Return the embedding with its signal extended to the last direction that is smooth.

    A direction is smooth if neighbours in `graph` have similar coordinates along it. Many such
    directions are too weak to stand out by their singular values.
    """
    if not graph.n_edges:
        return embedding
    coordinates = embedding.coordinates
    edges = evenly(graph.n_edges, _SAMPLE_ENTRIES)
    at_heads, at_tails = coordinates[graph.heads[edges]], coordinates[graph.tails[edges]]
    noises = _column_squares(at_heads - at_tails) / 2
    variances = (_column_squares(at_heads) + _column_squares(at_tails)) / 2
    is_smooth = variances - noises > _SMOOTH_DEVIATIONS * variances / math.sqrt(
        min(len(edges), embedding.n)
    )
    if (rank := np.flatnonzero(is_smooth).max(initial=-1) + 1) <= embedding.rank:
        return embedding
    noise = min(embedding.tucker.noise, float(np.median(noises[:rank])) / len(edges) + 1e-300)
    width = embedding.tucker.fitted_width(embedding.mode)
    return replace(embedding, signal=_deflated(coordinates[:, :rank], width, noise))


def with_signal_between(embedding: ModeEmbedding, labels: Integers) -> ModeEmbedding:
    """Return the embedding with its signal extended to the directions in which clusters differ.

    The means of k clusters span up to k − 1 directions. Where those are many, they also inflate the
    estimate of the noise, and the weaker ones sink below its edge. The labels came from the signal
    alone, so a χ² test of their differences in each further direction is valid.
    """
    n, count = embedding.n, n_groups(labels)
    coordinates = np.ascontiguousarray(embedding.coordinates[:, : embedding.rank + count - 1])
    squares = _column_squares(coordinates)
    between = np.bincount(labels) @ cluster_means(coordinates, labels) ** 2
    chances = chdtrc(max(count - 1, 1), n * between / (squares + 1e-300))
    if chances[embedding.rank :].min(initial=1) >= LEVEL:
        return embedding
    rank = np.flatnonzero(chances < _FURTHER_LEVEL)[-1] + 1
    noise = embedding.tucker.noise
    outside = embedding.energies.sum() - squares[:rank].sum()
    if (freedom := (n - 1 - rank) * (embedding.width - rank)) > 0 < outside:
        noise = min(noise, outside / freedom)
    width = embedding.tucker.fitted_width(embedding.mode)
    return replace(embedding, signal=_deflated(coordinates[:, :rank], width, noise))


def embed(
    data: Normalized, modes: Sequence[int], twins: Mapping[int, int] = MappingProxyType({})
) -> TensorEmbedding:
    """Return the embeddings of `modes`, leaving out each mode that is a key of `twins`.

    Far slices are rescaled first, then any gaps are filled, and a Tucker approximation gives the
    coordinates. Complete data need only one approximation for all modes.
    """
    tensor, order = data.tensor, data.order
    modes = [mode for mode in reversed(order) if mode in modes]
    counts = tensor.sums(0)
    has_gaps = tensor.has_gaps
    is_noisy = any(method == "winsorize" for method, _ in data.recipe.steps)
    tensor, weighings = weighed(tensor, data.sampler, order[::-1], is_noisy)
    influence = [weighing.influence for weighing in weighings]
    factors: list[Floats] = [weighing.factors * weighing.influence for weighing in weighings]
    ranked = data.sampler.ranked
    embeddings = {}
    filled_ranks: dict[int, int] = {}
    approximation = ThinTucker if tensor.is_thin else Tucker
    tucker = None if has_gaps else approximation(tensor.centred(), order, influence)
    for mode in (mode for mode in modes if mode not in twins):
        serves_next_mode = True
        if tucker is None:
            filled, rank, is_scattered = completed(unfoldable(tensor), mode, ranked[tensor.longest])
            tucker = Tucker(filled.centred(), order, influence)
            # Keep this fill for the next mode if X is a matrix, or if the gaps have no pattern.
            # Otherwise they may cover whole fibres, so each mode fits its own unfolding.
            serves_next_mode = is_scattered or tensor.ndim == 2
            filled_ranks |= dict.fromkeys(order if tensor.ndim == 2 else [mode], rank)
        seen = np.flatnonzero(counts[mode] > 0.5)
        coordinates, signal = _coordinates(tucker, mode, seen, filled_ranks)
        energies = tucker.energies(mode, coordinates[:, : signal.shape[1]])
        observed_share = (
            counts[mode].sum() / (len(seen) * tucker.size / len(energies)) if has_gaps else 1
        )
        chosen = even_sample(ranked, _SAMPLE_ENTRIES, {mode: _SAMPLE_SLICES})
        embeddings[mode] = ModeEmbedding(
            mode=mode,
            seen=seen,
            coordinates=coordinates,
            signal=signal,
            energies=energies[seen],
            tucker=tucker,
            observed_share=float(observed_share),
            sample=tensor.sample_rows(mode, chosen),
            raw_sample=partial(_raw_sample, data.raw, mode, chosen),
            sampled=np.searchsorted(seen, chosen[mode]),
            weighing=weighings[mode],
            gappy=unfoldable(tensor) if has_gaps else None,
            is_in_components=data.are_components and mode != order[0],
        )
        tucker = tucker if serves_next_mode else None
    for embedding in embeddings.values():
        embedding.tucker.drop_spare_vectors()
    return TensorEmbedding(embeddings, twins, factors, data.variable_likeness)
