"""The duals of a tensor, or of a slab of one, and the passes over them."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...._core.arrays import Array, Floats, Integers, to_host
from ...._core.compiled.simd import aligned
from ...problem.norms import Norm, row_norms
from . import certificate, iteration
from .fidelity import Fidelity
from .layout import MODE, Layout, share, split
from .threads import ThreadPool

# AᵀZ is formed in double precision in runs of about this many entries, or of an eighth of all.
_EXACT_RUN = 2**17
# Duals are reordered about this many entries at a time.
_PERMUTED_AT_ONCE = 2**20


class Duals:
    """The duals, stored as Z_e = scales[e] × W_e, with all modes' rows W_e in one flat array.

    `working` is the precision to iterate in, and `widest` the widest that the array should have
    room for. A part is a run of slices of mode 0; see `layout.py`.
    """

    def __init__(
        self, layout: Layout, norm: Norm, pool: ThreadPool, working: Any, widest: Any
    ) -> None:
        self.layout = layout
        self.norm = norm
        self.pool = pool
        n_edges, size = layout.edge_starts[-1], layout.dual_starts[-1]
        # In a double-precision buffer, single-precision duals use the first half. They can then be
        # widened in place.
        self._buffer = aligned(size, widest)
        self.W = self._buffer.view(working)[:size]
        # The first write to each page is slow, so the threads share it.
        pool.run(lambda part: self.W[slice(*share(size, pool.n_parts, part))].fill(0))
        self.previous: Floats | None = None
        self.scales = np.ones(n_edges)
        self.radii: Floats = np.zeros(n_edges)
        # The scales at which the last `bound` found Z feasible in double precision.
        self._feasible_scales = self.scales.copy()
        # How far each W_e lay outside its ball at the last projection.
        self.excess = np.zeros(n_edges)
        # What an iterative projection keeps of each edge, to start from next time.
        self._memo = np.zeros(n_edges)
        # ‖W_e‖² for every edge, and then again for the edges of the modes after 0, for each further
        # part. Those run through all parts, each of which adds up its own columns.
        first_shared = layout.edge_starts[1]
        self._squares = np.zeros(first_shared + pool.n_parts * (n_edges - first_shared))
        self._squares_by_part = self._squares[first_shared:].reshape(pool.n_parts, -1)
        self.shared_squares = self._squares_by_part[0]
        self._node_factors = np.concatenate([graph.sizes**-0.5 for graph in layout.graphs])
        self._starts, self._incident = layout.incidence()
        self.shares = split(layout.shape[0], pool.n_parts)
        self._plans: dict[int | None, list[Any]] = {None: [layout.plan(*s) for s in self.shares]}
        self.entries = [slice(a * layout.row_size, b * layout.row_size) for a, b in self.shares]
        self._allocate_scratch()

    def _allocate_scratch(self) -> None:
        self._tiles = [np.empty(self.layout.tile_size(b - a), self.W.dtype) for a, b in self.shares]
        self._adjoint_parts = [np.empty(e.stop - e.start, self.W.dtype) for e in self.entries]
        self._empty = np.empty(0, self.W.dtype)

    def _plan(self, mode: int | None) -> list[Any]:
        """Return each part's plan, restricted to one mode unless that is None."""
        if mode not in self._plans:
            modes = self.layout.modes(mode)
            self._plans[mode] = [p[np.isin(p[:, MODE], modes)] for p in self._plans[None]]
        return self._plans[mode]

    def _edge_shares(self, part: int, mode: int | None) -> Iterator[tuple[slice, slice, int]]:
        """Yield a part's share of each mode's edges: the edges, their entries in W, their width."""
        layout = self.layout
        for j in layout.modes(mode):
            first, end = share(layout.graphs[j].n_edges, self.pool.n_parts, part)
            if end > first:
                edge, entry, width = layout.edge_starts[j], layout.dual_starts[j], layout.widths[j]
                entries = slice(entry + first * width, entry + end * width)
                yield slice(edge + first, edge + end), entries, width

    def _for_each_share(
        self, task: Callable[[slice, slice, int], object], mode: int | None = None
    ) -> None:
        """Call task(edges, entries, width) on all `_edge_shares`, each on its part's thread."""
        self.pool.run(lambda part: [task(*run) for run in self._edge_shares(part, mode)])

    def rows(self, mode: int) -> Floats:
        """Return a view of one mode's W, with a row for each edge."""
        starts = self.layout.dual_starts
        return self.W[starts[mode] : starts[mode + 1]].reshape(-1, self.layout.widths[mode])

    def load(self, mode: int, given: Array, scale: float) -> None:
        """Copy in one mode's duals, shaped like U ×_j D_j, divided by `scale`."""
        moved = np.moveaxis(to_host(given), mode, 0)
        rows = self.rows(mode).reshape(moved.shape)
        np.divide(moved, np.float64(scale), out=rows, casting="same_kind")

    def add_differences(self, U: Floats, rho: float, steps: Floats, mode: int | None) -> None:
        """Set W to Z + ρ steps AU, and find its rows' sums of squares."""
        plans = self._plan(mode)
        layout = self.layout
        U, n_shared = U.ravel(), len(self.shared_squares)
        self.pool.run(
            lambda part: iteration.edge_pass(
                plans[part], self._tiles[part], self._squares, part * n_shared, self.W, self.scales,
                layout.heads, layout.tails, self._node_factors, steps, rho, U,
            )
        )  # fmt: skip
        if self.pool.n_parts > 1:
            self.shared_squares[:] = self._squares_by_part.sum(axis=0)
            self._squares_by_part[1:] = 0

    def project(self, mode: int | None) -> None:
        """Make Z the projection of each W_e on its ball. For q = 2 that only sets `scales`."""
        if self.norm.projects_by_scaling:
            starts = self.layout.edge_starts
            modes = self.layout.modes(mode)
            first, end = starts[modes.start], starts[modes.stop]
            iteration.scale_to_balls(
                self._squares, self.radii, self.scales, self.excess, first, end
            )
            return

        def project_rows(edges: slice, entries: slice, width: int) -> None:
            rows = self.W[entries].reshape(-1, width)
            self.norm.project_in_place(
                rows, self.radii[edges], self.excess[edges], self._memo[edges]
            )

        self._for_each_share(project_rows, mode)

    def _adjoint(self, plan: Any, tile: Floats, P: Floats, scales: Floats) -> None:
        iteration.adjoint_pass(
            plan, tile, P, self.W, scales, self._starts, self._incident, self._node_factors
        )

    def adjoint(self, mode: int | None) -> Floats:
        """Return AᵀZ, in the working precision."""
        plans = self._plan(mode)
        P = np.empty(math.prod(self.layout.shape), self.W.dtype)
        self.pool.run(
            lambda p: self._adjoint(plans[p], self._tiles[p], P[self.entries[p]], self.scales)
        )
        return P.reshape(self.layout.shape)

    def _adjoint_in_double(self, part: int, scales: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield a part's AᵀZ in double precision, a run of slices at a time.

        Each item is the run's first slice and its flat values, which the next item overwrites.
        """
        layout = self.layout
        row_size = self.layout.row_size
        first, end = self.shares[part]
        run = max(_EXACT_RUN // row_size, layout.shape[0] // 8, 1)
        longest = min(run, end - first)
        tile, scratch = np.empty(layout.tile_size(longest)), np.empty(longest * row_size)
        for a in range(first, end, run):
            b = min(a + run, end)
            plan = layout.plan(a, b) if b - a < end - first else self._plans[None][part]
            self._adjoint(plan, tile, P := scratch[: (b - a) * row_size], scales)
            yield a, P

    def write_exact_adjoint(self, out: Floats) -> None:
        """Write AᵀZ, summed in double precision, into a flat array."""

        def write(part: int) -> None:
            for first, P in self._adjoint_in_double(part, self.scales):
                out[first * self.layout.row_size :][: len(P)] = P

        self.pool.run(write)

    def update_primal(
        self, fidelity: Fidelity, U: Floats, U_bar: Floats, tau: float, theta: float
    ) -> float:
        """Do `Engine.update_primal` in place on U and Ū, and return ‖U⁺ − U‖²."""
        plans = self._plans[None]
        tensors = (U_bar.ravel(), self._empty)

        def update_part(part: int) -> float:
            self._adjoint(plans[part], self._tiles[part], self._adjoint_parts[part], self.scales)
            update_primal = fidelity.primal_update(
                self.shares[part][0], self._adjoint_parts[part], *tensors
            )
            return update_primal(U.ravel(), tau, theta)

        return float(sum(self.pool.run(update_part)))

    def extrapolate(self, momentum: float, mode: int | None) -> None:
        if self.previous is None:
            self.previous = np.zeros_like(self.W)
        previous = self.previous
        self._for_each_share(
            lambda edges, entries, width: iteration.momentum_pass(
                self.W[entries], previous[entries], width, self.scales[edges], momentum
            ),
            mode,
        )

    def sizes(self) -> Floats:
        """Return the size of each W_e in the dual norm q*, as `Blocks.difference_sizes` defines."""
        sizes = np.empty_like(self.scales)
        p = self.norm.dual

        def measure(edges: slice, entries: slice, width: int) -> None:
            if self.norm.tuned:
                certificate.row_sizes(self.W[entries], width, p, sizes[edges])
            else:
                sizes[edges] = row_norms(self.W[entries].reshape(-1, width).astype(np.float64), p)

        self._for_each_share(measure)
        return sizes

    def bound(self, sizes: Floats, fidelity: Fidelity, adjoint: Floats | None = None) -> float:
        """Return the dual objective G, with any Z_e that is outside its ball shrunk into it.

        `sizes` comes from the method of that name. The shrunken scales are kept for `release`.
        The AᵀZ that G is computed from is also written to the flat array `adjoint`, if given.
        """
        lengths = self.norm.root(sizes)
        with np.errstate(all="ignore"):  # a row of zeros keeps its scale
            limits = np.divide(self.radii, lengths, out=self._feasible_scales)
        np.fmin(self.scales, limits, out=self._feasible_scales)

        def bound_part(part: int) -> float:
            bound = 0.0
            for first, P in self._adjoint_in_double(part, self._feasible_scales):
                if adjoint is not None:
                    adjoint[first * self.layout.row_size :][: len(P)] = P
                bound += fidelity.bound(first, P)
            return bound

        return float(sum(self.pool.run(bound_part)))

    def _rescale_into(self, factors: Floats, target: Floats) -> None:
        """Make `target` the new W, with each row multiplied by its factor, and reset `scales`.

        A wider `target` may overlay the old W, so then one thread works from the last row back.
        """
        layout, source = self.layout, self.W

        def rescale(edges: slice, entries: slice, width: int) -> None:
            iteration.rescale(source[entries], target[entries], width, factors[edges])

        if target.itemsize == source.itemsize or not np.may_share_memory(source, target):
            self._for_each_share(rescale)
        else:
            for mode in reversed(range(len(layout.shape))):
                entries = slice(*layout.dual_starts[mode : mode + 2])
                rescale(layout.edges(mode), entries, layout.widths[mode])
        self.W, self.previous = target, self.previous if target is self.W else None
        self.scales[:] = 1

    def absorb_scales(self) -> None:
        """Multiply the scales into W, so that W equals Z."""
        if (self.scales != 1).any():
            self._rescale_into(self.scales, self.W)

    def copy(self) -> Floats:
        self.absorb_scales()
        return self.W.copy()

    def restore(self, Z: Floats) -> None:
        self.W[:] = Z
        self.scales[:] = 1

    def to_double_precision(self) -> None:
        fits = self._buffer.dtype == np.float64
        self._rescale_into(self.scales, self._buffer if fits else np.empty(len(self.W)))
        self._buffer = self.W
        self._allocate_scratch()

    def forget_bound(self) -> None:
        """Make `release` return the current duals, and not those of the last `bound`."""
        self._feasible_scales = self.scales.copy()

    def permute(self, mode: int, order: Integers) -> None:
        """Reorder a mode's duals in place, a few columns at a time.

        They may take most of the memory, so there may be no room for a whole copy.
        """
        rows = self.rows(mode)
        edges = self.layout.edges(mode)
        run = max(_PERMUTED_AT_ONCE // len(rows), 32)

        def permute_columns(part: int) -> None:
            some = rows[:, part * run : (part + 1) * run]
            some[...] = some.take(order, axis=0) if run >= rows.shape[1] else some[order]

        self.pool.run(permute_columns, math.ceil(rows.shape[1] / run))
        self._feasible_scales[edges] = self._feasible_scales[edges][order]

    def release(self, scale: float, dtype: Any) -> list[Floats]:
        """Return the duals of the last bound times `scale`, each shaped like U ×_j D_j."""
        self._tiles = self._adjoint_parts = []
        factors = self._feasible_scales * scale
        fits = self._buffer.dtype == dtype
        self._rescale_into(factors, self._buffer if fits else np.empty(len(self.W), dtype))
        return [self._folded(self.rows(j), j) for j in range(len(self.layout.shape))]

    def read(self, mode: int, order: Integers, scale: float, dtype: Any) -> Floats:
        """Return a copy of one mode's part of what `release` would, with its edges in an order."""
        rows = self.rows(mode).take(order, axis=0).astype(dtype, copy=False)
        rows *= self._feasible_scales[self.layout.edges(mode)][order, None] * scale
        return self._folded(rows, mode)

    def _folded(self, rows: Floats, mode: int) -> Floats:
        shape = self.layout.shape
        return np.moveaxis(rows.reshape(-1, *shape[:mode], *shape[mode + 1 :]), 0, mode)
