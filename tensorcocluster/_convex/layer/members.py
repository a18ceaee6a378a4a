"""A batch of separate problems that share their graphs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..._core.arrays import Array, Floats, Integers, is_on_host, take
from ..._core.graph import Graph
from ..engines.numba.threads import ThreadPool, count_parts, work_of
from ..problem.norms import Norm

# The duals of a group have up to about this many entries on the host, so that they stay in cache,
_GROUP_ON_HOST = 2**19
# and this many on a GPU, so that they fit.
_GROUP_ON_DEVICE = 2**25
# An edge's ends, radius and the like count as this many entries.
_ENTRIES_AN_EDGE = 8

Result = TypeVar("Result")


def _repeated(graph: Graph, count: int) -> Graph:
    firsts = graph.n * np.arange(count)[:, None]
    heads, tails = (firsts + graph.heads).ravel(), (firsts + graph.tails).ravel()
    return Graph(graph.n * count, heads, tails, np.ones(len(heads)))


@dataclass(frozen=True, eq=False)
class Members:
    values: Array
    """One problem's X after another, along an axis in front of their modes."""
    graphs: Sequence[Graph]
    """Their weights play no part."""
    radii: Sequence[Floats]
    """For each mode, a row for each member with the radius of each edge. Some may be zero."""
    norm: Norm

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member."""
        return tuple(self.values.shape[1:])

    @cached_property
    def stacked_graphs(self) -> tuple[Graph, ...]:
        """Each mode's graph, with a copy of its nodes and edges for each member."""
        return tuple(_repeated(graph, len(self)) for graph in self.graphs)

    def some(self, numbers: Integers) -> "Members":
        radii = [each[numbers] for each in self.radii]
        return replace(self, values=take(self.values, numbers, 0), radii=radii)

    def in_groups(self, task: Callable[[Integers], Result]) -> list[Result]:
        """Return task(numbers) for consecutive groups of members, on as many threads as pay.

        The groups depend on the problems alone, so the results are the same on any number of cores.
        """
        on_host, size = is_on_host(self.values), math.prod(self.shape)
        n_edges = sum(graph.n_edges for graph in self.graphs)
        dual_size = sum(graph.n_edges * (size // graph.n) for graph in self.graphs)
        entries = len(self) * (max(dual_size, size) + _ENTRIES_AN_EDGE * n_edges)
        n_groups = math.ceil(entries / (_GROUP_ON_HOST if on_host else _GROUP_ON_DEVICE))
        groups = np.array_split(np.arange(len(self)), min(n_groups, len(self)))
        # A large member has threads of its own, and one group keeps a GPU busy.
        is_shared = on_host and count_parts(work_of(n_edges, dual_size)) == 1
        pool, is_over = ThreadPool(len(groups) if is_shared else 1), False
        try:
            return pool.run(lambda group: is_over or task(groups[group]), len(groups))
        finally:
            is_over = True  # after an error or Ctrl-C, the other threads start no further group
            pool.close()
