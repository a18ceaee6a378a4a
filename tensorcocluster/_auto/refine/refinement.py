"""From each mode's own choice to the final partitions, with any counts that were asked for."""

from collections.abc import Mapping
from typing import NamedTuple

from ..._core.arrays import Integers
from ..._core.clustering.grow import ClusterTree, Regions
from ..._core.partition import n_groups
from ..choose import Choice, Kind, at_count, other_counts
from ..embed import ModeEmbedding, TensorEmbedding
from .alternation import Partitions, alternate, explain_only_chance
from .continuum import following
from .dropouts import by_observed_entries
from .gap_patterns import without_patterns
from .rare import RareGroups


class Refined(NamedTuple):
    labels: Partitions
    trees: dict[int, ClusterTree]
    """They are the same whatever counts were asked for."""
    other_counts: dict[int, list[int]]
    agreements: dict[int, float]
    """Of the members with the labels, for the modes that an ensemble chose."""
    supports: dict[int, dict[int, float]]
    """Each count's support, for the modes whose count an ensemble chose or confirmed."""


def _free(embedded: TensorEmbedding, choices: Mapping[int, Choice]) -> Partitions:
    first = {mode: choice.labels for mode, choice in choices.items()}
    labels = alternate(embedded, choices, first, {})
    if all(choice.is_weak for choice in choices.values()) and explain_only_chance(embedded, labels):
        return {
            mode: graph.components() if (graph := choices[mode].tree.connectivity) else 0 * own
            for mode, own in labels.items()
        }
    return labels


def _finished(embedding: ModeEmbedding, labels: Integers, rare: RareGroups | None) -> Integers:
    """The last steps for a free mode. They need `rare`, which connected regions lack."""
    if rare is None:
        return labels
    return without_patterns(embedding, rare.split_off(by_observed_entries(embedding, labels)))


def _counted(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    free: Partitions,
    counts: Mapping[int, int],
    rare: Mapping[int, RareGroups],
) -> Partitions:
    """Meet the counts. They go to the main groups, and to rare ones only if those are complete."""
    labels, common, embeddings = dict(free), dict(counts), embedded.embeddings
    for mode, count in counts.items():
        labels[mode] = at_count(embeddings[mode], choices[mode], count)
        has_room = mode in rare and choices[mode].kind is not Kind.CONSENSUS
        n_rare = n_groups(rare[mode].split_off(labels[mode])) - count if has_room else 0
        if (room := max(count - n_rare, n_groups(free[mode]))) < count:
            common[mode], labels[mode] = room, at_count(embeddings[mode], choices[mode], room)
    labels = alternate(embedded, choices, labels, common)
    for mode, own in labels.items():
        if mode not in counts:
            labels[mode] = _finished(embeddings[mode], own, rare.get(mode))
        elif common[mode] < counts[mode]:
            labels[mode] = rare[mode].split_off(own, counts[mode])
            if n_groups(labels[mode]) < counts[mode]:
                labels[mode] = at_count(embeddings[mode], choices[mode], counts[mode])
    return labels


def refine(
    embedded: TensorEmbedding, choices: Mapping[int, Choice], counts: Mapping[int, int]
) -> Refined:
    embeddings, free = embedded.embeddings, _free(embedded, choices)
    # In a thin tensor, any few slices that share an entry may lie apart.
    rare = {
        j: RareGroups(own)
        for j, own in embeddings.items()
        if not (choices[j].tree.connectivity or own.tucker.tensor.is_thin)
    }
    labels = {j: _finished(embeddings[j], own, rare.get(j)) for j, own in free.items()}
    # A few markers are a rare group of their mode, and only now can they place the other slices.
    if richer := {j for j, own in labels.items() if n_groups(own) > n_groups(free[j])}:
        for j, own in alternate(embedded, choices, labels, {}, richer).items():
            if n_groups(own) > n_groups(labels[j]):
                free[j], labels[j] = own, _finished(embeddings[j], own, rare.get(j))
    followed = following(embedded, choices, labels, {}, {})
    labels |= {j: rare[j].split_off(own.labels) for j, own in followed.items()}
    trees = {j: followed.get(j, choice).tree for j, choice in choices.items()}
    untold = labels
    # Counts that the fit finds by itself change nothing.
    if any(n_groups(labels[mode]) != count for mode, count in counts.items()):
        labels = _counted(embedded, choices, free, counts, rare)
        for j, again in following(embedded, choices, labels, counts, followed).items():
            labels[j] = rare[j].split_off(again.labels, counts.get(j))
    for j, tree in trees.items():
        if isinstance(tree.points, Regions) and choices[j].kind.is_mixture:
            labels = labels | {j: tree.points.sharpened(labels[j])}
    others = {j: other_counts(choices[j], own, untold[j]) for j, own in labels.items()}
    agreements = {
        # A follower's clusters are not the members', whose own were shaky.
        j: ensemble.ranked[0].agreement if j in followed else ensemble.agreement_with(own)
        for j, own in labels.items()
        if (ensemble := choices[j].ensemble) and 1 < n_groups(own) <= ensemble.tree.most
    }
    supports = {
        j: {n_groups(level.labels): level.support for level in reversed(ensemble.ranked)}
        for j in labels
        if (ensemble := choices[j].ensemble) and j not in followed
    }
    return Refined(labels, trees, others, agreements, supports)
