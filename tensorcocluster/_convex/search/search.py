"""The search: solve, move each mode's λ towards its count, and solve again from there."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ..._core.arrays import computing_on
from ..._core.partition import equal_slices, n_groups
from ..solve.prepared import PreparedProblem
from ..solve.progress import ProgressBar
from ..solve.solution import Solution
from .solves import Reached, Solves
from .steps import LARGEST_LOG, ModeSearch, Trial

_MOST_STEPS = 40


def _first_log(prepared: PreparedProblem, mode: int) -> float:
    """Return the log λ at which a slice's edges could move its entries by their spread."""
    graph, units = prepared.graphs[mode], prepared.data.units
    spread = min(units.spread or units.scale, prepared.loss.delta)
    width = math.prod(prepared.data.shape) / graph.n
    pull = float(np.mean(graph.degrees(graph.weights))) / math.sqrt(width)
    return min(math.log(spread) + math.log(units.weight) - math.log(pull), LARGEST_LOG)


def _searches(prepared: PreparedProblem, counts: Sequence[int | None]) -> dict[int, ModeSearch]:
    """Return a search for each mode that needs a λ above zero.

    No λ joins two pieces of a graph, or gives more clusters than there are distinct slices.
    """
    searches, values = {}, prepared.data.values
    for mode, (count, graph) in enumerate(zip(counts, prepared.graphs, strict=True)):
        with computing_on(values):
            if count and graph.n_edges and count < n_groups(equal_slices(values, mode)):
                searches[mode] = ModeSearch(mode, max(count, graph.n_pieces))
    return searches


def search(
    prepared: PreparedProblem, counts: Sequence[int | None], optional: Collection[int] = ()
) -> Solution:
    """Return the solution with these counts, or the nearest that was met. It warns of nothing.

    A mode with None gets a λ of zero. The counts of the `optional` modes matter last.
    """

    def misses(reached: Reached) -> list[float]:
        pairs = enumerate(zip(counts, reached.n_clusters, strict=True))
        each = {j: abs(math.log(found / count)) for j, (count, found) in pairs if count}
        return [sum(each[j] for j in each if j not in optional), sum(each.values())]

    searches = _searches(prepared, counts)
    logs = [_first_log(prepared, j) if j in searches else -math.inf for j in range(len(counts))]
    nearest = None
    with Solves(prepared.quiet()) as solves, ProgressBar(prepared.options, unit="λ") as bar:
        for step in range(_MOST_STEPS):
            lams = tuple(map(math.exp, logs))
            last = solves.next(lams)
            nearest = min(nearest or last, last, key=misses)
            if step and all(own.is_met(last.n_clusters[j]) for j, own in searches.items()):
                # Right at a fusion, the counts depend on where a solve starts. So look for λ at
                # which a caller's own `solve` finds them too.
                solves.forget()
                last = solves.next(lams)
                nearest = min(last, nearest, key=misses)
            bar.show(step + 1)
            tried = tuple(logs)
            for mode, own in searches.items():
                logs[mode] = own.next_log(Trial(tried, last.n_clusters[mode]))
            if tuple(logs) == tried:
                break
        assert nearest is not None
        return solves.solution(nearest)
