"""Where things lie in the flat arrays that the kernels read, and how threads share the work.

A part is a run of slices of mode 0. For mode 0 it takes the same share of the edges as it has of
the slices. For every other mode it takes all edges, and the columns of the unfolding that lie in
its slices. So no two parts write to the same place, and all modes are updated at once.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...._core.arrays import Integers
from ...._core.graph import Graph
from ...._core.partition import stable_order
from .threads import count_parts, work_of

# A plan is one part's work. It has a row for each mode with edges, with these fields: the mode, its
# number of nodes, the product of the later modes' lengths, the entries in a slice, and the offsets
# of its duals and of its nodes; then the part's ranges of edges, columns and nodes.
MODE, LENGTH, INNER, WIDTH, DUAL_BASE, NODE_BASE = range(6)
FIRST_EDGE, END_EDGE, FIRST_COLUMN, END_COLUMN, FIRST_NODE, END_NODE = range(6, 12)

TILE = 1024
"""Columns handled at a time, so that a mode's slices stay in cache while its edges stream by."""
# With fewer columns than this, a part would read the other modes' duals in too short runs.
_FEWEST_COLUMNS = 128


def share(n: int, parts: int, part: int) -> tuple[int, int]:
    """Return the start and end of one of `parts` nearly equal runs of range(n)."""
    return n * part // parts, n * (part + 1) // parts


def split(n: int, parts: int) -> list[tuple[int, int]]:
    return [share(n, parts, part) for part in range(parts)]


class Layout:
    """The positions of all modes' edges, nodes and duals, laid end to end.

    Graph 0 may have more nodes than shape[0]. Those are slices of other slabs.
    """

    def __init__(
        self, shape: Sequence[int], graphs: Sequence[Graph], widths: Sequence[int] = ()
    ) -> None:
        self.shape = tuple(shape)
        self.graphs = graphs
        self.row_size = math.prod(shape[1:])
        self.widths = list(widths) or [math.prod(shape) // n for n in shape]
        self.heads = np.concatenate([graph.heads for graph in graphs])
        self.tails = np.concatenate([graph.tails for graph in graphs])
        self.edge_starts = [0]
        self.node_starts = [0]
        self.dual_starts = [0]
        for graph, width in zip(graphs, self.widths, strict=True):
            self.edge_starts.append(self.edge_starts[-1] + graph.n_edges)
            self.node_starts.append(self.node_starts[-1] + graph.n)
            self.dual_starts.append(self.dual_starts[-1] + graph.n_edges * width)

    def count_parts(self) -> int:
        widths = (w for g, w in zip(self.graphs[1:], self.widths[1:], strict=True) if g.n_edges)
        most = min([self.shape[0], *(max(width // _FEWEST_COLUMNS, 2) for width in widths)])
        return count_parts(work_of(self.edge_starts[-1], self.dual_starts[-1]), most)

    def tile_size(self, n_slices: int) -> int:
        """Return the entries of the largest tile of a part with this many slices."""
        sizes = (min(n * TILE, n_slices * self.row_size) for n in self.shape[1:])
        return max(sizes, default=0)

    def modes(self, mode: int | None) -> range:
        """Return the modes that a mode, or None for all, stands for."""
        return range(len(self.shape)) if mode is None else range(mode, mode + 1)

    def edges(self, mode: int) -> slice:
        return slice(self.edge_starts[mode], self.edge_starts[mode + 1])

    def plan(self, first: int, end: int) -> Integers:
        """Return the plan of the part that has the slices `first` to `end` of mode 0."""
        rows = []
        n_first = self.shape[0]
        for mode, (graph, width) in enumerate(zip(self.graphs, self.widths, strict=True)):
            if not graph.n_edges:
                continue
            start = self.edge_starts[mode]
            count = graph.n_edges
            if mode == 0:
                edges = (start + count * first // n_first, start + count * end // n_first)
                share = (*edges, 0, width, first, end)
            else:
                columns = (width // n_first * first, width // n_first * end)
                share = (start, start + count, *columns, 0, graph.n)
            bases = (self.dual_starts[mode] - start * width, self.node_starts[mode])
            inner = math.prod(self.shape[mode + 1 :])
            rows.append((mode, graph.n, inner, width, *bases, *share))
        return np.array(rows, dtype=np.int64).reshape(-1, END_NODE + 1)

    def incidence(self) -> tuple[Integers, Integers]:
        """Return each node's edges in CSR form: the starts, and the list of edges' ends.

        The list has 2e where the node is the head of edge e, and 2e + 1 where it is the tail.
        """
        bases = np.repeat(self.node_starts[:-1], np.diff(self.edge_starts))
        ends = np.column_stack([self.heads + bases, self.tails + bases]).ravel()
        starts = np.zeros(self.node_starts[-1] + 1, np.int64)
        np.cumsum(np.bincount(ends, minlength=self.node_starts[-1]), out=starts[1:])
        return starts, stable_order(ends)
