"""Cluster each mode again, describing its slices by their means over the other modes' clusters.

Those means hold far less noise than the coordinates that a mode was first clustered on.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import between_squares, cluster_means, nearest_centre
from ..._core.clustering.grow import grow
from ..._core.clustering.sizes import FEWEST_MEASURED, ROUNDS
from ..._core.partition import n_groups, renumber
from ..choose import Choice, Kind, mixture_on
from ..embed import ModeEmbedding, TensorEmbedding, above_rounding

# The new coordinates are used only if they keep this share of the between-cluster sum of squares.
_LEAST_KEPT = 0.5
# In a very short mode whose noise is not Gaussian, the noise is taken to be this many times that of
# the noisiest slice, since so few slices measure it badly.
_NOISE_FACTOR = 3

Partitions = dict[int, Integers]
"""The labels of each mode's seen slices, by mode."""


def _bases(
    embedded: TensorEmbedding, embedding: ModeEmbedding, labels: Partitions, averaged: set[int]
) -> list[Floats]:
    """Return a basis for each mode, by which `Tucker.project` reduces it.

    A mode in `averaged` gets the indicators of its clusters, scaled to unit length. Any other mode
    gets the directions of its signal.
    """
    bases: list[Floats] = []
    for mode, n in enumerate(embedding.tucker.shape):
        original = embedded.twins.get(mode, mode)
        # Averaging removes no noise where the clusters are nearly single slices.
        if original in averaged and n_groups(clusters := labels[original]) <= max(n / 3, 4):
            indicators = np.zeros((n, n_groups(clusters)))
            indicators[embedded.embeddings[original].seen, clusters] = (
                np.bincount(clusters)[clusters] ** -0.5
            )
            bases.append(indicators)
        else:
            bases.append(embedding.tucker.signal_basis(mode, least=2))
    return bases


def _reclustered(
    embedding: ModeEmbedding,
    bases: list[Floats],
    choice: Choice,
    labels: Integers,
    count: int | None,
) -> Integers:
    """Return a mode's labels from a mixture fitted to its slices, as reduced by `bases`.

    `count` is the number of clusters, or None to choose it. The current `labels` are returned
    wherever the new coordinates are no better than the old ones.
    """
    coordinates = above_rounding(embedding.components_given(bases), embedding.tucker)
    if not choice.is_weak:
        kept_squares = between_squares(coordinates, labels)
        if kept_squares < _LEAST_KEPT * between_squares(embedding.signal, labels):
            # The other modes' clusters are too coarse to tell these clusters apart.
            return labels
    graph = choice.tree.connectivity
    if graph and (choice.tree.points.n < embedding.n or not (choice.is_weak or graph.is_chain)):
        # The mean of a connected region has little noise left, and averaging would only blur it.
        return labels

    tree = grow(coordinates, graph)
    is_gaussian = choice.kind is Kind.GAUSSIAN
    has_many_slices = embedding.n > FEWEST_MEASURED
    outside = embedding.energies - (coordinates**2).sum(axis=1)
    noise = outside.mean() if is_gaussian or has_many_slices else _NOISE_FACTOR * outside.max()
    dimension = math.prod(basis.shape[1] for j, basis in enumerate(bases) if j != embedding.mode)
    mixture = mixture_on(embedding, tree, dimension, float(noise))
    if not is_gaussian and has_many_slices:
        # The mixture's BIC assumes Gaussian noise, so it may not change the count here.
        count = n_groups(labels)
    if count is None:
        count = mixture.best_count()
        is_finer = count > n_groups(labels) and not graph
        if is_finer and mixture.is_tiling(mixture.candidates(count)[0]):
            # Averaging removes noise but not the slices' own levels, which stretch each cluster.
            count = n_groups(labels)
    if count > tree.most:
        return labels

    # The candidates are the new tree's best partition, and the current one after reassignment.
    candidates = mixture.candidates(count)[:1] if is_gaussian else []
    current = labels
    if not tree.connectivity:
        current = nearest_centre(tree.points.points, cluster_means(tree.points.slices, labels))
    current = renumber(current)
    if n_groups(current) == count:
        candidates.append(mixture.reassigned(current))
    if not candidates and has_many_slices:
        return labels
    return mixture.on_slices(min(candidates or mixture.candidates(count), key=mixture.score))


def alternate(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    labels: Partitions,
    counts: Mapping[int, int | None],
    fixed: Collection[int] = (),
) -> Partitions:
    """Return the labels after a few rounds of clustering each mode given the others.

    Only the modes that were chosen as mixtures change. `counts` has the numbers of clusters that
    must be met. The modes in `fixed` keep their labels, and are averaged over whatever their kind.
    A mode is skipped if the other modes' labels are the same as when it was last clustered.
    """
    labels = dict(labels)
    mixtures = [mode for mode, choice in choices.items() if choice.kind.is_mixture]
    last_used: dict[int, list[bytes]] = {}
    for mode in [j for j in mixtures if j not in fixed] * ROUNDS:
        embedding = embedded.embeddings[mode]
        averaged = set(choices if embedding.n <= FEWEST_MEASURED else mixtures) | set(fixed)
        other_labels = [
            labels[j].tobytes() for j in averaged if j != mode or j in embedded.twins.values()
        ]
        if embedding.width > 1 and other_labels and last_used.get(mode) != other_labels:
            last_used[mode] = other_labels
            bases = _bases(embedded, embedding, labels, averaged)
            labels[mode] = _reclustered(
                embedding, bases, choice=choices[mode], labels=labels[mode], count=counts.get(mode)
            )
    return labels


def _entropy(labels: Integers) -> float:
    shares = np.bincount(labels) / len(labels)
    return float(-shares @ np.log(shares))


def explain_only_chance(embedded: TensorEmbedding, labels: Partitions) -> bool:
    """Return whether the block means explain no more than the best blocks would of pure noise.

    Modes that are clustered in turn can fit each other's noise, so this tests all of them together.
    It is for data in which no mode showed structure by itself.
    """
    embedding = next(iter(embedded.embeddings.values()))
    if embedding.is_thin:
        # A thin tensor's embedding has already tested the modes together.
        return True
    if embedding.width == 1 or embedding.n <= FEWEST_MEASURED:
        # There are too few entries or slices to measure the noise.
        return False
    bases = _bases(embedded, embedding, labels, set(labels))
    explained = np.sum((bases[0].T @ embedding.tucker.project(0, bases)) ** 2)
    # On noise, one set of blocks explains a χ² amount. Bound the best set by a union bound over all
    # partitions with these cluster sizes, whose number has about the logarithm of n × entropy.
    freedom = math.prod(basis.shape[1] for basis in bases)
    log_partitions = 5 + sum(len(clusters) * _entropy(clusters) for clusters in labels.values())
    bound = freedom + 2 * math.sqrt(freedom * log_partitions) + 2 * log_partitions
    bound *= 1 + len(embedded.twins)  # twins hold each entry twice
    return bool(explained < bound * embedding.tucker.noise / embedding.observed_share**2)
