"""The automatic fit, from data to a partition and a tree for each mode. Start at `find_labels`.

Modes of one slice and copies of slices are left out. Then come the stages:

- `normalize` removes the variation that is not cluster structure.
- `embed` gives each slice a few coordinates. If there are strays, these two run again without them.
- `choose` finds each mode's clusters from that mode alone.
- `refine` improves them given the other modes', and meets any counts that were asked for.

Last, any clusters below a least size are merged or filled.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType
from typing import NamedTuple, TypeVar

import numpy as np

from .._convex.engines.numba.threads import core_count
from .._convex.solve.progress import begin_stage
from .._core.arrays import Integers, Labels
from .._core.clustering.counts import count_grid, exactly, from_least, up_to
from .._core.clustering.grow import MOST_CLUSTERS, Hierarchy
from .._core.compiled.ahead import compiling_ahead
from .._core.distinct import DistinctSlices
from .._core.graph import Graph
from .._core.partition import first_members, n_groups, renumber
from .._core.regions import among, owners
from .._input.data import Data, with_only
from .._input.unit_modes import without_unit_modes
from .choose import choose, reconciled
from .embed import ModeEmbedding, TensorEmbedding, embed, find_twins, with_smooth_signal
from .least_sizes import with_least_size
from .normalize import Recipe, Step, find_copies, normalized, with_covariates, without_copies
from .refine import Assessment, Refined, Strays, find_strays, refine

# A mode with fewer slices gets no thread. Its time is mostly in Python, which holds the GIL.
_FEWEST_FOR_THREAD = 300
# Nor does a mode with more, because Ctrl-C cannot stop a thread, and it would run on for long.
_MOST_FOR_THREAD = 50_000
# The number of stages that a progress bar shows.
STAGES = 4

Result = TypeVar("Result")


class Clusters(NamedTuple):
    labels: Integers
    hierarchy: Hierarchy
    unseen: Integers
    assessment: Assessment = Assessment()
    is_at_limit: bool = False
    """Whether the count was chosen near the limit of the search, and so may be too low."""

    def spread(self, places: Integers, own: Integers) -> "Clusters":
        return self._replace(
            labels=self.labels[places],
            hierarchy=self.hierarchy.spread(places, own),
            unseen=np.flatnonzero(np.isin(places, self.unseen)),
        )


class Found(NamedTuple):
    clusters: dict[int, Clusters]
    """For each clustered mode."""
    shape: tuple[int, ...]
    steps: Sequence[Step]
    codes: Sequence[float]

    @property
    def labels(self) -> Labels:
        """For every mode. In one that is not clustered, each slice has a separate label."""
        return tuple(
            self.clusters[j].labels if j in self.clusters else np.arange(n)
            for j, n in enumerate(self.shape)
        )

    @property
    def hierarchies(self) -> dict[int, Hierarchy]:
        return {mode: each.hierarchy for mode, each in self.clusters.items()}


class Task(NamedTuple):
    modes: Sequence[int]
    counts: Sequence[range | None]
    """For every mode, the rising numbers of clusters that it may have, or None for any."""
    connectivity: Mapping[int, Graph] = MappingProxyType({})
    """The graph in which a mode's clusters must be connected, with weights of one."""
    steps: Sequence[Step] | None = ()
    """The normalising steps, or None to choose them."""
    least_sizes: Mapping[int, int] = MappingProxyType({})
    """The fewest slices in a cluster, for each mode where that is more than one."""
    is_strict: bool = True
    """Whether a count or a size that cannot be met is an error. If not, the fit comes close."""

    @property
    def told(self) -> list[int | None]:
        """For every mode, its count if only one is allowed."""
        return [each[0] if each and len(each) == 1 else None for each in self.counts]

    def has_sizes(self, labels: Labels) -> bool:
        return all(np.bincount(labels[j]).min() >= n for j, n in self.least_sizes.items())

    def allows(self, labels: Labels) -> bool:
        pairs = zip(map(n_groups, labels), self.counts, strict=True)
        return self.has_sizes(labels) and all(not wish or count in wish for count, wish in pairs)

    def may_pair(self, a: int, b: int) -> bool:
        """Return whether two modes may share labels: their graphs are equal, and counts agree."""
        counts = {self.counts[a], self.counts[b]} - {None}
        ends = [(g.heads, g.tails) if (g := self.connectivity.get(j)) else () for j in (a, b)]
        return np.array_equal(ends[0], ends[1]) and len(counts) < 2

    def on_modes(self, kept: list[int]) -> "Task":
        return Task(
            [kept.index(j) for j in self.modes if j in kept],
            [self.counts[j] for j in kept],
            {kept.index(j): graph for j, graph in self.connectivity.items() if j in kept},
            self.steps and [(name, j if j is None else kept.index(j)) for name, j in self.steps],
            is_strict=self.is_strict,
        )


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


def _embedded(
    data: Data, task: Task, sets_aside: bool
) -> tuple[TensorEmbedding, Recipe, dict[int, Strays]]:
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
            return embedded, recipe, strays
        found |= {mode: found[twin] for mode, twin in twins.items() if twin in found}
        strays |= {
            j: strays[j].and_then(each) if j in strays else each for j, each in found.items()
        }
        del clustered, embedded  # each is as large as the data
        rest = with_only(data, {mode: each.rest for mode, each in strays.items()})
        clustered = normalized(rest, recipe.steps)


def _on_all_slices(
    refined: Refined,
    embedding: ModeEmbedding,
    graph: Graph | None,
    strays: Strays | None,
) -> Clusters:
    labels, tree, count, seen = refined.labels, refined.tree, refined.told, embedding.seen
    n, n_found = embedding.tucker.shape[embedding.mode], n_groups(labels)
    hierarchy = Hierarchy.of(tree, seen, n, graph)
    # An unseen slice gets the label of the slice that it goes with in the hierarchy.
    if graph:
        whole = labels[owners(graph, seen)]
    else:
        whole = labels[np.searchsorted(seen, hierarchy.originals)][hierarchy.point_of_slice]
        whole[seen] = labels
    # With more clusters than the limit, the search may end anywhere in the last step of its grid.
    is_at_limit = not count and n_found - tree.least >= count_grid(1, MOST_CLUSTERS)[-2]
    unseen = np.delete(np.arange(n), seen)
    clusters = Clusters(whole, hierarchy, unseen, refined.assessment, is_at_limit)
    if strays:
        clusters = clusters.spread(strays.hosts, strays.rest)
        for place, members in enumerate(refined.lone[: count - n_found if count else None]):
            clusters.labels[members] = n_found + place
        clusters = clusters._replace(hierarchy=clusters.hierarchy.with_outliers(refined.lone[::-1]))
    return clusters._replace(labels=renumber(clusters.labels))


def _run_stages(
    data: Data, task: Task, n_threads: int | None, sets_aside: bool = True
) -> tuple[dict[int, Clusters], Recipe]:
    embedded, recipe, strays = _embedded(data, task, sets_aside)
    if not (embeddings := embedded.embeddings):
        return {}, recipe
    # A mode is clustered through its twin's embedding, if it has a twin.
    twin_of = {j: embedded.twins.get(j, j) for j in task.modes}
    allowed = {twin_of[mode]: counts for mode in task.modes if (counts := task.counts[mode])}
    for mode, counts in allowed.items():
        embedding = embeddings[mode]
        # Equal slices share a cluster, unless each has its place in a graph.
        most = embedding.n if mode in task.connectivity else DistinctSlices(embedding.coordinates).n
        if counts[0] <= most:
            allowed[mode] = up_to(counts, most)
            continue
        if strays:
            return _run_stages(data, task, n_threads, sets_aside=False)
        if task.steps is None and len(recipe.steps) > len(data.covariates):
            # The chosen steps may have made different slices equal, so start again without them.
            plain = task._replace(steps=with_covariates((), data))
            return _run_stages(data, plain, n_threads)
        if task.is_strict:
            raise ValueError(
                f"n_clusters asks for {counts[0]} clusters of mode {mode}, which has only {most} "
                "distinct slices with an observed entry, and equal slices share a label. Ask for "
                "fewer."
            )
        allowed[mode] = exactly(most)
    begin_stage("growing trees")
    graphs = {
        j: among(g, embeddings[j].seen) for j, g in task.connectivity.items() if j in embeddings
    }
    embeddings |= {j: with_smooth_signal(embeddings[j], graph) for j, graph in graphs.items()}
    for j in graphs.keys() & allowed.keys():
        allowed[j] = from_least(allowed[j], graphs[j].n_pieces) or exactly(graphs[j].n_pieces)
    chosen = _for_each_mode(lambda e: choose(e, graphs.get(e.mode)), embeddings, n_threads)
    embeddings |= {j: embedding for j, (embedding, _) in chosen.items()}
    choices = reconciled(embeddings, {j: choice for j, (_, choice) in chosen.items()})
    begin_stage("refining clusters")
    refined = refine(embedded, choices, allowed, strays)
    return {
        mode: _on_all_slices(refined[j], embeddings[j], task.connectivity.get(mode), strays.get(j))
        for mode, j in twin_of.items()
    }, recipe


def _with_least_sizes(found: Found, data: Data, task: Task) -> Found:
    """Sizes count every slice, so this embeds the data again, with their copies and strays."""
    clusters = dict(found.clusters)
    for mode, least in task.least_sizes.items():
        if np.bincount(labels := clusters[mode].labels).min() >= least:
            continue
        embedding = embed(normalized(data, found.steps), [mode]).embeddings[mode]
        points = DistinctSlices(embedding.padded(embedding.coordinates)).slices
        counts = task.counts[mode] or range(1, len(labels) + 1)
        met = with_least_size(points, labels, task.connectivity.get(mode), least, counts)
        if met is not None:
            clusters[mode] = clusters[mode]._replace(labels=met, is_at_limit=False)
        elif task.is_strict:
            raise ValueError(
                f"The fit found no {counts[0]} connected clusters of mode {mode} that each have "
                f"min_cluster_size={least} slices. Lower that, or n_clusters."
            )
    return found._replace(clusters=clusters)


def find_labels(data: Data, task: Task, n_threads: int | None = None) -> Found:
    """Return the clusters and the trees of the task's modes.

    An n × p × 1 tensor gets the clusters of the n × p matrix. Copies of a slice are clustered as
    one slice, and then share its label.
    """
    squeezed, kept = without_unit_modes(data, [mode for _, mode in task.steps or ()])
    inner = task.on_modes(kept)
    copies = find_copies(squeezed, inner.connectivity)
    with compiling_ahead(__package__, n_threads or core_count()):
        found, recipe = _run_stages(without_copies(squeezed, copies), inner, n_threads)
    clusters = {
        mode: Clusters(np.arange(1), Hierarchy.without_merges(Graph.edgeless(1)), np.arange(0))
        for mode in task.modes
        if mode not in kept
    }
    for j, own in found.items():
        clusters[kept[j]] = own.spread(copies[j], first_members(copies[j])) if j in copies else own
    steps = [(name, j if j is None else kept[j]) for name, j in recipe.steps]
    return _with_least_sizes(Found(clusters, data.shape, steps, recipe.codes), data, task)
