"""The Numba engine for a stack of separate problems, which are its members.

In the unfolding of a stack, each member's slices are rows of their own. So one graph, with a copy
of a mode's edges for each member, makes that mode look like mode 0 of a single problem. The passes
here unfold the whole stack, and then use the usual kernels. A stack is sized for one thread.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...._core.arrays import Array, Floats, Integers, Labels
from ...._core.compiled import kernel
from ...._core.graph import Graph
from ...._core.partition import first_members
from ...problem import Problem
from ..base import Checkerbox, Sweeper
from . import iteration
from .blocks import Blocks
from .duals import Duals
from .layout import END_COLUMN, END_NODE, FIRST_COLUMN, LENGTH, MODE, WIDTH, Layout
from .sweeping import SweepingEngine
from .threads import Pass
from .tiles import EMPTY, FILL, move_tile


@kernel
def _move_members(
    rows: Floats, tensor: Floats, length: int, inner: int, width: int, filling: bool
) -> None:
    """Copy each member of the tensor to its rows if `filling`, and otherwise back."""
    for first in range(0, len(tensor), length * width):
        move_tile(rows[first:], tensor[first:], (length, inner, np.int64(0), width, width), filling)


class StackLayout(Layout):
    def __init__(self, problem: Problem) -> None:
        widths = [problem.size // graph.n for graph in problem.graphs]
        super().__init__(problem.shape, problem.graphs, widths)

    def count_parts(self) -> int:
        return 1

    def tile_size(self, n_slices: int) -> int:
        """The one tile holds a whole unfolding."""
        return math.prod(self.shape)

    def plan(self, first: int, end: int) -> Integers:
        plan = super().plan(first, end)
        plan[:, FIRST_COLUMN], plan[:, END_COLUMN] = 0, plan[:, WIDTH]
        plan[:, END_NODE] = plan[:, LENGTH]
        return plan

    def move(self, mode: int, rows: Floats, tensor: Floats, way: np.bool_, *steps: float) -> bool:
        """Unfold or fold a mode after 0. It can be a function of a `Pass`, which gets τ and ω."""
        inner = math.prod(self.shape[mode + 1 :])
        _move_members(rows, tensor, self.shape[mode], inner, self.widths[mode], way)
        return True

    def unfolded(self, mode: int, tensor: Floats, scratch: Floats) -> Floats:
        """Return the flat unfolding of a flat tensor. For mode 0 that is the tensor itself."""
        if mode:
            self.move(mode, scratch, tensor, FILL)
        return scratch if mode else tensor


def _as_mode_0(plan: Integers) -> Iterator[tuple[int, Integers]]:
    """Yield each mode of a plan, and the plan for which the kernels take its unfolding as it is."""
    for work in plan:
        alone = work[None].copy()
        alone[:, MODE] = 0
        yield work[MODE], alone


class StackDuals(Duals):
    layout: StackLayout

    def add_differences(self, U: Floats, rho: float, steps: Floats, mode: int | None) -> None:
        layout, tile = self.layout, self._tiles[0]
        for j, plan in _as_mode_0(self._plan(mode)[0]):
            iteration.edge_pass(
                plan, tile, self._squares, 0, self.W, self.scales, layout.heads, layout.tails,
                self._node_factors, steps, rho, layout.unfolded(j, U.ravel(), tile),
            )  # fmt: skip

    def _adjoint(self, plan: Any, tile: Floats, P: Floats, scales: Floats) -> None:
        P.fill(0)
        for j, own in _as_mode_0(plan):
            super()._adjoint(own, tile, tile if j else P, scales)
            if j:
                self.layout.move(j, tile, folded := np.empty_like(P), EMPTY)
                P += folded

    def _adjoint_in_double(self, part: int, scales: Floats) -> Iterator[tuple[int, Floats]]:
        tile, P = np.empty((2, math.prod(self.layout.shape)))
        self._adjoint(self._plans[None][part], tile, P, scales)
        yield 0, P

    def load(self, mode: int, given: Array, scale: float) -> None:
        np.divide(given, scale, out=self.rows(mode), casting="same_kind")

    def _folded(self, rows: Floats, mode: int) -> Floats:
        return rows


class StackEngine(SweepingEngine):
    """Its checkerboxes have the full size, since each member has clusters of its own."""

    duals: StackDuals
    _duals_class = StackDuals

    @staticmethod
    def sweeper(problem: Problem) -> type[Sweeper]:
        return StackEngine

    def _layout(self) -> Layout:
        return StackLayout(self.problem)

    def _mode_passes(self, mode: int, unfolded: Floats) -> list[Pass]:
        if mode == 0:
            return self._edge_passes(mode, self._V)
        move = partial(self.duals.layout.move, mode, unfolded, self._V)
        return [[partial(move, FILL)], *self._edge_passes(mode, unfolded), [partial(move, EMPTY)]]

    def _row_blocks(self, mode: int, labels: Integers) -> Blocks:
        """Return the blocks of a mode's unfolding in which only the rows are clustered."""
        graph, width = self.problem.graphs[mode], self.duals.layout.widths[mode]
        graphs: Sequence[Graph] = (graph, Graph.edgeless(width))
        return Blocks(graphs, (labels, np.arange(width)), graph.n, self.pool)

    def checkerbox(self, U: Floats, labels: Labels) -> Checkerbox:
        problem, layout = self.problem, self.duals.layout
        flat, scratch = U.astype(np.float64).ravel(), np.empty(problem.size)
        blocks = {j: self._row_blocks(j, labels[j]) for j in problem.clustered}
        for j, own in blocks.items():
            rows, means = layout.unfolded(j, flat, scratch), np.empty(own.shape)
            own.means(rows, (1.0, 0.0), means)
            means.take(labels[j], axis=0, out=rows.reshape(-1, own.shape[1]), mode="clip")
            if j:
                layout.move(j, rows, flat, EMPTY)
        penalty = 0.0
        for j, own in blocks.items():
            rows = layout.unfolded(j, flat, scratch).reshape(-1, own.shape[1])
            sizes = own.difference_sizes(
                rows[first_members(labels[j])], problem.units, problem.norm
            )
            lengths = problem.norm.root(sizes)
            penalty += float(np.sum(self.duals.radii[problem.edge_slices[j]] * lengths))
        residuals = np.subtract(problem.values.ravel(), flat, out=scratch)
        squares = np.fmax(np.square(residuals, out=scratch), 0.0, out=scratch)  # 0 at a gap
        return Checkerbox(labels, flat.reshape(U.shape), float(squares.sum()) / 2, penalty)
