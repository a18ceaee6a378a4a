"""The Numba engine with mode 0 arranged for sweeps. Its results are in the caller's order."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._arrays import Array, Floats, Labels, to_host
from ..._problem import Problem
from ..base import Checkerbox, Pair
from . import NumbaEngine, iteration
from .duals import pair_sum
from .layout import LATER_MODES
from .sweep import NARROW, moved, sweep_narrow, sweep_ordering, sweep_scratch, sweep_wide


class SweepingEngine(NumbaEngine):
    """`problem` is the arranged one. Per-edge arrays cross the boundary in the caller's order."""

    def __init__(
        self, problem: Problem, dtype: np.dtype[Any], steps: Floats, n_threads: int | None = None
    ) -> None:
        self.ordering = ordering = sweep_ordering(
            problem.graphs[0], problem.size // problem.shape[0]
        )
        self._edges = np.append(ordering.edges, np.arange(len(ordering.edges), len(steps)))
        self._places = np.empty_like(self._edges)
        self._places[self._edges] = np.arange(len(steps))
        graphs = (ordering.graph, *problem.graphs[1:])
        shares = None if problem.shares is None else problem.shares[ordering.nodes]
        arranged = dataclasses.replace(
            problem, values=problem.values[ordering.nodes], graphs=graphs, shares=shares
        )
        super().__init__(arranged, dtype, steps[self._edges], n_threads)
        self._P: Floats | None = None
        self._swept: tuple[Any, ...] = ()
        self._has_others = len(problem.clustered) > 1

    def set_radii(self, radii: Floats) -> None:
        self.radii, self.duals.radii, self._P = radii, radii[self._edges], None

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Floats:
        nodes, edges = self.ordering.nodes, self.ordering.edges
        if duals is not None:
            duals = [
                Z if Z is None else to_host(Z)[nodes if j else edges] for j, Z in enumerate(duals)
            ]
        return super().start(None if centroids is None else to_host(centroids)[nodes], duals)

    def refresh(self) -> None:
        """Form AᵀZ afresh, since sweeps only add its changes, and with them their rounding."""
        if self._P is not None:
            self._P = self.pull().ravel()

    def _prepare(self) -> Floats:
        graph, rows, duals = self.ordering.graph, self.duals.rows(0), self.duals
        if (duals.scales[: graph.n_edges] != 1).any():
            rows *= duals.scales[: graph.n_edges, None]
            duals.scales[: graph.n_edges] = 1
        radii = np.clip(duals.radii[: graph.n_edges], 1e-37, 1e37).astype(self.dtype)
        squares, self._separations = (1 / graph.sizes).astype(self.dtype), np.zeros_like(radii)
        self._swept = (
            graph.heads, graph.tails, np.sqrt(squares), squares[graph.heads] + squares[graph.tails],
            radii, rows.ravel(), self._separations,
        )  # fmt: skip
        self._scratch = [sweep_scratch(rows.shape[1], self.dtype) for _ in self.ordering.parts]
        self._V = np.empty(self.problem.size, self.dtype)
        if self._ahead is None:
            self._ahead = np.empty_like(self.X)
        self._others = self.duals.pull(LATER_MODES).ravel() if self._has_others else None
        return self.pull().ravel()

    def _sweep_parts(self, parts: Iterable[int], tau: float) -> None:
        width = self.duals.layout.widths[0]
        kernel, row = (sweep_narrow, (0,) * width) if width <= NARROW else (sweep_wide, width)
        for part in parts:
            kernel(self._swept, self.ordering.parts[part], self._V, tau, self._scratch[part], row)

    def sweep(
        self, U: Floats, ahead: Floats, rho: float, tau: float, theta: float
    ) -> tuple[Floats, Floats, Pair]:
        """`ascend` from `ahead` and then `relax`, with mode 0's edges taken one after another.

        The other modes ascend first, all at once. Each edge of mode 0 then sees all earlier moves.
        """
        if self._P is None:
            self._P = self._prepare()
        P, V, team, entries = self._P, self._V, self.team, self.duals.entries
        X, Y, flat, mask = self.X.ravel(), ahead.ravel(), U.ravel(), self.duals.mask(self.M)
        if (before := self._others) is not None:
            self.ascend(ahead, rho, LATER_MODES)
            self._others = after = self.duals.pull(LATER_MODES).ravel()
            team.run(lambda p: moved(*(T[entries[p]] for T in (V, Y, before, after)), tau))
        else:
            team.run(lambda p: np.copyto(V[entries[p]], Y[entries[p]]))
        team.run(lambda p: self._sweep_parts(range(p, 2, team.size), tau))
        self._sweep_parts([2], tau)
        assert self._ahead is not None
        next_ahead = self._ahead.ravel()

        def relax_part(part: int) -> Pair:
            own = entries[part]
            moved(P[own], P[own], Y[own], V[own], 1 / tau)
            return iteration.relax_pass(own.start, P[own], X, mask, flat, next_ahead, tau, theta)

        return U, self._ahead, pair_sum(team.run(relax_part))

    def relax(self, U: Floats, tau: float, theta: float) -> tuple[Floats, Floats, Pair]:
        self._P = None
        return super().relax(U, tau, theta)

    def widen(self, U: Floats) -> Floats:
        self._P = None
        return super().widen(U)

    def separations(self) -> Floats:
        separations = super().separations()
        if self._P is not None:
            separations[: len(self._separations)] = self._separations
        return separations[self._places]

    def snap(self, U: Floats, labels: Labels) -> Checkerbox:
        box = super().snap(U, (labels[0][self.ordering.nodes], *labels[1:]))
        return box._replace(labels=labels)

    def release_duals(self) -> list[Array]:
        self._P = self._others = None
        self._V, self._swept = np.empty(0), ()
        ordering = self.ordering
        places = self._places[: len(ordering.edges)], np.argsort(ordering.nodes)
        return [Z[places[j > 0]] if Z.size else Z for j, Z in enumerate(super().release_duals())]
