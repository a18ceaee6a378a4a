"""Empty slices that need no solve, where no other mode is clustered.

Such a slice enters F only through its edges. With one edge it equals its neighbour, and the edge's
dual is zero. In a chain, by the triangle inequality, a run of them is best crossed in one jump, at
its weakest edge. So the run is that one edge between its observed ends, and every edge of the run
carries that edge's dual. Iterations would need many times the run's length to find that out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import (
    Array,
    Integers,
    Labels,
    along,
    beside,
    namespace,
    other_modes,
    take,
    to_host,
)
from ..._core.graph import Graph
from ..._core.partition import first_members
from .problem import Problem


def _with(items: Sequence[Array], mode: int, item: Array) -> tuple[Array, ...]:
    return (*items[:mode], item, *items[mode + 1 :])


@dataclass(frozen=True)
class EmptyRuns:
    """The way between a problem and its shorter form."""

    mode: int
    kept: Integers
    """The slices of the shorter problem."""
    owners: Integers
    """For each slice, the kept one that it equals, numbered among those."""
    jumps: Integers
    """The edges of the shorter problem."""
    carried: Integers
    """For each edge, the jump whose dual it has, numbered among those; or −1 for a zero dual."""

    @classmethod
    def of(cls, problem: Problem) -> "EmptyRuns | None":
        if len(problem.clustered) != 1 or not problem.units.n_missing:
            return None
        mode, xp = problem.clustered[0], namespace(problem.values)
        graph, others = problem.graphs[mode], other_modes(mode, len(problem.shape))
        is_missing = xp.isnan(problem.values)
        is_empty = to_host(xp.all(is_missing, axis=others) if others else is_missing)
        return (cls.of_chain if graph.follows_order else cls._of_leaves)(mode, graph, is_empty)

    @classmethod
    def _of_leaves(cls, mode: int, graph: Graph, is_empty: np.ndarray) -> "EmptyRuns | None":
        """Drop the empty slices with one edge. The default weights tie them all to one slice."""
        is_leaf = is_empty & (graph.degrees() == 1)
        # Of two leaves that share their edge, the head stays.
        is_leaf[graph.heads[is_leaf[graph.tails]]] = False
        is_jump = ~(is_leaf[graph.heads] | is_leaf[graph.tails])
        if not is_leaf.any() or not is_jump.any():
            return None
        owners = np.cumsum(~is_leaf) - 1
        for ends, others in (graph.heads, graph.tails), (graph.tails, graph.heads):
            owners[ends[is_leaf[ends]]] = owners[others[is_leaf[ends]]]
        carried = np.where(is_jump, np.cumsum(is_jump) - 1, -1)
        return cls(mode, np.flatnonzero(~is_leaf), owners, np.flatnonzero(is_jump), carried)

    @classmethod
    def of_chain(cls, mode: int, graph: Graph, is_empty: np.ndarray) -> "EmptyRuns | None":
        """Drop all empty slices, except one in a piece that has no others."""
        is_kept, pieces = ~is_empty, graph.components()
        is_kept[first_members(pieces)[np.bincount(pieces, is_kept) == 0]] = True
        kept = np.flatnonzero(is_kept)
        is_joined = pieces[kept[:-1]] == pieces[kept[1:]]
        if is_kept.all() or not is_joined.any():
            return None
        # Run r is the steps from the kept slice r to the next. A step without an edge weighs zero.
        runs, weights = np.cumsum(is_kept)[:-1] - 1, np.zeros(graph.n - 1)
        weights[graph.heads] = graph.weights
        steps = np.arange(kept[0], kept[-1])
        weakest = steps[np.lexsort((-steps, weights[steps], runs[steps]))][kept[:-1] - kept[0]]
        numbers = np.append(np.where(is_joined, np.cumsum(is_joined) - 1, -1), -1)
        owners = np.searchsorted(weakest, np.arange(graph.n))
        jumps = np.searchsorted(graph.heads, weakest[is_joined])
        return cls(mode, kept, owners, jumps, numbers[runs[graph.heads]])

    def shorter_problem(self, problem: Problem) -> Problem:
        graph, c, units = problem.graphs[self.mode], problem.entry_weights, problem.units
        heads, tails = (self.owners[ends[self.jumps]] for ends in (graph.heads, graph.tails))
        shorter = Graph(len(self.kept), heads, tails, graph.weights[self.jumps])
        n_dropped = (graph.n - shorter.n) * (problem.size // graph.n)
        return replace(
            problem,
            values=self.shorter(problem.values),
            units=replace(units, n_missing=units.n_missing - n_dropped),
            graphs=_with(problem.graphs, self.mode, shorter),
            entry_weights=c if c is None or c.shape[self.mode] == 1 else self.shorter(c),
        )

    def shorter(self, tensor: Array) -> Array:
        return take(tensor, self.kept, self.mode)

    def shorter_duals(self, duals: Sequence[Array | None]) -> Sequence[Array | None]:
        if (Z := duals[self.mode]) is None:
            return duals
        return _with(duals, self.mode, take(Z, self.jumps, self.mode))

    def whole_labels(self, labels: Labels) -> Labels:
        return _with(labels, self.mode, labels[self.mode][self.owners])

    def whole_duals(self, duals: Sequence[Array | None]) -> Sequence[Array | None]:
        Z = take(duals[self.mode], np.maximum(self.carried, 0), self.mode)
        is_carried = beside(Z, along(self.carried >= 0, self.mode, Z.ndim), Z.dtype)
        return _with(duals, self.mode, Z * is_carried)
