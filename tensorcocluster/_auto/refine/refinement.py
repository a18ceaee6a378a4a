"""Run the refining steps, from each mode's separate choice to the final partitions.

A mode is free if no count was asked for it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Integers
from ..._core.clustering.grow import ClusterTree, Regions
from ..._core.partition import n_groups
from ..choose import Choice, Kind, at_count, best_in_range
from ..embed import ModeEmbedding, TensorEmbedding
from .alternation import Partitions, alternate, explain_only_chance
from .assessment import Assessment, assessed
from .continuum import recluster_variables
from .gaps import by_observed_entries, merge_gap_clusters
from .rare import RareGroups
from .strays import Strays


class Refined(NamedTuple):
    labels: Integers
    tree: ClusterTree
    """It does not depend on the counts that were asked for."""
    lone: list[Integers]
    """The sets of strays that stand alone without a count. They get what `labels` leave of one."""
    assessment: Assessment
    told: int | None
    """The count that the labels and the strays must make up, or None if the mode is free."""


def _main_clusters(embedded: TensorEmbedding, choices: Mapping[int, Choice]) -> Partitions:
    """Return the labels after alternating between the modes, with every mode free.

    If no mode showed structure by itself and the blocks explain only chance, each mode gets a
    single cluster, or one for each connected piece of its graph.
    """
    chosen = {mode: choice.labels for mode, choice in choices.items()}
    labels = alternate(embedded, choices, chosen, counts={})
    if all(choice.is_weak for choice in choices.values()) and explain_only_chance(embedded, labels):
        for mode, choice in choices.items():
            graph = choice.tree.connectivity
            labels[mode] = graph.components() if graph else np.zeros_like(labels[mode])
    return labels


def _finished(embedding: ModeEmbedding, labels: Integers, rare: RareGroups | None) -> Integers:
    """Return a free mode's labels after the corrections for gaps, and with its rare groups.

    `rare` is None for connected clusters and for a thin tensor, which skip these steps.
    """
    if rare is None:
        return labels
    # Merge first too, or k-means would keep a cluster that gaps made as the tail of a real one.
    labels = by_observed_entries(embedding, merge_gap_clusters(embedding, labels))
    return merge_gap_clusters(embedding, rare.split_off(labels))


def _at_counts(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    main: Partitions,
    counts: Mapping[int, int],
    rare: Mapping[int, RareGroups],
) -> Partitions:
    """Return labels that meet `counts`, given the `main` clusters that were found without them.

    Rare groups get a part of a count only if it leaves enough for all the main clusters.
    """
    embeddings = embedded.embeddings
    labels = dict(main)
    main_counts = dict(counts)
    for mode, count in counts.items():
        labels[mode] = at_count(embeddings[mode], choices[mode], count)
        may_have_rare = mode in rare and choices[mode].kind is not Kind.CONSENSUS
        n_rare = n_groups(rare[mode].split_off(labels[mode])) - count if may_have_rare else 0
        if (n_main := max(count - n_rare, n_groups(main[mode]))) < count:
            main_counts[mode] = n_main
            labels[mode] = at_count(embeddings[mode], choices[mode], n_main)
    labels = alternate(embedded, choices, labels, main_counts)
    for mode in labels:
        if mode not in counts:
            labels[mode] = _finished(embeddings[mode], labels[mode], rare.get(mode))
        elif main_counts[mode] < counts[mode]:
            labels[mode] = rare[mode].split_off(labels[mode], counts[mode])
            if n_groups(labels[mode]) < counts[mode]:  # some rare groups were not found again
                labels[mode] = at_count(embeddings[mode], choices[mode], counts[mode])
    return labels


def refine(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    allowed: Mapping[int, range],
    strays: Mapping[int, Strays],
) -> dict[int, Refined]:
    """Return the final partitions. A mode in `allowed` gets one of its counts there.

    All modes are first refined as if they were free. So asking for the counts that the fit finds by
    itself changes nothing.
    """
    embeddings = embedded.embeddings
    main = _main_clusters(embedded, choices)
    # A rare group need not be connected. In a thin tensor, any few slices that share an entry would
    # look like one.
    rare = {
        j: RareGroups(embedding)
        for j, embedding in embeddings.items()
        if not (choices[j].tree.connectivity or embedding.is_thin)
    }
    labels = {j: _finished(embeddings[j], main[j], rare.get(j)) for j in main}

    # The last steps may have added clusters, such as a rare group of markers. Averaging over those
    # may reveal more clusters in the other modes.
    if with_more := {j for j in labels if n_groups(labels[j]) > n_groups(main[j])}:
        for j, found in alternate(embedded, choices, labels, counts={}, fixed=with_more).items():
            if n_groups(found) > n_groups(labels[j]):
                main[j] = found
                labels[j] = _finished(embeddings[j], found, rare.get(j))

    followed = recluster_variables(embedded, choices, labels, counts={}, followed={})
    labels |= {j: rare[j].split_off(follower.labels) for j, follower in followed.items()}
    free_labels = dict(labels)
    lone = {j: strays[j].lone(embeddings[j], labels[j]) if j in strays else [] for j in labels}
    told = {}
    for j, wish in allowed.items():
        found_count = n_groups(labels[j]) + len(lone[j])
        is_met = found_count in wish
        told[j] = found_count if is_met else best_in_range(embeddings[j], choices[j], wish)
    # Strays get a part of a count only if it leaves enough for all the other clusters.
    counts = {j: max(k - len(lone[j]), min(k, n_groups(labels[j]))) for j, k in told.items()}

    if any(n_groups(labels[mode]) != count for mode, count in counts.items()):
        labels = _at_counts(embedded, choices, main, counts=counts, rare=rare)
        followers = recluster_variables(embedded, choices, labels, counts=counts, followed=followed)
        for j, follower in followers.items():
            labels[j] = rare[j].split_off(follower.labels, counts.get(j))

    refined = {}
    for j, choice in choices.items():
        tree = followed.get(j, choice).tree
        if isinstance(tree.points, Regions) and choice.kind.is_mixture:
            labels[j] = tree.points.with_slice_borders(labels[j])
        assessment = assessed(choice, labels[j], free_labels[j], len(lone[j]), j in followed)
        refined[j] = Refined(labels[j], tree, lone[j], assessment, told.get(j))
    return refined
