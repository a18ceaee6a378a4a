"""Divide mode 0 among the slabs: the slices and edges that each holds, and those it borrows."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...._core.arrays import Integers
from ...._core.graph import Graph


class Share(NamedTuple):
    """A slab's part of the graph of mode 0.

    An edge between two slabs is held by both, and both make the same update to its dual.
    """

    nodes: Integers
    """The `n_own` slices that the slab owns, then the neighbours that it borrows from others."""
    n_own: int
    edges: Integers
    """The `n_own_edges` edges whose heads it owns, then those of which it owns only the tail."""
    n_own_edges: int
    graph: Graph
    """Those edges, between positions in `nodes`."""

    @property
    def own_slices(self) -> Integers:
        return self.nodes[: self.n_own]


def deal(graph: Graph, n_slabs: int) -> list[Share]:
    """Return each slab's share. Neighbours stay together, so that few slices have to be sent."""
    order = reverse_cuthill_mckee(graph.matrix(), symmetric_mode=True)
    shares = []
    for members in np.array_split(order, n_slabs):
        own_slices = np.sort(members)
        is_own = np.zeros(graph.n, dtype=bool)
        is_own[own_slices] = True
        own_edges = np.flatnonzero(is_own[graph.heads])
        edges = np.concatenate(
            [own_edges, np.flatnonzero(~is_own[graph.heads] & is_own[graph.tails])]
        )
        heads, tails = graph.heads[edges], graph.tails[edges]
        nodes = np.concatenate(
            [own_slices, np.setdiff1d(np.union1d(heads, tails), own_slices)]
        ).astype(np.int64)
        position = np.empty(graph.n, np.int64)
        position[nodes] = np.arange(len(nodes))
        local = Graph(len(nodes), position[heads], position[tails], graph.weights[edges])
        shares.append(Share(nodes, len(own_slices), edges, len(own_edges), local))
    return shares


class Route(NamedTuple):
    """The `rows` that the slab `sender` sends, and their `places` among the receiver's items."""

    sender: int
    rows: Integers
    places: Integers


def routes(offered: list[Integers], wanted: list[Integers]) -> list[list[Route]]:
    """Return, for each slab, the routes that bring its `wanted` items from all that offer them."""
    found: list[list[Route]] = []
    for items in wanted:
        matches = (np.intersect1d(offer, items, True, return_indices=True) for offer in offered)
        found.append([Route(s, *match[1:]) for s, match in enumerate(matches) if len(match[0])])
    return found
