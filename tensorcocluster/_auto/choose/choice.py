"""Decide what kind of clusters a mode has, and return one partition of that kind."""

import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._core.arrays import Integers
from ..._core.clustering.centres import silhouette
from ..._core.clustering.counts import count_grid, from_least, up_to
from ..._core.clustering.ensemble import ROOM, Ensemble
from ..._core.clustering.grow import ClusterTree, grow
from ..._core.clustering.sizes import FEWEST
from ..._core.graph import Graph
from ..._core.low_rank import MOST_RANK
from ..._core.partition import n_groups
from ..embed import ModeEmbedding, with_signal_between
from .means_model import SMALL, MeansModel, are_tiny, fit_means_model, signal_mixture
from .valleys import FEW_DIMENSIONS, shapes_of


class Kind(enum.Enum):
    """The model that explains a mode's clusters. It also decides how they are refined."""

    GAUSSIAN = "means plus Gaussian noise"
    INDEPENDENT = "means plus independent noise"
    SHAPES = "shapes with valleys between them"
    CONSENSUS = "what the members of an ensemble agree on"

    @property
    def is_mixture(self) -> bool:
        return self in (Kind.GAUSSIAN, Kind.INDEPENDENT)


@dataclass(frozen=True)
class Choice:
    kind: Kind
    tree: ClusterTree
    labels: Integers
    """A label for each of the embedding's seen slices."""
    is_weak: bool = False
    """Whether a single cluster leaves independent noise too, or the slices are too few to test."""
    ensemble: Ensemble | None = None
    """The ensemble that chose these clusters or confirmed their count, if one did."""


def ensemble_of(embedding: ModeEmbedding, connectivity: Graph | None, count: int = 0) -> Ensemble:
    """Return an ensemble on a mode's principal components, including those below the noise.

    Its views have room for `count` clusters.
    """
    if connectivity:
        # Regions grow by comparing single slices, which noise would mislead. So use only signal.
        return Ensemble(embedding.signal, embedding.levels, connectivity)
    # If the components were cut off at `MOST_RANK`, the last may tie with one that was left out,
    # and rounding chose between them. So drop all that are as long as the last, unless all are.
    coordinates = embedding.coordinates
    lengths = np.linalg.norm(coordinates, axis=0)
    is_dropped = np.isclose(lengths / (lengths[-1] or 1), 1) & (len(lengths) == MOST_RANK)
    return Ensemble(coordinates[:, : np.sum(~is_dropped) or None], embedding.levels, count=count)


def _by_consensus(embedding: ModeEmbedding, connectivity: Graph | None) -> Choice:
    ensemble = ensemble_of(embedding, connectivity)
    labels = ensemble.on_slices(ensemble.ranked[0].labels)
    return Choice(Kind.CONSENSUS, ensemble.tree, labels, ensemble=ensemble)


def _are_blocks_without_noise(embedding: ModeEmbedding, tree: ClusterTree) -> bool:
    """Return whether every slice has a copy, and at most half of the sampled columns are distinct.

    Each distinct slice is then a cluster, and there is no noise to test. `find_copies` has a
    similar test, which only keeps such copies from being dropped. That one compares the raw entries
    exactly. This one sees them normalised, and compares the slices by their rounded coordinates.
    """
    points, sample = tree.points, embedding.sample
    if tree.connectivity or points.n > tree.most or points.masses.min() < 2 or not sample.size:
        return False
    return bool(2 * np.unique(sample, axis=1).shape[1] <= sample.shape[1])


def _most_shapes(embedding: ModeEmbedding, means_model: Callable[[], MeansModel | None]) -> float:
    """Return the most shapes that would be preferred to any other kind of clusters.

    Where slices have very few entries, their density can be seen, and any valley counts. Otherwise
    shapes only replace an implausible means model that has at least twice as many clusters, since
    it takes many round clusters to tile a curve.
    """
    if embedding.width <= FEW_DIMENSIONS:
        return math.inf
    means = means_model()
    return 0 if means is None or means.is_plausible else n_groups(means.labels) / 2


def _checked_by_ensemble(embedding: ModeEmbedding, explained: Choice, are_apart: bool) -> Choice:
    """Return a mixture's choice if an ensemble finds the same count, and otherwise the consensus.

    The mixture stands unchecked if its noise is Gaussian, if it has one cluster, or if its clusters
    must be connected or lie plainly apart. It also does if its clusters are small or most slices
    are copies, because an ensemble's graph of neighbours cannot see such clusters.
    """
    points = explained.tree.points
    count = n_groups(explained.labels)
    has_few_points = points.n <= max(SMALL * count, points.masses.sum() / 2)
    is_gaussian = explained.kind is Kind.GAUSSIAN
    if is_gaussian or count == 1 or explained.tree.connectivity or are_apart or has_few_points:
        return explained
    agreed = _by_consensus(embedding, None)
    if n_groups(agreed.labels) != count:
        return agreed
    return replace(explained, ensemble=agreed.ensemble)


def choose(
    embedding: ModeEmbedding, connectivity: Graph | None = None
) -> tuple[ModeEmbedding, Choice]:
    """Return a mode's embedding, and its clusters of the first kind that fits its slices.

    The kinds are tried in this order: shapes with valleys between them, cluster means plus
    independent noise, and the consensus of an ensemble, which fits anything. The embedding gains
    any further signal that a Gaussian mixture reveals.
    """
    tree = grow(embedding.signal, connectivity)
    mixture = signal_mixture(embedding, tree)
    if embedding.n <= FEWEST + 1 or tree.points.n == 1:  # too few slices for any test
        labels = mixture.on_slices(mixture.candidates(mixture.best_count())[0])
        return embedding, Choice(Kind.INDEPENDENT, tree, labels, is_weak=True)
    if _are_blocks_without_noise(embedding, tree):
        labels = tree.points.on_slices(np.arange(tree.points.n))
        return embedding, Choice(Kind.INDEPENDENT, tree, labels)

    means_model = cache(lambda: fit_means_model(embedding, mixture))
    if (most_shapes := _most_shapes(embedding, means_model)) > 1:
        shapes = shapes_of(embedding, tree)
        if 1 < n_groups(shapes) <= most_shapes:
            return embedding, Choice(Kind.SHAPES, tree, shapes)

    if (means := means_model()) is None:
        return embedding, _by_consensus(embedding, connectivity)
    labels = mixture.on_slices(means.labels)
    if means.is_gaussian and not connectivity:
        wider = with_signal_between(embedding, labels)
        if wider is not embedding and (again := choose(wider))[1].kind is Kind.GAUSSIAN:
            return again
    if not means.is_plausible:
        return embedding, _by_consensus(embedding, connectivity)
    kind = Kind.GAUSSIAN if means.is_gaussian else Kind.INDEPENDENT
    explained = Choice(kind, tree, labels, is_weak=means.is_weak)
    return embedding, _checked_by_ensemble(embedding, explained, means.are_apart)


def reconciled(
    embeddings: Mapping[int, ModeEmbedding], choices: Mapping[int, Choice]
) -> dict[int, Choice]:
    """Return the choices, with a consensus in place of each mixture that has too many clusters.

    This applies only if some mode needed a consensus. The data are then not blocks plus noise, and
    slices that all differ a little should not each become a cluster.
    """
    has_consensus = any(choice.kind is Kind.CONSENSUS for choice in choices.values())
    result = dict(choices)
    for mode, choice in choices.items():
        embedding = embeddings[mode]
        is_many = n_groups(choice.labels) > max(embedding.n / 2, FEWEST)
        has_too_many = is_many or are_tiny(embedding, choice.labels)
        if has_consensus and choice.kind.is_mixture and has_too_many:
            result[mode] = _by_consensus(embedding, choice.tree.connectivity)
    return result


def _by_mixture(embedding: ModeEmbedding, tree: ClusterTree, count: int) -> Integers:
    mixture = signal_mixture(embedding, tree)
    labels = mixture.on_slices(mixture.candidates(count)[0])
    if tree.connectivity or (wider := with_signal_between(embedding, labels)) is embedding:
        return labels
    return _by_mixture(wider, grow(wider.signal), count)


def at_count(embedding: ModeEmbedding, free: Choice, count: int) -> Integers:
    """Return `count` clusters of the same kind as `free`, the choice that was made without a count.

    They come from the mixture or from the ensemble. Where neither suits the kind, or has room for
    so many clusters, they come from splitting the tree.
    """
    tree = free.tree
    found = n_groups(free.labels)
    if count == found:
        return free.labels
    # Beyond its valleys, a shape can only be cut into compact pieces.
    are_round = free.kind is Kind.GAUSSIAN or (free.kind is Kind.SHAPES and count > found)
    is_narrow = embedding.width <= FEW_DIMENSIONS
    follow_density = free.kind is Kind.SHAPES or (is_narrow and found == 1)
    if count > tree.most:
        tree = grow(embedding.coordinates, tree.connectivity, count)
    elif are_round or (free.kind.is_mixture and tree.connectivity):
        return _by_mixture(embedding, tree, count)
    elif count > 1 and not follow_density:
        ensemble = free.ensemble
        if ensemble is None or (count > ROOM and not tree.connectivity):
            ensemble = ensemble_of(embedding, None, count)
        # The ensemble merges nearly equal slices, so it may have fewer points than the tree.
        if count <= ensemble.tree.most:
            return ensemble.on_slices(ensemble.level(count).labels)
    return tree.points.on_slices(tree.divided(count))


def best_in_range(embedding: ModeEmbedding, free: Choice, counts: range) -> int:
    """Return the one of `counts` at which the ensemble's consensus has the best silhouette.

    The ensemble's own support scored lower here, and cannot tell that families lie far apart.
    """
    if len(counts) == 1:
        return counts[0]
    ensemble = free.ensemble or ensemble_of(embedding, free.tree.connectivity)
    if len(possible := up_to(counts, ensemble.tree.most)) < 2:
        return counts[0]
    grid = count_grid(possible[0], possible[-1], ensemble.tree.least)
    tried = sorted({from_least(possible, count)[0] for count in grid})

    def width(count: int) -> float:
        labels = ensemble.on_slices(ensemble.level(count).labels)
        return silhouette(embedding.signal, labels, np.ones(len(labels))) if labels.any() else 0.0

    return max(tried, key=width)
