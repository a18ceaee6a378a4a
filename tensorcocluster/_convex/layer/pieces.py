"""For q = 1, the pieces of the optimum: the connected sets of its equal entries.

A solve makes only whole slices exactly equal. Its duals show the rest, since the two entries of an
edge are equal wherever its dual lies strictly within its bounds.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Array, Floats, Integers, to_host
from ..._core.compiled import kernel
from ..._core.graph import Graph
from ..._core.partition import unite
from ..operators.backend import unfold

# A dual counts as at its bound from this share of it on, which allows for single precision.
_AT_THE_BOUND = 1 - 1e-5


@kernel
def _unite_entries(
    heads: Integers,
    tails: Integers,
    bounds: Floats,
    Z: Floats,
    U: Floats,
    entries: Integers,
    parents: Integers,
) -> None:
    """Z has a row for each edge. U and `entries`, its entries' numbers, have one for each node."""
    for edge in range(len(heads)):
        a, b = heads[edge], tails[edge]
        for c in range(Z.shape[1] if bounds[edge] > 0 else 0):
            if abs(Z[edge, c]) < bounds[edge] or U[a, c] == U[b, c]:
                unite(parents, entries[a, c], entries[b, c])


@kernel
def _flatten(parents: Integers) -> None:
    for entry in range(len(parents)):
        parents[entry] = parents[parents[entry]]  # a parent comes first, so it has its root


def pieces(
    graphs: Sequence[Graph],
    radii: Sequence[Floats],
    duals: Sequence[Array | None],
    centroids: Array,
) -> Integers:
    """Return for each entry the first of its piece, numbered within its member.

    `centroids` has the members along axis 0. The other arguments are by mode of their stack, and
    the duals have a row for each edge.
    """
    count, size = len(centroids), math.prod(centroids.shape[1:])
    U = to_host(centroids).reshape(-1, *centroids.shape[2:])
    entries, parents = np.arange(U.size).reshape(U.shape), np.arange(U.size)
    for j, graph in enumerate(graphs):
        if graph.n_edges:
            rows = to_host(duals[j]), unfold(U, j, count)
            _unite_entries(
                graph.heads, graph.tails, _AT_THE_BOUND * radii[j],
                *(np.require(each, np.float64, ["C", "W"]) for each in rows),
                np.ascontiguousarray(unfold(entries, j, count)), parents,
            )  # fmt: skip
    _flatten(parents)
    return (parents % size).astype(np.int32).reshape(centroids.shape)
