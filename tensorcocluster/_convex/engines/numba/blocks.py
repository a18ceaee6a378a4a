"""A tensor seen through one partition of each mode: block means, and the two terms of F at them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._core.arrays import Floats, Integers, other_modes, unfold
from ...._core.graph import Graph
from ...._core.partition import stable_order
from ...._core.units import Units
from ...problem.norms import Norm, row_norms
from . import certificate
from .layout import split
from .threads import ThreadPool
from .tiles import unfolded


def _outer(vectors: Sequence[Floats]) -> Floats:
    """The flat outer product, which is the single number 1 for no vectors."""
    return functools.reduce(np.multiply.outer, vectors).ravel() if vectors else np.ones(1)


class Blocks:
    """The first `n_own` nodes of graph 0 are the tensor's slices; any others lie elsewhere.

    Their clusters come first in `labels[0]`. Sums run over the tensor's own slices only.
    """

    def __init__(
        self, graphs: Sequence[Graph], labels: Sequence[Integers], n_own: int, pool: ThreadPool
    ) -> None:
        self.graphs, self.labels, self.pool = graphs, labels, pool
        own = labels[0][:n_own]
        self.masses: list[Any] = [np.bincount(own, graphs[0].sizes[:n_own])]
        self.masses += [
            np.bincount(g, h.sizes) for g, h in zip(labels[1:], graphs[1:], strict=True)
        ]
        self.shape = tuple(len(masses) for masses in self.masses)
        starts = np.zeros(self.shape[0] + 1, np.int64)
        np.cumsum(np.bincount(own), out=starts[1:])
        columns = np.zeros(1, np.int64)
        for groups, count in zip(labels[1:], self.shape[1:], strict=True):
            columns = np.add.outer(columns * count, groups).ravel()
        roots = [np.sqrt(graph.sizes) for graph in graphs]
        self._grouping = (
            stable_order(own),
            starts,
            columns,
            roots[0],
            _outer(roots[1:]),
        )
        self._shares = split(self.shape[0], pool.size)
        self._width, self._n_blocks = len(columns), math.prod(self.shape[1:])

    def means(self, U: Floats, units: tuple[float, float], out: Floats) -> None:
        masses = (self.masses[0], _outer(self.masses[1:]))
        self.pool.run(
            lambda part: certificate.block_means(
                *self._shares[part], self._grouping, U.ravel(), masses, units, out.ravel(),
                np.empty(self._width), np.empty(self._n_blocks),
            )
        )  # fmt: skip

    def squared_loss(self, values: Floats, units: Units, means: Floats) -> float:
        squares = self.pool.run(
            lambda part: certificate.squared_error(
                *self._shares[part], self._grouping, values.ravel(), units.affine, means.ravel(),
                self._n_blocks, np.empty(self._width),
            )
        )  # fmt: skip
        return float(sum(squares)) / 2

    def _column_masses(self, mode: int) -> Floats:
        return _outer([self.masses[other] for other in other_modes(mode, len(self.shape))])

    def _mode_sizes(self, mode: int, means: Floats, units: Units, norm: Norm, out: Floats) -> None:
        graph, labels, masses = self.graphs[mode], self.labels[mode], self._column_masses(mode)
        means = means[: self.shape[0]] if mode else means
        if not norm.tuned:
            slices = unfold(units.standardise(means), mode) * masses ** (1 / norm.q)
            out[:] = row_norms(slices[labels[graph.heads]] - slices[labels[graph.tails]], norm.q)
            return
        rows, shares = unfolded(means, mode), split(graph.n_edges, self.pool.size)

        def measure(part: int) -> None:
            own = slice(*shares[part])
            ends = graph.heads[own], graph.tails[own], labels
            certificate.difference_sizes(rows, masses, ends, units.affine[0], norm.q, out[own])

        self.pool.run(measure)

    def difference_sizes(self, means: Floats, units: Units, norm: Norm) -> Floats:
        """Return Σ |(AU)_e|^q for each edge; for q = ∞ the maximum; for an untuned q the norm."""
        sizes, first = np.zeros(sum(graph.n_edges for graph in self.graphs)), 0
        for mode, graph in enumerate(self.graphs):
            if graph.n_edges and means.shape[mode] > 1:
                self._mode_sizes(mode, means, units, norm, sizes[first : first + graph.n_edges])
            first += graph.n_edges
        return sizes
