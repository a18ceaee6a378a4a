"""Choose: what kind of clusters a mode has, and one partition of it."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Integers
from ..._problem.graph import Graph
from ..._problem.partition import n_groups, renumber
from ..._weights.tucker import LEAST_RANK
from ..embed import ModeEmbedding
from ..grow import ClusterTree, grow, grow_on_two_views
from .consensus import consensus, consensus_at
from .means_model import (
    JUST_APART,
    MeansModel,
    are_apart,
    are_tiny,
    fit_means_model,
    signal_mixture,
)
from .valleys import between_valleys
from .weak_signal import WeakSignal

# Up to this many dimensions, the density of the slices can be seen.
FEW_DIMENSIONS = 3
# So few slices allow no test. So many complete ones must confirm a valley in data with gaps.
_FEW_SLICES, _ENOUGH_COMPLETE = 4, 20
# Slices lie flat in the signal's directions if no more than this share of their spread is left.
_OFF_FLAT = 0.1


class Kind(enum.Enum):
    GAUSSIAN = "means plus Gaussian noise"
    INDEPENDENT = "means plus independent noise"
    SHAPES = "shapes with valleys between them"
    STRUCTURED = "clusters with structure of their own"

    @property
    def is_mixture(self) -> bool:
        return self in (Kind.GAUSSIAN, Kind.INDEPENDENT)


@dataclass(frozen=True)
class Choice:
    kind: Kind
    tree: ClusterTree
    labels: Integers
    """For the embedding's slices."""
    established: int
    """How many of the clusters are more than cuts through a continuum."""
    is_weak: bool = False
    """Whether the mode shows no dependence before it is clustered."""
    runners_up: Sequence[Integers] = ()
    """Partitions of the tree's points at other counts, the best supported first."""


def _valleys(embedding: ModeEmbedding, tree: ClusterTree) -> Integers:
    # A thin tensor's slices have few entries, and a valley between any two numbers of them.
    if tree.connectivity or embedding.tucker.tensor.is_thin:
        return np.zeros(tree.points.n, np.int64)
    valleys = between_valleys(tree, is_narrow := embedding.width <= FEW_DIMENSIONS)
    if is_narrow and valleys.any():
        # The slices that lack a column are filled onto a line, with valleys beside it.
        complete = embedding.sampled[~np.isnan(embedding.sample).any(axis=1)]
        if _ENOUGH_COMPLETE <= len(complete) < len(embedding.sampled):
            return valleys * between_valleys(grow(embedding.signal[complete]), True).any()
    return valleys


def _follows_valleys(
    embedding: ModeEmbedding, tree: ClusterTree, valleys: Integers, means: MeansModel
) -> bool:
    """Say whether valleys describe a mode better than the means that explain it."""
    has_more = n_groups(valleys) > n_groups(means.fewest)
    if has_more and not means.is_gaussian and are_apart(tree, valleys, JUST_APART):
        return True
    is_flat = (
        means.is_gaussian or embedding.unexplained.sum() <= _OFF_FLAT * embedding.energies.sum()
    )
    is_flat = is_flat and embedding.rank <= FEW_DIMENSIONS
    return bool(is_flat and valleys.any() and not means.is_plausible)


def structured(
    embedding: ModeEmbedding, tree: ClusterTree, nominated: Sequence[Integers] = ()
) -> Choice:
    """`nominated` are partitions of the slices that get a vote, the valleys first."""
    if not tree.connectivity and embedding.coordinates.shape[1] > FEW_DIMENSIONS:
        tree = grow_on_two_views(embedding.coordinates, embedding.rank)
    labels, others = consensus(tree, [renumber(each[tree.points.originals]) for each in nominated])
    established = n_groups(nominated[0]) if nominated else 1
    return Choice(Kind.STRUCTURED, tree, tree.points.on_slices(labels), established, False, others)


def choose(
    embedding: ModeEmbedding, connectivity: Graph | None = None, weak: WeakSignal | None = None
) -> Choice:
    if weak is None and not embedding.sample.size:
        weak = WeakSignal.of(embedding)
    tree = grow(embedding.signal, connectivity)
    points, mixture = tree.points, signal_mixture(embedding, tree)
    if embedding.n <= _FEW_SLICES or points.n == 1:
        few = mixture.on_slices(mixture.candidates(mixture.best_count())[0])
        return Choice(Kind.INDEPENDENT, tree, few, n_groups(few), is_weak=True)
    valleys = _valleys(embedding, tree)
    shapes = Choice(Kind.SHAPES, tree, points.on_slices(valleys), n_groups(valleys))
    if embedding.width <= FEW_DIMENSIONS and valleys.any():
        return shapes
    if (means := fit_means_model(embedding, mixture, weak)) is None:
        return structured(embedding, tree, [shapes.labels])
    # Under Gaussian noise the BIC sees all columns. Other noise also inflates the rank.
    weak = None if weak or means.is_gaussian else WeakSignal.of(embedding)
    if weak and not weak.is_explained_by(mixture.on_slices(means.fewest, embedding.sampled)):
        signal = embedding.signal[:, : max(weak.rank, LEAST_RANK)]
        finer = choose(replace(embedding, signal=signal), connectivity, weak)
        # Enough columns show structure within any real cluster, which is no reason to drop it.
        if finer.kind is not Kind.STRUCTURED or not means.fewest.any():
            return finer
    if _follows_valleys(embedding, tree, valleys, means):
        return shapes
    if not means.is_plausible:
        return structured(embedding, tree, [shapes.labels, mixture.on_slices(means.fewest)])
    kind = Kind.GAUSSIAN if means.is_gaussian else Kind.INDEPENDENT
    is_weak = not means.fewest.any() and not are_tiny(embedding, means.best)
    return Choice(kind, tree, mixture.on_slices(means.best), n_groups(means.best), is_weak)


def reconciled(
    embeddings: Mapping[int, ModeEmbedding], choices: Mapping[int, Choice]
) -> dict[int, Choice]:
    """Beside a mode with structure, slices that all differ a little are not each a cluster."""
    has_structure = any(choice.kind is Kind.STRUCTURED for choice in choices.values())

    def is_shattered(mode: int) -> bool:
        is_many = n_groups(choices[mode].labels) > max(embeddings[mode].n / 2, 3)
        return has_structure and choices[mode].kind.is_mixture and is_many

    return {
        mode: structured(embeddings[mode], choice.tree) if is_shattered(mode) else choice
        for mode, choice in choices.items()
    }


def at_count(embedding: ModeEmbedding, free: Choice, count: int) -> Integers:
    """Return `count` clusters of the kind that the mode was found to have."""
    tree, found = free.tree, n_groups(free.labels)
    if count == found:
        return free.labels
    if count > tree.most:
        tree = grow(embedding.coordinates, tree.connectivity, count)
        return tree.points.on_slices(tree.divided(count))
    if free.kind is Kind.GAUSSIAN or tree.connectivity:
        mixture = signal_mixture(embedding, tree)
        return mixture.on_slices(mixture.candidates(count)[0])
    is_narrow = embedding.width <= FEW_DIMENSIONS
    if (free.kind is Kind.SHAPES and count < found) or (is_narrow and found == 1):
        return tree.points.on_slices(tree.divided(count))
    if free.kind is not Kind.STRUCTURED and not is_narrow:
        tree = grow_on_two_views(embedding.coordinates, embedding.rank)
    return tree.points.on_slices(consensus_at(tree, count))
