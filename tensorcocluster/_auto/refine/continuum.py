"""Cluster variables that form a continuum by their means over another mode's clusters.

Such variables have no true number of clusters, so their clusters are chosen to display those of
another mode. That mode is the leader, and the variables are the follower. The follower gets the
fewest clusters whose block means keep most of the differences between the leader's clusters.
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

# The follower's clusters should keep this share of the sum of squares of those differences.
_ENOUGH_KEPT = 0.7
# The follower gets at most this many clusters for each cluster of the leader.
_CLUSTERS_PER_LEADING = 2.5


class Following(NamedTuple):
    labels: Integers
    tree: ClusterTree


def _leader_and_follower(
    embedded: TensorEmbedding, choices: Mapping[int, Choice], labels: Partitions
) -> tuple[int, int] | None:
    """Return the leader and the follower, or None if no mode should follow.

    Only the mode that looks most like variables may follow. Its clusters must come from a consensus
    whose support is not clear, and must have less agreement and less support than the leader's. The
    leader is the other mode with the best evidence for more than one cluster.
    """

    def evidence(mode: int) -> tuple[float, float]:
        """Return the agreement and the support of a mode's best consensus.

        Without an ensemble, both are 1 if the mode showed structure by itself, and otherwise 0.
        """
        if (ensemble := choices[mode].ensemble) is None:
            return (0.0, 0.0) if choices[mode].is_weak else (1.0, 1.0)
        return ensemble.ranked[0].agreement, ensemble.ranked[0].support

    follower = max(labels, key=lambda j: embedded.variable_likeness[j])
    leader = max(
        (j for j in labels if j != follower and labels[j].any()), key=evidence, default=follower
    )
    # A thin tensor's slices differ mostly by noise, which no cluster should keep.
    cannot_follow = choices[follower].tree.connectivity or embedded.embeddings[follower].is_thin
    if (
        cannot_follow
        or follower in embedded.twins.values()
        or choices[follower].kind is not Kind.CONSENSUS
    ):
        return None
    is_weaker = (
        evidence(follower)[1] < CLEAR and np.less(evidence(follower), evidence(leader)).all()
    )
    return (leader, follower) if is_weaker else None


def _differences(embedded: TensorEmbedding, mode: int, leader: int, labels: Integers) -> Floats:
    """Return coordinates for how each slice of `mode` differs between the leader's clusters.

    They are the principal components of the slices' means over the clusters in `labels`, after each
    slice's overall mean is subtracted.
    """
    embedding = embedded.embeddings[mode]
    sizes = np.bincount(labels)
    contrasts = (np.eye(len(sizes))[labels] - sizes / len(labels)) / np.sqrt(sizes)
    bases = [embedding.tucker.signal_basis(j, least=2) for j in range(len(embedding.tucker.shape))]
    bases[leader] = embedded.embeddings[leader].padded(contrasts)
    return embedding.components_given(bases)


def _share_kept(points: Floats, labels: Integers) -> float:
    """Return the share of the centred points' sum of squares that lies between the clusters."""
    return float(between_squares(points, labels) / (np.sum(points**2) + 1e-300))


def _k_means_partition(tree: ClusterTree, count: int) -> Integers:
    slices = tree.points.slices
    start = tree.points.on_slices(tree.merged(count))
    return renumber(k_means(slices, start, np.ones(len(slices))))


def recluster_variables(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    labels: Partitions,
    counts: Mapping[int, int],
    followed: Mapping[int, Following],
) -> dict[int, Following]:
    """Return the follower's new clusters, by mode, or an empty dict if nothing changes.

    A follower keeps its clusters if they already show the leader's well enough, or if `counts`
    gives it a count. The exception is a mode in `followed`, the result of an earlier call, which is
    always clustered again.
    """
    if (pair := _leader_and_follower(embedded, choices, labels)) is None:
        return {}
    leader, mode = pair
    points = _differences(embedded, mode, leader, labels[leader])
    if mode not in followed and (
        mode in counts or _share_kept(points, labels[mode]) >= _ENOUGH_KEPT
    ):
        return {}
    tree = grow(points, count=counts.get(mode, 0))
    most = min(round(_CLUSTERS_PER_LEADING * n_groups(labels[leader])), max(tree.most // 2, 2))
    found = {}
    for count in [counts[mode]] if mode in counts else count_grid(2, most):
        if count > tree.most:
            break
        found[mode] = Following(candidate := _k_means_partition(tree, count), tree)
        if _share_kept(points, candidate) >= _ENOUGH_KEPT:
            break
    return found
