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
from .choose import choose, reconciled
from .embed import ModeEmbedding, embed
from .grow import MOST_CLUSTERS, Hierarchy
from .refine import refine

# The vote may settle a little below the limit on data that have more clusters.
_NEAR_LIMIT = 0.9
# A shorter mode is mostly Python's time, which threads cannot share. A longer outlasts Ctrl-C.
_WORTH_A_THREAD, _QUICK = 300, 50_000
STAGES = 3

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
    choices = _side_by_side(lambda own: choose(own, own.mode in ordered), embeddings, n_threads)
    choices = reconciled(embeddings, choices)
    begin_stage("refining clusters")
    labels = refine(embedded, choices, told)
    for mode, j in twin_of.items():
        seen, n = embeddings[j].seen, data.shape[mode]
        found.hierarchies[mode] = Hierarchy.of(choices[j].tree, seen, n)
        found.labels[mode] = _with_unseen(labels[j], seen, found.hierarchies[mode])
        found.unseen[mode] = np.delete(np.arange(n), seen)
        if j not in told and n_groups(labels[j]) >= _NEAR_LIMIT * MOST_CLUSTERS:
            found.at_limit.append(mode)
    return found
