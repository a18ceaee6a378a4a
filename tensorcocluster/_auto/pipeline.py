"""Run the stages of the automatic fit, from data to a partition and a tree for each mode."""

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
from .._input.data import Data, with_only
from .choose import choose
from .embed import ModeEmbedding, TensorEmbedding, embed, find_twins, with_smooth_signal
from .normalize import Recipe, Step, find_copies, normalized, with_covariates, without_copies
from .refine import Strays, find_strays, refine, with_own_clusters

# A mode with fewer slices gets no thread. Its time is mostly in Python, which holds the GIL.
_FEWEST_FOR_THREAD = 300
# Nor does a mode with more, because Ctrl-C cannot stop a thread, and it would run on for long.
_MOST_FOR_THREAD = 50_000
# The number of stages that a progress bar shows.
STAGES = 4

Result = TypeVar("Result")


@dataclass(frozen=True)
class Found:
    """The result of the automatic fit. Each dict is by mode, and has only clustered modes."""

    labels: list[Integers]
    """For every mode. In a mode that is not clustered, each slice has a separate label."""
    hierarchies: dict[int, Hierarchy]
    unseen: dict[int, Integers]
    """For each clustered mode, the slices with no observed entry."""
    other_counts: dict[int, list[int]]
    """A few other plausible numbers of clusters."""
    agreements: dict[int, float]
    """The mean agreement of the ensemble's members with the labels, where there is an ensemble."""
    supports: dict[int, dict[int, float]]
    """Each count's support, where an ensemble chose or confirmed the count."""
    at_limit: list[int]
    """The modes whose count was chosen near the limit of the search, and so may be too low."""
    steps: Sequence[Step]
    """The normalising steps that were applied."""
    codes: Sequence[float]
    """The values that were taken as missing."""


class Task(NamedTuple):
    """What the automatic fit is asked to do."""

    modes: Sequence[int]
    """The modes to cluster."""
    counts: Sequence[int | None]
    """For every mode, its number of clusters, or None to choose it."""
    connectivity: Mapping[int, Graph] = MappingProxyType({})
    """The graph in which a mode's clusters must be connected, with weights of one."""
    steps: Sequence[Step] | None = ()
    """The normalising steps, or None to choose them."""

    def may_pair(self, a: int, b: int) -> bool:
        """Return whether two modes may share labels: their graphs are equal, and counts agree."""
        counts = {self.counts[a], self.counts[b]} - {None}
        ends = [(g.heads, g.tails) if (g := self.connectivity.get(j)) else () for j in (a, b)]
        return np.array_equal(ends[0], ends[1]) and len(counts) < 2


def _for_each_mode(
    function: Callable[[ModeEmbedding], Result],
    embeddings: Mapping[int, ModeEmbedding],
    n_threads: int | None,
) -> dict[int, Result]:
    """Return the function's result for each mode, with some modes run on other threads.

    The longest mode, which comes first, always stays on this thread, where Ctrl-C can stop it.
    """
    others = list(embeddings)[1:]
    threaded = [
        mode for mode in others if _FEWEST_FOR_THREAD <= embeddings[mode].n <= _MOST_FOR_THREAD
    ]
    if not (workers := min(len(threaded), (n_threads or core_count()) - 1)):
        return {mode: function(embedding) for mode, embedding in embeddings.items()}
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {mode: pool.submit(function, embeddings[mode]) for mode in threaded}
        here = {mode: function(embeddings[mode]) for mode in embeddings if mode not in futures}
        return {mode: here[mode] if mode in here else futures[mode].result() for mode in embeddings}
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _distinct_count(embedding: ModeEmbedding, task: Task) -> int:
    """Return the most clusters that a mode can have. Equal slices share one, unless in a graph."""
    is_connected = embedding.mode in task.connectivity
    return embedding.n if is_connected else DistinctSlices(embedding.coordinates).n


def _with_unseen(
    labels: Integers, seen: Integers, hierarchy: Hierarchy, graph: Graph | None
) -> Integers:
    """Return labels for all slices, given those of the `seen` ones.

    A slice with no observed entry gets the label of the slice that it goes with in the hierarchy.
    """
    if graph:
        return renumber(labels[owners(graph, seen)])
    whole = labels[np.searchsorted(seen, hierarchy.originals)][hierarchy.point_of_slice]
    whole[seen] = labels
    return renumber(whole)


class _Embedded(NamedTuple):
    """The data without their strays, embedded."""

    embedded: TensorEmbedding
    recipe: Recipe
    modes: list[int]
    """The modes to cluster, the longest first."""
    strays: dict[int, Strays]


def _embedded(data: Data, task: Task, sets_aside: bool) -> _Embedded:
    """Normalise and embed the data. If `sets_aside`, do so again without strays until none is left.

    The steps stay those that all the data got, since a model applies them to all.
    """

    def may_pair(a: int, b: int) -> bool:
        columns = [[each.values for each in data.covariates.get(j, ())] for j in (a, b)]
        return task.may_pair(a, b) and np.array_equal(columns[0], columns[1])

    begin_stage("normalising")
    clustered = normalized(data, task.steps)
    recipe = clustered.recipe
    modes = [j for j in reversed(clustered.order) if j in task.modes]
    begin_stage("embedding slices")
    twins = find_twins(data, modes, may_pair)
    strays: dict[int, Strays] = {}
    while True:
        embedded = embed(clustered, modes, twins)
        # Each slice of a connected mode has a place in its graph.
        found = {
            mode: these
            for mode, embedding in embedded.embeddings.items()
            if sets_aside and mode not in task.connectivity and (these := find_strays(embedding))
        }
        if not found:
            return _Embedded(embedded, recipe, modes, strays)
        found |= {mode: found[twin] for mode, twin in twins.items() if twin in found}
        strays |= {
            j: strays[j].and_then(each) if j in strays else each for j, each in found.items()
        }
        del clustered, embedded  # each is as large as the data
        rest = with_only(data, {mode: each.rest for mode, each in strays.items()})
        clustered = normalized(rest, recipe.steps)


def _run_stages(
    data: Data, task: Task, n_threads: int | None, is_strict: bool, sets_aside: bool = True
) -> Found:
    """Return the result of `find_labels` for data without copies."""
    embedded, recipe, modes, strays = _embedded(data, task, sets_aside)
    found = Found(
        labels=[np.arange(n) for n in data.shape],
        hierarchies={},
        unseen={},
        other_counts={},
        agreements={},
        supports={},
        at_limit=[],
        steps=recipe.steps,
        codes=recipe.codes,
    )
    if not modes:
        return found
    embeddings = embedded.embeddings
    # A mode is clustered through its twin's embedding, if it has a twin.
    twin_of = {j: embedded.twins.get(j, j) for j in task.modes}
    told = {twin_of[mode]: count for mode in modes if (count := task.counts[mode])}
    for mode, count in told.items():
        told[mode] = min(count, _distinct_count(embeddings[mode], task))
        if told[mode] < count and strays:
            return _run_stages(data, task, n_threads, is_strict, sets_aside=False)
        if told[mode] < count and task.steps is None and len(recipe.steps) > len(data.covariates):
            # The chosen steps may have made different slices equal, so start again without them.
            return _run_stages(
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
    choices = _for_each_mode(lambda e: choose(e, graphs.get(e.mode)), embeddings, n_threads)
    begin_stage("refining clusters")
    labels, trees, other_counts, agreements, supports, lone = refine(
        embedded, choices, told, strays
    )
    for mode, j in twin_of.items():
        seen = embeddings[j].seen
        n = embeddings[j].tucker.shape[j]
        graph = task.connectivity.get(mode)
        hierarchy = Hierarchy.of(trees[j], seen, n, graph)
        found.labels[mode] = _with_unseen(labels[j], seen, hierarchy, graph)
        found.hierarchies[mode] = hierarchy
        found.unseen[mode] = np.delete(np.arange(n), seen)
        found.other_counts[mode] = other_counts[j]
        if j in strays:
            _put_back(found, mode, strays[j].hosts, strays[j].rest)
            alone = lone[j][: told[j] - n_groups(labels[j]) if j in told else None]
            found.labels[mode] = with_own_clusters(found.labels[mode], alone)
            found.hierarchies[mode] = found.hierarchies[mode].with_outliers(lone[j][::-1])
        if j in agreements:
            found.agreements[mode] = agreements[j]
        if j in supports:
            found.supports[mode] = supports[j]
        # On data with more clusters than the limit, the search may end anywhere in the last step
        # of its grid.
        found_count = n_groups(labels[j]) - trees[j].least + 1
        if j not in told and found_count > count_grid(1, MOST_CLUSTERS)[-2]:
            found.at_limit.append(mode)
    return found


def _put_back(found: Found, mode: int, places: Integers, own: Integers) -> None:
    """Extend a clustered mode to the slices that were left out, as `Hierarchy.spread` does."""
    found.labels[mode] = found.labels[mode][places]
    found.hierarchies[mode] = found.hierarchies[mode].spread(places, own)
    found.unseen[mode] = np.flatnonzero(np.isin(places, found.unseen[mode]))


def find_labels(
    data: Data, task: Task, n_threads: int | None = None, is_strict: bool = True
) -> Found:
    """Return the clusters and the trees of the task's modes.

    Copies of a slice are clustered as one slice, and then share its label. A count above the number
    of distinct slices raises an error if `is_strict`, and is otherwise lowered.
    """
    copies = find_copies(data, task.connectivity)
    with compiling_ahead(__package__, n_threads or core_count()):
        found = _run_stages(without_copies(data, copies), task, n_threads, is_strict)
    # `kept` has, for each slice, the position of its first copy among the slices that were kept.
    for mode, kept in copies.items():
        if mode in task.modes:
            _put_back(found, mode, kept, first_members(kept))
        else:
            found.labels[mode] = np.arange(len(kept))
    return found
