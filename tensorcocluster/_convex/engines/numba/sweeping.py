"""The Numba engine with its edges arranged for sweeps. Its results are in the caller's order."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...._core.arrays import Array, Floats, Integers, Labels, to_host
from ...._core.compiled.simd import aligned
from ...._core.graph import Graph
from ...._core.partition import stable_order
from ...problem import Problem
from ..base import StepRule, Sweeper
from .blocks import Blocks
from .engine import NumbaEngine
from .forest.reach import Use, forest_use
from .forest.spanning import ForestPass
from .layout import split
from .ordering import sweep_ordering
from .schedule import rewind
from .sweep import sweep_calls
from .threads import Pass
from .tiles import EMPTY, FILL, Columns, move_tile

# Narrower slices are renumbered so that neighbours lie close in memory. Wider ones gain nothing.
_WIDE_SLICE = 256


def _arranged(graph: Graph, edges: Integers, nodes: Integers | None) -> Graph:
    """Return the graph with its edges, and its nodes if given, in a new order."""
    heads = graph.heads[edges]
    tails = graph.tails[edges]
    masses = graph.masses
    if nodes is not None:
        numbers = stable_order(nodes)
        heads, tails = numbers[heads], numbers[tails]
        masses = None if masses is None else masses[nodes]
    return Graph(graph.n, heads, tails, graph.weights[edges], masses)


def _move(tile: Floats, tensor: Floats, columns: Columns, way: np.bool_, *steps: float) -> bool:
    """Call `move_tile` as a function of a `Pass`, which gets τ and ω."""
    move_tile(tile, tensor, columns, way)
    return True


def _idle(*steps: float) -> bool:
    """The function of a `Pass` for a thread that has no part in it."""
    return True


def _has_narrow_slices(problem: Problem) -> bool:
    """A stack does not count, since its members must keep their slices."""
    return problem.size < _WIDE_SLICE * problem.shape[0] and problem.n_members == 1


class SweepingEngine(NumbaEngine, Sweeper):
    """A Numba engine that can also `sweep`.

    Its `problem` has the edges, and perhaps the slices of mode 0, in the sweep's order. Radii,
    labels, duals and separations are passed and returned in the caller's order.

    `_V` is the working copy of Ū that a sweep changes edge by edge. It is not the paper's V.
    """

    @staticmethod
    def own_bytes(problem: Problem, has_momentum: bool) -> float:
        # Narrow slices are renumbered, and the duals are copied once to undo that.
        return problem.dual_size * problem.dtype.itemsize * (1 + _has_narrow_slices(problem))

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        step_rule: StepRule,
        n_threads: int | None = None,
    ) -> None:
        self.orderings = [sweep_ordering(g, problem.size // g.n) for g in problem.graphs]
        self._nodes = nodes = self.orderings[0].nodes if _has_narrow_slices(problem) else None
        self._edges = np.concatenate(
            [o.edges + e.start for o, e in zip(self.orderings, problem.edge_slices, strict=True)]
        )
        self._places = stable_order(self._edges)
        graphs = tuple(
            _arranged(graph, self.orderings[j].edges, None if j else nodes)
            for j, graph in enumerate(problem.graphs)
        )
        weights = problem.entry_weights
        arranged = dataclasses.replace(
            problem,
            values=self._renumbered(problem.values),
            graphs=graphs,
            entry_weights=weights
            if weights is None or len(weights) == 1
            else self._renumbered(weights),
        )
        super().__init__(arranged, dtype, step_rule, n_threads)
        self._passes: list[Pass] = []
        self._previous_P: Floats | None = None

    def _renumbered(self, array: Array) -> Array:
        """Return an array with the slices of mode 0 in the sweep's order."""
        return array if self._nodes is None else array[self._nodes]

    def set_radii(self, radii: Floats) -> None:
        self.radii = radii
        self.duals.radii = radii[self._edges]
        self._copy_sweep_radii()

    def _copy_sweep_radii(self) -> None:
        """Copy the radii for the sweep's kernels, clipped to the range of single precision."""
        if self._passes:
            self._sweep_radii[:] = self.duals.radii.clip(1e-37, 1e37)

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Floats:
        if duals is not None:
            duals = [
                Z if Z is None or not j else self._renumbered(to_host(Z))
                for j, Z in enumerate(duals)
            ]
        U = super().start(
            centroids if centroids is None else self._renumbered(to_host(centroids)), duals
        )
        for mode in self.problem.clustered if duals else ():
            self.duals.permute(mode, self.orderings[mode].edges)
        self._is_cold = not duals
        return U

    def recompute_adjoint(self) -> None:
        """Compute AᵀZ from Z. Sweeps only add its changes, so rounding errors build up."""
        if self._passes:
            self.duals.write_exact_adjoint(self._P)

    def dual_bound(self) -> float:
        """Return G, and keep the exact AᵀZ that it is computed from."""
        adjoint = self._P if self._passes else None
        return self.duals.bound(self.duals.sizes(), self.fidelity, adjoint)

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        """Extrapolate Z, and AᵀZ with it, which is far quicker than computing that again."""
        super().extrapolate(momentum, mode)
        if not self._passes:
            return
        previous, self._previous_P = self._previous_P, self._P.copy()
        if previous is not None:
            previous -= self._P
            previous *= momentum
            self._P -= previous
        elif momentum:
            self.recompute_adjoint()

    def add_forests(self, U: Floats, n_steps: int) -> bool:
        others = (j for j in self.problem.clustered if j not in self.forest_modes)
        uses = {j: forest_use(self.problem, j, U, self._own_separations, n_steps) for j in others}
        added = {j for j, use in uses.items() if use is not Use.NONE}
        self.standing_forests |= {j for j in added if uses[j] is Use.THROUGHOUT}
        self._use_forests(self.forest_modes | added)
        return bool(added)

    def drop_finishing_forests(self) -> None:
        self._use_forests(self.standing_forests)

    def _use_forests(self, modes: frozenset[int]) -> None:
        has_changed, self.forest_modes = modes != self.forest_modes, modes
        if has_changed and self._passes:
            self._build_passes()

    def _build_passes(self) -> None:
        modes = self.problem.clustered
        unfolded = aligned(self.problem.size * any(modes), self.dtype)
        self._passes = [each for j in modes for each in self._mode_passes(j, unfolded)]

    def _edge_passes(self, mode: int, rows: Floats) -> list[Pass]:
        problem, (*_, batches, schedule) = self.problem, self.orderings[mode]
        graph, span, q = problem.graphs[mode], problem.edge_slices[mode], problem.norm.q
        Z = self.duals.rows(mode)
        radii, separations = self._sweep_radii[span], self._separations[span]
        passes: list[Pass] = []
        if not (mode in self.forest_modes and graph.is_forest):
            edges = graph.heads, graph.tails, radii, Z.ravel(), separations
            passes.append(
                sweep_calls(graph, edges, batches, schedule, rows, q, self.pool.n_threads)
            )
        if mode in self.forest_modes:
            forest_pass = ForestPass(graph, q, rows, Z, radii, separations)
            passes.append([forest_pass, *[_idle] * (self.pool.n_threads - 1)])
        return passes

    def _mode_passes(self, mode: int, unfolded: Floats) -> list[Pass]:
        """Return the passes that sweep one mode.

        A sweep needs whole slices as rows. So for any mode but 0, V is unfolded first and folded
        back afterwards.
        """
        shape = self.problem.shape
        V = self._V
        width = self.duals.layout.widths[mode]
        if mode == 0:
            return self._edge_passes(mode, V)
        inner = math.prod(shape[mode + 1 :])
        tiles = [
            (unfolded[first:], V, (shape[mode], inner, first, end - first, width))
            for first, end in split(width, self.pool.n_threads)
        ]
        unfolding, folding = (
            [partial(_move, *tile, way) for tile in tiles] for way in (FILL, EMPTY)
        )
        return [unfolding, *self._edge_passes(mode, unfolded), folding]

    def _prepare(self) -> None:
        """Allocate the sweep's arrays, build its passes, and compute the first AᵀZ."""
        size = self.problem.size
        self.duals.absorb_scales()
        self._V, self._P = aligned(size, self.dtype), aligned(size, self.dtype)
        self._separations, self._sweep_radii = np.zeros((2, len(self._edges)), self.dtype)
        self._build_passes()
        self._U_bar = aligned(size, self.dtype).reshape(self.problem.shape)
        self._copy_sweep_radii()
        self._primal_updates = [
            self.fidelity.primal_update(first, self._P[span], self._U_bar.ravel(), self._V)
            for (first, _), span in zip(self.duals.shares, self.duals.entries, strict=True)
        ]
        if self._is_cold:
            self._P.fill(0)
        else:
            self.recompute_adjoint()
        self._is_cold = False

    def sweep(
        self, U: Floats, U_bar: Floats, tau: float, theta: float, relaxation: float = 1.0
    ) -> tuple[Floats, Floats, float]:
        if not self._passes:
            self._prepare()
        assert self._U_bar is not None
        if U_bar is not self._U_bar:
            self._U_bar[...] = U_bar
            self._V[:] = U_bar.ravel()
        for mode in self.problem.clustered:
            rewind(self.orderings[mode].schedule)
        self.pool.run_passes(self._passes, tau, relaxation)
        primal_updates = self._primal_updates
        flat = U.ravel()
        return (
            U,
            self._U_bar,
            sum(self.pool.run(lambda part: primal_updates[part](flat, tau, theta))),
        )

    def _stop_sweeping(self) -> None:
        """Free the sweep's arrays. The next `sweep` prepares them again."""
        self._passes = []
        self._primal_updates = []
        self._P = np.empty(0)
        self._V = self._P
        self._previous_P = None

    def update_primal(self, U: Floats, tau: float, theta: float) -> tuple[Floats, Floats, float]:
        self._stop_sweeping()
        self._is_cold = False
        return super().update_primal(U, tau, theta)

    def to_double_precision(self, U: Floats) -> Floats:
        self._stop_sweeping()
        return super().to_double_precision(U)

    def _own_separations(self) -> Floats:
        return self._separations if self._passes else super().separations()

    def separations(self) -> Floats:
        return self._own_separations()[self._places].astype(np.float64)

    def _blocks(self, labels: Labels) -> Blocks:
        return super()._blocks((self._renumbered(labels[0]), *labels[1:]))

    def _callers_edges(self, mode: int) -> Integers:
        return stable_order(self.orderings[mode].edges)

    def _with_callers_slices(self, duals: list[Array]) -> list[Array]:
        """Undo the renumbering of mode 0 in the other modes' duals."""
        for mode in self.problem.clustered:
            if mode and self._nodes is not None:
                duals[mode] = duals[mode][stable_order(self._nodes)]
        return duals

    def read_duals(self) -> list[Array]:
        return self._with_callers_slices(super().read_duals())

    def release_duals(self) -> list[Array]:
        self._stop_sweeping()
        for mode in self.problem.clustered:
            self.duals.permute(mode, self._callers_edges(mode))
        return self._with_callers_slices(super().release_duals())
