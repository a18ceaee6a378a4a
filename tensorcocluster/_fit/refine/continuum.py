"""A mode whose slices form a continuum has no true count. Its clusters are to show another's.

Its slices are described by how they differ between the leading mode's clusters, and get the fewest
clusters whose block means keep most of those differences.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Integers
from ..._low_rank import principal
from ..._problem.partition import n_groups, renumber
from ..centres import cluster_means, k_means, silhouette
from ..choose import Choice, Kind
from ..counts import count_grid
from ..embed import TensorEmbedding
from ..grow import ClusterTree, grow
from .alternation import Partitions

# A mode follows if its own clusters keep less than the first share, and then until they keep the
# second, or are this many for each leading cluster.
_POOR, _ENOUGH, _CLUSTERS_EACH = 0.5, 0.75, 2.5
# Beside a leader with more valleys, it also follows if it was cut into more pieces than this.
_READABLE = 16
# A mode whose own clusters have this silhouette keeps them.
_SUPPORTED = 0.25


class Following(NamedTuple):
    labels: Integers
    tree: ClusterTree


def _pairs(
    embedded: TensorEmbedding, choices: Mapping[int, Choice], labels: Partitions
) -> Iterator[tuple[int, int]]:
    """Yield a leader, and a mode that may follow it.

    A mode whose clusters needed no consensus leads. Between equals, variables follow samples.
    """
    likeness = embedded.variable_likeness
    is_plain = {j: own.kind is not Kind.CONSENSUS and labels[j].any() for j, own in choices.items()}
    leader = max(labels, key=lambda j: (labels[j].any(), is_plain[j], -likeness[j]))
    variables = max(labels, key=lambda j: likeness[j])
    for mode in labels:
        if is_plain[mode] < is_plain[leader] or mode == variables != leader:
            yield leader, mode


def _can_follow(embedded: TensorEmbedding, mode: int, choice: Choice) -> bool:
    if embedded.embeddings[mode].tucker.tensor.is_thin:
        return False  # its slices' differences are mostly noise, which no cluster should keep
    is_twin = mode in embedded.twins.values()
    if choice.kind is not Kind.CONSENSUS or choice.tree.connectivity or is_twin:
        return False
    points = choice.tree.points
    own = renumber(choice.labels[points.originals])
    return silhouette(points.points, own, points.masses) < _SUPPORTED


def _differences(embedded: TensorEmbedding, mode: int, leader: int, labels: Integers) -> Floats:
    """Return each slice's means over the leader's clusters, less its own mean and theirs."""
    embedding, sizes = embedded.embeddings[mode], np.bincount(labels)
    contrasts = (np.eye(len(sizes))[labels] - sizes / len(labels)) / np.sqrt(sizes)
    bases = [embedding.tucker.signal_basis(j, least=2) for j in range(len(embedding.tucker.shape))]
    bases[leader] = embedded.embeddings[leader].padded(contrasts)
    rows = embedding.tucker.project(mode, bases)[embedding.seen]
    vectors, values = principal(rows - rows.mean(axis=0))
    return vectors * values


def _kept(points: Floats, labels: Integers) -> float:
    means = cluster_means(points, labels, np.ones(len(labels)))
    return float(np.bincount(labels) @ (means**2).sum(axis=1) / (np.sum(points**2) + 1e-300))


def _partition(tree: ClusterTree, count: int) -> Integers:
    slices, start = tree.points.slices, tree.points.on_slices(tree.merged(count))
    return renumber(k_means(slices, start, np.ones(len(slices))))


def following(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    labels: Partitions,
    counts: Mapping[int, int],
    followed: Mapping[int, Following],
) -> dict[int, Following]:
    """Return new clusters for the modes that need them, or that have `followed` before."""
    found: dict[int, Following] = {}
    for leader, mode in _pairs(embedded, choices, labels):
        if (
            leader in found
            or not labels[leader].any()
            or not _can_follow(embedded, mode, choices[mode])
        ):
            continue
        points = _differences(embedded, mode, leader, labels[leader])
        most = round(_CLUSTERS_EACH * n_groups(labels[leader]))
        is_shattered = n_groups(labels[mode]) > max(most, _READABLE)
        is_needed = mode not in counts and (is_shattered or _kept(points, labels[mode]) < _POOR)
        if not (is_needed or mode in followed):
            continue
        tree = grow(points, count=counts.get(mode, 0))
        most = min(most, max(tree.most // 2, 2))
        for count in [counts[mode]] if mode in counts else count_grid(2, most):
            if count > tree.most:
                break
            found[mode] = Following(own := _partition(tree, count), tree)
            if _kept(points, own) >= _ENOUGH:
                break
    return found
