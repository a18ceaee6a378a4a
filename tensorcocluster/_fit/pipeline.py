"""The stages in line, from data to a partition and a tree for each mode."""

from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._arrays import Integers
from .._engines.numba.threads import core_count
from .._input.data import Data
from .._problem.partition import n_groups, renumber
from .._solve.progress import begin_stage
from .._weights.distinct import DistinctSlices
from .choose.choice import Choice, Kind, at_count, choose, structured
from .embed.embedding import ModeEmbedding, TensorEmbedding, embed
from .grow.cluster_tree import MOST_CLUSTERS
from .grow.hierarchy import Hierarchy
from .refine.alternation import Partitions, explain_only_chance, refine
from .refine.gap_patterns import without_patterns
from .refine.rare import RareGroups

# The vote may settle a little below the limit on data that have more clusters.
_NEAR_LIMIT = 0.9
# A shorter mode is mostly Python's time, which threads cannot share. A longer outlasts Ctrl-C.
_WORTH_A_THREAD, _QUICK = 300, 50_000
STAGES = 4

Result = TypeVar("Result")


@dataclass(frozen=True)
class Found:
    labels: list[Integers]
    hierarchies: dict[int, Hierarchy]
    unseen: dict[int, Integers]
    """For each clustered mode, the slices with no observed entry."""
    at_limit: list[int]
    """The free modes that may have more clusters than the search went to."""


def _side_by_side(
    function: Callable[[ModeEmbedding], Result],
    embeddings: Mapping[int, ModeEmbedding],
    n_threads: int | None,
) -> dict[int, Result]:
    """The longest mode stays on this thread, where Ctrl-C can stop it."""
    others = list(embeddings)[1:]
    shared = [mode for mode in others if _WORTH_A_THREAD <= embeddings[mode].n <= _QUICK]
    if not (workers := min(len(shared), (n_threads or core_count()) - 1)):
        return {mode: function(embedding) for mode, embedding in embeddings.items()}
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {mode: pool.submit(function, embeddings[mode]) for mode in shared}
        own = {mode: function(embeddings[mode]) for mode in embeddings if mode not in futures}
        return {mode: own[mode] if mode in own else futures[mode].result() for mode in embeddings}
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _choices(
    embedded: TensorEmbedding, ordered: Collection[int], n_threads: int | None
) -> dict[int, Choice]:
    embeddings = embedded.embeddings
    choices = _side_by_side(lambda own: choose(own, own.mode in ordered), embeddings, n_threads)
    if any(choice.kind is Kind.STRUCTURED for choice in choices.values()):
        # Beside a mode with structure, slices that all differ a little are not each a cluster.
        for mode, choice in choices.items():
            if choice.kind.is_mixture and n_groups(choice.labels) > max(embeddings[mode].n / 2, 3):
                choices[mode] = structured(embeddings[mode], choice.tree)
    return choices


def _free(embedded: TensorEmbedding, choices: Mapping[int, Choice]) -> Partitions:
    first = {mode: choice.labels for mode, choice in choices.items()}
    labels = refine(embedded, choices, first, {})
    if all(choice.is_weak for choice in choices.values()) and explain_only_chance(embedded, labels):
        return {mode: np.zeros_like(own) for mode, own in labels.items()}
    return labels


def _finished(embedding: ModeEmbedding, labels: Integers, rare: RareGroups | None) -> Integers:
    """The last steps for a free mode. An ordered one has no `rare`, and stays in its runs."""
    return labels if rare is None else without_patterns(embedding, rare.split_off(labels))


def _counted(
    embedded: TensorEmbedding,
    choices: Mapping[int, Choice],
    free: Partitions,
    counts: Mapping[int, int],
    rare: Mapping[int, RareGroups],
) -> Partitions:
    """Meet the counts. Rare groups come first, unless established clusters need the room."""
    labels, common, embeddings = dict(free), dict(counts), embedded.embeddings
    for mode, count in counts.items():
        labels[mode] = at_count(embeddings[mode], choices[mode], count)
        n_rare = n_groups(rare[mode].split_off(labels[mode])) - count if mode in rare else 0
        if (room := max(count - n_rare, choices[mode].established)) < count:
            common[mode], labels[mode] = room, at_count(embeddings[mode], choices[mode], room)
    labels = refine(embedded, choices, labels, common)
    for mode, own in labels.items():
        if mode not in counts:
            labels[mode] = _finished(embeddings[mode], own, rare.get(mode))
        elif common[mode] < counts[mode]:
            labels[mode] = rare[mode].split_off(own, counts[mode])
            if n_groups(labels[mode]) < counts[mode]:
                labels[mode] = at_count(embeddings[mode], choices[mode], counts[mode])
    return labels


def _possible_count(embedding: ModeEmbedding, count: int, is_ordered: bool, is_strict: bool) -> int:
    distinct = embedding.n if is_ordered else DistinctSlices(embedding.coordinates).n
    if count > distinct and is_strict:
        raise ValueError(
            f"n_clusters asks for {count} clusters of mode {embedding.mode}, which has only "
            f"{distinct} distinct slices with an observed entry, and equal slices share a label. "
            "Ask for fewer."
        )
    return min(count, distinct)


def _with_unseen(labels: Integers, seen: Integers, hierarchy: Hierarchy) -> Integers:
    """Give each slice with no entry the label of the one that it goes with in the tree."""
    whole = labels[np.searchsorted(seen, hierarchy.originals)][hierarchy.point_of_slice]
    whole[seen] = labels
    return renumber(whole)


def find_labels(
    data: Data,
    modes: Sequence[int],
    counts: Sequence[int | None],
    ordered: Collection[int],
    n_threads: int | None = None,
    is_strict: bool = True,
) -> Found:
    """Unless `is_strict`, a count beyond the distinct slices is lowered, and not refused."""

    def may_pair(a: int, b: int) -> bool:
        return (a in ordered) == (b in ordered) and len({counts[a], counts[b]} - {None}) < 2

    found = Found([np.arange(n) for n in data.shape], {}, {}, [])
    if not modes:
        return found
    begin_stage("embedding slices")
    embedded = embed(data, modes, may_pair)
    embeddings, twin_of = embedded.embeddings, {j: embedded.twins.get(j, j) for j in modes}
    told = {twin_of[mode]: count for mode in modes if (count := counts[mode])}
    for mode, count in told.items():
        told[mode] = _possible_count(embeddings[mode], count, mode in ordered, is_strict)
    begin_stage("growing trees")
    choices = _choices(embedded, ordered, n_threads)
    begin_stage("refining clusters")
    free = _free(embedded, choices)
    begin_stage("finding rare groups")
    rare = {
        mode: RareGroups(embedding) for mode, embedding in embeddings.items() if mode not in ordered
    }
    labels = {j: _finished(embeddings[j], own, rare.get(j)) for j, own in free.items()}
    # Counts that the fit finds by itself change nothing.
    if any(n_groups(labels[mode]) != count for mode, count in told.items()):
        labels = _counted(embedded, choices, free, told, rare)
    for mode, j in twin_of.items():
        seen, n = embeddings[j].seen, data.shape[mode]
        found.hierarchies[mode] = Hierarchy.of(choices[j].tree, seen, n)
        found.labels[mode] = _with_unseen(labels[j], seen, found.hierarchies[mode])
        found.unseen[mode] = np.delete(np.arange(n), seen)
        if j not in told and n_groups(labels[j]) >= _NEAR_LIMIT * MOST_CLUSTERS:
            found.at_limit.append(mode)
    return found
