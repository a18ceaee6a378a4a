"""Refine: describe each slice by its means over the other modes' clusters, and choose again.

Those means hold far less noise than any mode's own coordinates.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import between_squares, cluster_means, nearest_centre
from ..._core.clustering.grow import grow
from ..._core.clustering.sizes import FEWEST_MEASURED, ROUNDS
from ..._core.partition import n_groups, renumber
from ..choose import Choice, Kind, are_tiny, mixture_on
from ..embed import ModeEmbedding, TensorEmbedding, above_rounding

# The least share of the differences between clusters that the new coordinates must keep.
_KEPT = 0.5
# Where its noise is not Gaussian, it is taken to be this many times the noisiest slice's.
_CAUTION = 3

Partitions = dict[int, Integers]


def _bases(
    embedded: TensorEmbedding, embedding: ModeEmbedding, labels: Partitions, averaged: set[int]
) -> list[Floats]:
    """Average the modes in `averaged` over their clusters. Reduce the others to their signal."""
    bases: list[Floats] = []
    for mode, n in enumerate(embedding.tucker.shape):
        original = embedded.twins.get(mode, mode)
        # Averaging removes no noise where the clusters are nearly single slices.
        if original in averaged and n_groups(own := labels[original]) <= max(n / 3, 4):
            members = np.zeros((n, n_groups(own)))
            members[embedded.embeddings[original].seen, own] = np.bincount(own)[own] ** -0.5
            bases.append(members)
        else:
            bases.append(embedding.tucker.signal_basis(mode, least=2))
    return bases


def _again(
    embedding: ModeEmbedding, bases: list[Floats], choice: Choice, own: Integers, count: int | None
) -> Integers:
    if are_tiny(embedding, own) and not choice.is_weak:
        return own  # they were kept only because they are clearly apart
    coordinates = above_rounding(embedding.components_given(bases), embedding.tucker)
    dimension = math.prod(basis.shape[1] for j, basis in enumerate(bases) if j != embedding.mode)
    if not choice.is_weak and between_squares(coordinates, own) < _KEPT * between_squares(
        embedding.signal, own
    ):
        return own  # the other modes' clusters are too coarse to show these
    graph = choice.tree.connectivity
    if graph and (choice.tree.points.n < embedding.n or not (choice.is_weak or graph.is_chain)):
        return own  # a region's mean has little noise left, and averaging would only blur it
    tree = grow(coordinates, choice.tree.connectivity)
    outside = embedding.energies - (coordinates**2).sum(axis=1)
    is_gaussian = choice.kind is Kind.GAUSSIAN
    noise = (
        outside.mean() if is_gaussian or embedding.n > FEWEST_MEASURED else _CAUTION * outside.max()
    )
    mixture = mixture_on(embedding, tree, dimension, float(noise))
    if not is_gaussian and embedding.n > FEWEST_MEASURED:
        count = n_groups(own)
    if (count := count or mixture.best_count()) > tree.most:
        return own
    candidates = mixture.candidates(count)[:1] if is_gaussian else []
    kept, points = own, tree.points
    if not tree.connectivity:
        kept = nearest_centre(points.points, cluster_means(points.slices, own))
    if n_groups(kept := renumber(kept)) == count:
        candidates.append(mixture.reassigned(kept))
    if not candidates and embedding.n > FEWEST_MEASURED:
        return own
    return mixture.on_slices(min(candidates or mixture.candidates(count), key=mixture.score))


def alternate(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    labels: Partitions,
    counts: Mapping[int, int | None],
    settled: Collection[int] = (),
) -> Partitions:
    labels = dict(labels)
    mixtures = [mode for mode, choice in choices.items() if choice.kind.is_mixture]
    seen_with: dict[int, list[bytes]] = {}
    for mode in [j for j in mixtures if j not in settled] * ROUNDS:
        embedding = embedded.embeddings[mode]
        averaged = set(choices if embedding.n <= FEWEST_MEASURED else mixtures) | set(settled)
        others = [
            labels[j].tobytes() for j in averaged if j != mode or j in embedded.twins.values()
        ]
        if embedding.width > 1 and others and seen_with.get(mode) != others:
            bases, seen_with[mode] = _bases(embedded, embedding, labels, averaged), others
            labels[mode] = _again(embedding, bases, choices[mode], labels[mode], counts.get(mode))
    return labels


def _entropy(labels: Integers) -> float:
    shares = np.bincount(labels) / len(labels)
    return float(-shares @ np.log(shares))


def explain_only_chance(embedded: TensorEmbedding, labels: Partitions) -> bool:
    """Modes that are fitted in turn can fit each other's noise, so judge them once together."""
    embedding = next(iter(embedded.embeddings.values()))
    if embedding.is_thin:
        return True  # its embedding has judged the modes together
    if embedding.width == 1 or embedding.n <= FEWEST_MEASURED:
        return False  # there is no measure of the noise
    bases = _bases(embedded, embedding, labels, set(labels))
    explained = np.sum((bases[0].T @ embedding.tucker.project(0, bases)) ** 2)
    # What the best of all such checkerboxes explains of noise: a union bound on χ² tails.
    freedom = math.prod(basis.shape[1] for basis in bases)
    choices = 5 + sum(len(own) * _entropy(own) for own in labels.values())
    price = freedom + 2 * math.sqrt(freedom * choices) + 2 * choices
    price *= 1 + len(embedded.twins)  # twins hold each entry twice
    return bool(explained < price * embedding.tucker.noise / embedding.observed_share**2)
