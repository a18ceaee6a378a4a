"""The stages in line, from data to a partition and a tree for each mode."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, TypeVar

import numpy as np

from .._convex.engines.numba.threads import core_count
from .._convex.solve.progress import begin_stage
from .._core.arrays import Integers
from .._core.clustering.counts import count_grid
from .._core.clustering.grow import MOST_CLUSTERS, Hierarchy
from .._core.compiled.ahead import compiling_ahead
from .._core.distinct import DistinctSlices
from .._core.graph import Graph
from .._core.partition import first_members, n_groups, renumber
from .._core.regions import among, owners
from .._input.data import Data
from .choose import choose, reconciled
from .embed import ModeEmbedding, embed, find_twins, with_smooth_signal
from .normalize import Step, normalized, with_covariates
from .normalize.copies import find_copies, without_copies
from .refine import refine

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
    other_counts: dict[int, list[int]]
    agreements: dict[int, float]
    """Of an ensemble's members with the labels, where one chose them."""
    supports: dict[int, dict[int, float]]
    """Each count's support, where an ensemble chose or confirmed the count."""
    at_limit: list[int]
    """The free modes that may have more clusters than the search went to."""
    steps: Sequence[Step]
    codes: Sequence[float]
    """The values that were taken as missing."""


class Task(NamedTuple):
    """`counts` has None for a free mode, and `steps` is None if they are to be chosen."""

    modes: Sequence[int]
    counts: Sequence[int | None]
    connectivity: Mapping[int, Graph] = MappingProxyType({})
    """The graph in which a mode's clusters must be connected, with weights of one."""
    steps: Sequence[Step] | None = ()

    def may_pair(self, a: int, b: int) -> bool:
        counts = {self.counts[a], self.counts[b]} - {None}
        ends = [(g.heads, g.tails) if (g := self.connectivity.get(j)) else () for j in (a, b)]
        return np.array_equal(ends[0], ends[1]) and len(counts) < 2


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


def _distinct_count(embedding: ModeEmbedding, task: Task) -> int:
    is_connected = embedding.mode in task.connectivity
    return embedding.n if is_connected else DistinctSlices(embedding.coordinates).n


def _with_unseen(
    labels: Integers, seen: Integers, hierarchy: Hierarchy, graph: Graph | None
) -> Integers:
    """Give each slice with no entry the label of the one that it goes with in the tree."""
    if graph:
        return renumber(labels[owners(graph, seen)])
    whole = labels[np.searchsorted(seen, hierarchy.originals)][hierarchy.point_of_slice]
    whole[seen] = labels
    return renumber(whole)


def _of_distinct(data: Data, task: Task, n_threads: int | None, is_strict: bool) -> Found:
    begin_stage("normalising")
    clustered = normalized(data, task.steps)
    recipe, modes = clustered.recipe, [j for j in reversed(clustered.order) if j in task.modes]
    singles: list[Integers] = [np.arange(n) for n in data.shape]
    found = Found(singles, {}, {}, {}, {}, {}, [], recipe.steps, recipe.codes)
    if not modes:
        return found
    begin_stage("embedding slices")

    def may_pair(a: int, b: int) -> bool:
        columns = [[each.values for each in data.covariates.get(j, ())] for j in (a, b)]
        return task.may_pair(a, b) and np.array_equal(columns[0], columns[1])

    embedded = embed(clustered, modes, find_twins(data, modes, may_pair))
    del clustered  # the embedding keeps what it needs
    embeddings, twin_of = embedded.embeddings, {j: embedded.twins.get(j, j) for j in task.modes}
    told = {twin_of[mode]: count for mode in modes if (count := task.counts[mode])}
    for mode, count in told.items():
        told[mode] = min(count, _distinct_count(embeddings[mode], task))
        if told[mode] < count and task.steps is None and len(recipe.steps) > len(data.covariates):
            # The steps took out all that told some slices apart.
            return _of_distinct(
                data, task._replace(steps=with_covariates((), data)), n_threads, is_strict
            )
        if told[mode] < count and is_strict:
            raise ValueError(
                f"n_clusters asks for {count} clusters of mode {mode}, which has only "
                f"{told[mode]} distinct slices with an observed entry, and equal slices share a "
                "label. Ask for fewer."
            )
    begin_stage("growing trees")
    graphs = {
        j: among(g, embeddings[j].seen) for j, g in task.connectivity.items() if j in embeddings
    }
    embeddings |= {j: with_smooth_signal(embeddings[j], graph) for j, graph in graphs.items()}
    told |= {j: max(told[j], g.n_pieces) for j, g in graphs.items() if j in told}
    choices = _side_by_side(lambda e: choose(e, graphs.get(e.mode)), embeddings, n_threads)
    choices = reconciled(embeddings, choices)
    begin_stage("refining clusters")
    labels, trees, other_counts, agreements, supports = refine(embedded, choices, told)
    for mode, j in twin_of.items():
        seen, n, graph = embeddings[j].seen, data.shape[mode], task.connectivity.get(mode)
        found.hierarchies[mode] = Hierarchy.of(trees[j], seen, n, graph)
        found.labels[mode] = _with_unseen(labels[j], seen, found.hierarchies[mode], graph)
        found.unseen[mode] = np.delete(np.arange(n), seen)
        found.other_counts[mode] = other_counts[j]
        if j in agreements:
            found.agreements[mode] = agreements[j]
        if j in supports:
            found.supports[mode] = supports[j]
        # The search may settle in the last step of its grid on data that have more clusters.
        found_count = n_groups(labels[j]) - trees[j].least + 1
        if j not in told and found_count > count_grid(1, MOST_CLUSTERS)[-2]:
            found.at_limit.append(mode)
    return found


def find_labels(
    data: Data, task: Task, n_threads: int | None = None, is_strict: bool = True
) -> Found:
    """Unless `is_strict`, a count beyond the distinct slices is lowered, and not refused."""
    copies = find_copies(data, task.connectivity)
    with compiling_ahead(__package__, n_threads or core_count()):
        found = _of_distinct(without_copies(data, copies), task, n_threads, is_strict)
    for mode, own in copies.items():
        found.labels[mode] = found.labels[mode][own] if mode in task.modes else np.arange(len(own))
        if tree := found.hierarchies.get(mode):
            originals, points = first_members(own)[tree.originals], tree.point_of_slice[own]
            found.hierarchies[mode] = Hierarchy(tree.linkage, tree.graph, originals, points)
            found.unseen[mode] = np.flatnonzero(np.isin(own, found.unseen[mode]))
    return found
