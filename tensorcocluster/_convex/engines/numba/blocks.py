"""The block means of a tensor under a partition of each mode, and the loss and penalty at them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._core.arrays import Floats, Integers, other_modes, unfold
from ...._core.compiled.simd import LANES, aligned
from ...._core.graph import Graph
from ...._core.partition import stable_order
from ...._core.units import Units
from ...problem.norms import Norm, row_norms
from . import certificate
from .layout import share, split
from .threads import ThreadPool
from .tiles import unfolded_tiles

# The differences are measured in parts of at least this many entries.
_SMALLEST_PART = 2**16


def _outer(vectors: Sequence[Floats]) -> Floats:
    """Return the flattened outer product, which is the single number 1 for no vectors."""
    return functools.reduce(np.multiply.outer, vectors).ravel() if vectors else np.ones(1)


class Blocks:
    """The blocks that `labels` cut a tensor, or one slab of a tensor, into.

    The first `n_local` nodes of graph 0 are this tensor's slices. Any others belong to other slabs,
    and their clusters must be numbered last in `labels[0]`. Sums run over the local slices only.
    """

    def __init__(
        self, graphs: Sequence[Graph], labels: Sequence[Integers], n_local: int, pool: ThreadPool
    ) -> None:
        self.graphs = graphs
        self.labels = labels
        self.pool = pool
        local_labels = labels[0][:n_local]
        self.masses: list[Any] = [np.bincount(local_labels, graphs[0].sizes[:n_local])]
        self.masses += [
            np.bincount(g, h.sizes) for g, h in zip(labels[1:], graphs[1:], strict=True)
        ]
        self.shape = tuple(len(masses) for masses in self.masses)
        starts = np.zeros(self.shape[0] + 1, np.int64)
        np.cumsum(np.bincount(local_labels), out=starts[1:])
        columns = np.zeros(1, np.int64)
        for groups, count in zip(labels[1:], self.shape[1:], strict=True):
            columns = np.add.outer(columns * count, groups).ravel()
        are_alone = (columns[1:] > columns[:-1]).all()
        roots = [np.sqrt(graph.sizes) for graph in graphs]
        self._grouping = (
            stable_order(local_labels),
            starts,
            columns[:0] if are_alone else columns,
            roots[0],
            _outer(roots[1:]),
        )
        self._shares = split(self.shape[0], min(pool.n_parts, self.shape[0]))
        self._row_size = len(columns) + LANES
        self._n_blocks = math.prod(self.shape[1:])

    def means(self, U: Floats, units: tuple[float, float], out: Floats) -> None:
        """Write the block means of U to `out`. `units` is `Units.affine` of the wanted units."""
        masses = (self.masses[0], _outer(self.masses[1:]))
        self.pool.run(
            lambda part: certificate.block_means(
                *self._shares[part], self._grouping, U.ravel(), masses, units, out.ravel(),
                aligned(self._row_size, np.float64), np.empty(self._n_blocks + LANES),
            ),
            len(self._shares),
        )  # fmt: skip

    def squared_loss(self, values: Floats, units: Units, means: Floats) -> float:
        """Return ½‖X − U‖² in standard units, for the U with these block means."""
        squares = self.pool.run(
            lambda part: certificate.squared_error(
                *self._shares[part], self._grouping, values.ravel(), units.affine, means.ravel(),
                self._n_blocks, aligned(self._row_size, np.float64),
            ),
            len(self._shares),
        )  # fmt: skip
        return float(sum(squares)) / 2

    def _column_masses(self, mode: int) -> Floats:
        """Return how many entries of a slice of `mode` lie in each block of the other modes."""
        return _outer([self.masses[other] for other in other_modes(mode, len(self.shape))])

    def _mode_sizes(self, mode: int, means: Floats, units: Units, norm: Norm, out: Floats) -> None:
        """Write one mode's part of `difference_sizes` to `out`."""
        graph = self.graphs[mode]
        labels = self.labels[mode]
        masses = self._column_masses(mode)
        means = means[: self.shape[0]] if mode else means
        if not norm.tuned:
            slices = unfold(units.standardise(means), mode) * masses ** (1 / norm.q)
            out[:] = row_norms(slices[labels[graph.heads]] - slices[labels[graph.tails]], norm.q)
            return
        n_parts = min(self.pool.n_parts, math.ceil(graph.n_edges * len(masses) / _SMALLEST_PART))

        def measure(rows: Floats, columns: slice, edges: slice, sizes: Floats) -> None:
            ends = graph.heads[edges], graph.tails[edges], labels
            certificate.difference_sizes(
                rows, masses[columns], ends, units.affine[0], norm.q, sizes
            )

        def measure_edges(part: int) -> None:
            edges = slice(*share(graph.n_edges, n_parts, part))
            measure(means.ravel(), slice(None), edges, out[edges])

        def measure_columns(part: int) -> Floats:
            sizes = np.zeros(graph.n_edges)
            for columns, rows in unfolded_tiles(means, mode, *share(len(masses), n_parts, part)):
                measure(rows, columns, slice(None), sizes)
            return sizes

        if mode == 0:
            self.pool.run(measure_edges, n_parts)
        else:
            combine = np.maximum if norm.q == math.inf else np.add
            out[:] = functools.reduce(combine, self.pool.run(measure_columns, n_parts))

    def difference_sizes(self, means: Floats, units: Units, norm: Norm) -> Floats:
        """Return the size of (AU)_e for each edge, for the U with these block means.

        The size is Σ |x|^q, or the maximum for q = ∞, so that slabs' sizes can be combined. For a q
        without a kernel it is the norm. `Norm.root` turns any of them into the norm.
        """
        sizes = np.zeros(sum(graph.n_edges for graph in self.graphs))
        first = 0
        for mode, graph in enumerate(self.graphs):
            if graph.n_edges and means.shape[mode] > 1:
                self._mode_sizes(mode, means, units, norm, sizes[first : first + graph.n_edges])
            first += graph.n_edges
        return sizes
