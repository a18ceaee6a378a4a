"""A mode whose slices form a continuum has no true count. Its clusters are to show another's.

Its slices are described by how they differ between the leading mode's clusters, and get the fewest
clusters whose block means keep most of those differences.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import between_squares, k_means
from ..._core.clustering.counts import count_grid
from ..._core.clustering.ensemble import CLEAR
from ..._core.clustering.grow import ClusterTree, grow
from ..._core.partition import n_groups, renumber
from ..choose import Choice, Kind
from ..embed import TensorEmbedding
from .alternation import Partitions

# The variables' clusters are to keep this share of the differences between the leading clusters,
# with at most this many for each of those.
_ENOUGH, _CLUSTERS_EACH = 0.7, 2.5


class Following(NamedTuple):
    labels: Integers
    tree: ClusterTree


def _leader_and_follower(
    embedded: TensorEmbedding, choices: Mapping[int, Choice], labels: Partitions
) -> tuple[int, int] | None:
    """Only the variables follow, and only if their own clusters have little support, and less."""

    def standing(mode: int) -> tuple[float, float]:
        """Clusters that stood out without an ensemble count as agreed on."""
        if (ensemble := choices[mode].ensemble) is None:
            return (0.0, 0.0) if choices[mode].is_weak else (1.0, 1.0)
        return ensemble.ranked[0].agreement, ensemble.ranked[0].support

    mode = max(labels, key=lambda j: embedded.variable_likeness[j])
    leader = max((j for j in labels if j != mode and labels[j].any()), key=standing, default=mode)
    # A thin tensor's slices differ mostly by noise, which no cluster should keep.
    is_bound = choices[mode].tree.connectivity or embedded.embeddings[mode].is_thin
    if is_bound or mode in embedded.twins.values() or choices[mode].kind is not Kind.CONSENSUS:
        return None
    is_weaker = standing(mode)[1] < CLEAR and np.less(standing(mode), standing(leader)).all()
    return (leader, mode) if is_weaker else None


def _differences(embedded: TensorEmbedding, mode: int, leader: int, labels: Integers) -> Floats:
    """Return each slice's means over the leader's clusters, less its own mean and theirs."""
    embedding, sizes = embedded.embeddings[mode], np.bincount(labels)
    contrasts = (np.eye(len(sizes))[labels] - sizes / len(labels)) / np.sqrt(sizes)
    bases = [embedding.tucker.signal_basis(j, least=2) for j in range(len(embedding.tucker.shape))]
    bases[leader] = embedded.embeddings[leader].padded(contrasts)
    return embedding.components_given(bases)


def _kept(points: Floats, labels: Integers) -> float:
    return float(between_squares(points, labels) / (np.sum(points**2) + 1e-300))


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
    if (pair := _leader_and_follower(embedded, choices, labels)) is None:
        return {}
    leader, mode = pair
    points = _differences(embedded, mode, leader, labels[leader])
    if mode not in followed and (mode in counts or _kept(points, labels[mode]) >= _ENOUGH):
        return {}
    tree = grow(points, count=counts.get(mode, 0))
    most = min(round(_CLUSTERS_EACH * n_groups(labels[leader])), max(tree.most // 2, 2))
    found = {}
    for count in [counts[mode]] if mode in counts else count_grid(2, most):
        if count > tree.most:
            break
        found[mode] = Following(own := _partition(tree, count), tree)
        if _kept(points, own) >= _ENOUGH:
            break
    return found
