"""The Numba engine with its edges arranged for sweeps. Its results are in the caller's order."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, Floats, Integers, Labels, to_host
from ..._problem import Problem
from ..._problem.graph import Graph
from ..._problem.partition import stable_order
from ..base import Checkerbox
from .engine import NumbaEngine
from .layout import split
from .ordering import Ordering, sweep_ordering
from .sweep import NARROW, sweep_narrow, sweep_scratch, sweep_wide
from .tiles import empty_tile, fill_tile

# Slices this wide are fetched as fast from anywhere, so they are not moved next to each other.
WIDE_SLICE = 256
_PERMUTED_AT_ONCE = 2**22

Stage = list[Callable[[float], object]]
"""Calls with τ that write to different places."""


def _arranged(graph: Graph, edges: Integers, nodes: Integers | None) -> Graph:
    heads, tails, masses = graph.heads[edges], graph.tails[edges], graph.masses
    if nodes is not None:
        numbers = stable_order(nodes)
        heads, tails = numbers[heads], numbers[tails]
        masses = None if masses is None else masses[nodes]
    return Graph(graph.n, heads, tails, graph.weights[edges], masses)


def _permute_rows(rows: Floats, order: Integers) -> None:
    """The duals may be most of the memory, so they are not copied whole."""
    run = max(_PERMUTED_AT_ONCE // max(len(rows), 1), 32)
    for first in range(0, rows.shape[1], run):
        rows[:, first : first + run] = rows[order, first : first + run]


class SweepingEngine(NumbaEngine):
    """`problem` is the arranged one. Per-edge arrays cross the boundary in the caller's order."""

    def __init__(
        self, problem: Problem, dtype: np.dtype[Any], steps: Floats, n_threads: int | None = None
    ) -> None:
        self.orderings = [sweep_ordering(g, problem.size // g.n) for g in problem.graphs]
        is_narrow = problem.size < WIDE_SLICE * problem.shape[0]
        self._nodes = nodes = self.orderings[0].nodes if is_narrow else None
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
        super().__init__(arranged, dtype, steps[self._edges], n_threads)
        self._stages: list[Stage] = []

    def _renumbered(self, array: Array) -> Array:
        return array if self._nodes is None else array[self._nodes]

    def set_radii(self, radii: Floats) -> None:
        self.radii, self.duals.radii, self._stages = radii, radii[self._edges], []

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
            _permute_rows(self.duals.rows(mode), self.orderings[mode].edges)
        return U

    def refresh(self) -> None:
        """Form AᵀZ afresh, since sweeps only add its changes, and with them their rounding."""
        if self._stages:
            self._P = self.pull().ravel()

    def _edge_stages(self, mode: int, ordering: Ordering, rows: Floats) -> list[Stage]:
        graph, edges, q = (
            self.problem.graphs[mode],
            self.problem.edge_slices[mode],
            self.problem.norm.q,
        )
        Z, squares = self.duals.rows(mode), (1 / graph.sizes).astype(self.dtype)
        radii = np.clip(self.duals.radii[edges], 1e-37, 1e37).astype(self.dtype)
        state = (
            graph.heads, graph.tails, np.sqrt(squares), squares[graph.heads] + squares[graph.tails],
            radii, Z.ravel(), self._separations[edges], np.zeros(graph.n_edges),
        )  # fmt: skip
        width = Z.shape[1]
        is_narrow = q == 2 and width <= NARROW
        kernel, form = (sweep_narrow, [(0,) * width]) if is_narrow else (sweep_wide, [width, q])
        calls: Stage = [
            partial(kernel, state, batches, rows, sweep_scratch(width, self.dtype), *form)
            for batches in ordering.parts
        ]
        return [calls[:2], calls[2:]]

    def _mode_stages(self, mode: int, unfolded: Floats) -> list[Stage]:
        """A sweep needs whole slices as rows, so V is unfolded for a later mode and folded back."""
        shape, V, width = self.problem.shape, self._V, self.duals.layout.widths[mode]
        if mode == 0:
            return self._edge_stages(mode, self.orderings[mode], V)
        inner = math.prod(shape[mode + 1 :])
        moves = [
            (unfolded[first:], V, (shape[mode], inner, first, end - first, width))
            for first, end in split(width, self.pool.size)
        ]
        return [
            [lambda _, move=move: fill_tile(*move) for move in moves],  # type: ignore[misc]
            *self._edge_stages(mode, self.orderings[mode], unfolded),
            [lambda _, move=move: empty_tile(*move, False) for move in moves],  # type: ignore[misc]
        ]

    def _prepare(self) -> None:
        size, modes = self.problem.size, self.problem.clustered
        self.duals.absorb_scales()
        self._V, self._separations = (
            np.empty(size, self.dtype),
            np.zeros(len(self.steps), self.dtype),
        )
        unfolded = np.empty(size * any(modes), self.dtype)
        self._stages = [stage for j in modes for stage in self._mode_stages(j, unfolded) if stage]
        self._ahead = np.empty_like(self.X)
        self.refresh()

    def sweep(
        self, U: Floats, ahead: Floats, tau: float, theta: float
    ) -> tuple[Floats, Floats, float]:
        """`ascend` from `ahead` and then `relax`, but each edge sees the earlier ones' moves."""
        if not self._stages:
            self._prepare()
        assert self._ahead is not None
        if ahead is not self._ahead:
            self._ahead[...], self._V[:] = ahead, ahead.ravel()
        for stage in self._stages:
            self.pool.share(stage, tau)
        P, own, shares = self._P, self.duals.entries, self.duals.shares
        tensors = U.ravel(), self._ahead.ravel(), self._V
        squares = self.pool.run(
            lambda part: self.fidelity.relax(shares[part][0], P[own[part]], tensors, tau, theta)
        )
        return U, self._ahead, sum(squares)

    def _stop_sweeping(self) -> None:
        self._stages, self._P = [], np.empty(0)
        self._V = self._P

    def relax(self, U: Floats, tau: float, theta: float) -> tuple[Floats, Floats, float]:
        self._stop_sweeping()
        return super().relax(U, tau, theta)

    def widen(self, U: Floats) -> Floats:
        self._stop_sweeping()
        return super().widen(U)

    def separations(self) -> Floats:
        own = self._separations if self._stages else super().separations()
        return own[self._places].astype(np.float64)

    def snap(self, U: Floats, labels: Labels) -> Checkerbox:
        box = super().snap(U, (self._renumbered(labels[0]), *labels[1:]))
        return box._replace(labels=labels)

    def release_duals(self) -> list[Array]:
        self._stop_sweeping()
        duals = super().release_duals()
        for mode in self.problem.clustered:
            _permute_rows(self.duals.rows(mode), stable_order(self.orderings[mode].edges))
            if mode and self._nodes is not None:
                duals[mode] = duals[mode][stable_order(self._nodes)]
        return duals
