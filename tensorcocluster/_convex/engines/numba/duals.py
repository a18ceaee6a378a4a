"""The duals of a tensor, or of a slab of one, and the passes over them."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...._core.arrays import Floats, Integers
from ...._core.compiled.simd import aligned
from ...problem.norms import Norm, row_norms
from . import certificate, iteration
from .fidelity import Fidelity
from .layout import MODE, Layout, split
from .threads import ThreadPool

# A certificate forms AᵀZ in double precision this many entries at a time.
_CERTIFIED_RUN = 2**17
_PERMUTED_AT_ONCE = 2**22


class Duals:
    """Z_e = scales[e] × W_e, with all modes' rows W_e end to end in one array."""

    def __init__(
        self, layout: Layout, norm: Norm, steps: Floats, pool: ThreadPool, working: Any, widest: Any
    ) -> None:
        self.layout, self.norm, self.steps, self.pool = layout, norm, steps, pool
        n_edges, size = layout.edge_starts[-1], layout.dual_starts[-1]
        # Single precision fills the first half of its store, and later widens where it lies.
        self._store = aligned(size, widest)
        self.W = self._store.view(working)[:size]
        self.W.fill(0)
        self.previous: Floats | None = None
        self.scales = np.ones(n_edges)
        self.radii: Floats = np.zeros(n_edges)
        self._feasible = self.scales.copy()
        self.excess, self._memo = np.zeros(n_edges), np.zeros(n_edges)
        self.squares = np.zeros((pool.size, n_edges))
        self._node_factors = np.concatenate([graph.sizes**-0.5 for graph in layout.graphs])
        self._starts, self._incident = layout.incidence()
        self.shares = split(layout.shape[0], pool.size)
        self._plans: dict[int | None, list[Any]] = {None: [layout.plan(*s) for s in self.shares]}
        self.entries = [slice(a * layout.row_size, b * layout.row_size) for a, b in self.shares]
        self._allocate_scratch()

    def _allocate_scratch(self) -> None:
        self._tiles = [np.empty(self.layout.tile_size, self.W.dtype) for _ in self.shares]
        self._adjoint_parts = [np.empty(e.stop - e.start, self.W.dtype) for e in self.entries]
        self._nothing = np.empty(0, self.W.dtype)

    def _plan(self, mode: int | None) -> list[Any]:
        if mode not in self._plans:
            modes = self.layout.modes(mode)
            self._plans[mode] = [p[np.isin(p[:, MODE], modes)] for p in self._plans[None]]
        return self._plans[mode]

    def _runs(self, part: int, mode: int | None) -> Iterator[tuple[slice, slice, int]]:
        """Yield a part's share of each mode's whole rows: their edges, entries and width."""
        layout = self.layout
        for j in layout.modes(mode):
            first, end = split(layout.graphs[j].n_edges, self.pool.size)[part]
            if end > first:
                edge, entry, width = layout.edge_starts[j], layout.dual_starts[j], layout.widths[j]
                entries = slice(entry + first * width, entry + end * width)
                yield slice(edge + first, edge + end), entries, width

    def _for_rows(
        self, task: Callable[[slice, slice, int], object], mode: int | None = None
    ) -> None:
        self.pool.run(lambda part: [task(*run) for run in self._runs(part, mode)])

    def rows(self, mode: int) -> Floats:
        starts = self.layout.dual_starts
        return self.W[starts[mode] : starts[mode + 1]].reshape(-1, self.layout.widths[mode])

    def add_differences(self, U: Floats, rho: float, mode: int | None) -> None:
        """Form W = Z + ρ steps AU, and its rows' sums of squares."""
        plans, layout, U = self._plan(mode), self.layout, U.ravel()
        self.pool.run(
            lambda part: iteration.edge_pass(
                plans[part], self._tiles[part], self.squares[part], self.W, self.scales,
                layout.heads, layout.tails, self._node_factors, self.steps, rho, U,
            )
        )  # fmt: skip

    def project(self, mode: int | None) -> None:
        if self.norm.projects_by_scaling:
            starts, modes = self.layout.edge_starts, self.layout.modes(mode)
            first, end = starts[modes.start], starts[modes.stop]
            iteration.scale_to_balls(self.squares, self.radii, self.scales, self.excess, first, end)
            return

        def project_rows(edges: slice, entries: slice, width: int) -> None:
            rows = self.W[entries].reshape(-1, width)
            self.norm.project_in_place(
                rows, self.radii[edges], self.excess[edges], self._memo[edges]
            )

        self._for_rows(project_rows, mode)

    def _adjoint(self, plan: Any, tile: Floats, P: Floats, scales: Floats) -> None:
        iteration.adjoint_pass(
            plan, tile, P, self.W, scales, self._starts, self._incident, self._node_factors
        )

    def adjoint(self, mode: int | None) -> Floats:
        plans, P = self._plan(mode), np.empty(math.prod(self.layout.shape), self.W.dtype)
        self.pool.run(
            lambda p: self._adjoint(plans[p], self._tiles[p], P[self.entries[p]], self.scales)
        )
        return P.reshape(self.layout.shape)

    def _adjoint_in_double(self, part: int, scales: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield a part's runs of AᵀZ, each after the number of its first slice."""
        layout, row_size, (first, end) = self.layout, self.layout.row_size, self.shares[part]
        run = max(_CERTIFIED_RUN // row_size, (end - first) // 4, 1)
        tile, scratch = np.empty(layout.tile_size), np.empty(min(run, end - first) * row_size)
        for a in range(first, end, run):
            b = min(a + run, end)
            self._adjoint(layout.plan(a, b), tile, P := scratch[: (b - a) * row_size], scales)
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
        plans, tensors = self._plans[None], (U_bar.ravel(), self._nothing)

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
        self._for_rows(
            lambda edges, entries, width: iteration.momentum_pass(
                self.W[entries], previous[entries], width, self.scales[edges], momentum
            ),
            mode,
        )

    def sizes(self) -> Floats:
        """Return Σ |W_e|^q* for each edge; for q* = ∞ the maximum; for an untuned q the norm."""
        sizes, p = np.empty_like(self.scales), self.norm.dual

        def measure(edges: slice, entries: slice, width: int) -> None:
            if self.norm.tuned:
                certificate.row_sizes(self.W[entries], width, p, sizes[edges])
            else:
                sizes[edges] = row_norms(self.W[entries].reshape(-1, width).astype(np.float64), p)

        self._for_rows(measure)
        return sizes

    def bound(self, sizes: Floats, fidelity: Fidelity) -> float:
        """Sum G over runs of AᵀZ, with any Z_e outside its ball shrunk into it."""
        lengths = self.norm.root(sizes)
        self._feasible = self.scales.copy()
        np.divide(self.radii, lengths, out=self._feasible, where=lengths * self.scales > self.radii)

        def bound_part(part: int) -> float:
            return sum(
                fidelity.bound(*run) for run in self._adjoint_in_double(part, self._feasible)
            )

        return float(sum(self.pool.run(bound_part)))

    def _rewrite(self, factors: Floats, target: Floats) -> None:
        layout = self.layout
        for mode in reversed(range(len(layout.shape))):
            entries = slice(*layout.dual_starts[mode : mode + 2])
            width, edges = layout.widths[mode], layout.edges(mode)
            iteration.rescale(self.W[entries], target[entries], width, factors[edges])
        self.W, self.previous = target, self.previous if target is self.W else None
        self.scales[:] = 1

    def absorb_scales(self) -> None:
        """Make W equal to Z."""
        if (self.scales != 1).any():
            self._rewrite(self.scales, self.W)

    def copy(self) -> Floats:
        self.absorb_scales()
        return self.W.copy()

    def restore(self, Z: Floats) -> None:
        self.W[:], self.scales[:] = Z, 1

    def to_double_precision(self) -> None:
        fits = self._store.dtype == np.float64
        self._rewrite(self.scales, self._store if fits else np.empty(len(self.W)))
        self._store = self.W
        self._allocate_scratch()

    def forget_bound(self) -> None:
        """Have `release` give the duals as they are now."""
        self._feasible = self.scales.copy()

    def permute(self, mode: int, order: Integers) -> None:
        """Reorder a mode's duals. They may be most of the memory, so they are not copied whole."""
        rows, edges = self.rows(mode), self.layout.edges(mode)
        run = max(_PERMUTED_AT_ONCE // len(rows), 32)
        for first in range(0, rows.shape[1], run):
            some = rows[:, first : first + run]
            some[...] = some.take(order, axis=0) if run >= rows.shape[1] else some[order]
        self._feasible[edges] = self._feasible[edges][order]

    def release(self, scale: float, dtype: Any) -> list[Floats]:
        """Return the duals of the last bound times `scale`, each shaped like U ×_j D_j."""
        self._tiles = self._adjoint_parts = []
        factors = self._feasible * scale
        fits = self._store.dtype == dtype
        self._rewrite(factors, self._store if fits else np.empty(len(self.W), dtype))
        shape = self.layout.shape
        return [
            np.moveaxis(self.rows(j).reshape(-1, *shape[:j], *shape[j + 1 :]), 0, j)
            for j in range(len(shape))
        ]
