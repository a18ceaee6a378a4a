"""The default on one machine: the primal-dual method, with a sweep over the edges as the dual step.

Each edge sees the moves of those before it, so its step does not shrink with the degree. That has
no proof of convergence. So once the residual soars or the gap stalls, the plain step takes over.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Floats
from .._engines.base import Tensor
from .._problem import Problem
from .._problem.graph import Graph
from .primal_dual import PrimalDual, RateShares

if TYPE_CHECKING:
    from .._engines.numba.sweeping import SweepingEngine

_HUB = 20  # a sweep is unstable around a hub
# While momentum builds up, the residual may rise a hundredfold and come down again.
_RISE = 1000.0
# A slow sweep is still faster than the plain step, so it is given up later.
_STALLING_SHARE, _STALLING_SHARE_IF_FLAT = 0.6, 0.4
# Where the loss is flat a stall is as a rule not the sweep's fault, so tours of τ come first.
_TOURS = 3
# Anderson acceleration takes their place, and the gap may stay level for this many of its steps.
_ANDERSONS_PATIENCE = 20_000
_REFRESHED_EVERY = 64


def _has_hub(graph: Graph, all_edges: int) -> bool:
    """Say whether a node has many times the mean degree, or a large share of the edges."""
    most = max(min(0.75 * graph.n_edges, all_edges / 2), 3)
    limit = min(_HUB * 2 * graph.n_edges / graph.n, most)
    return bool(graph.degrees().max() > limit)


class Sweeping(PrimalDual):
    engine: "SweepingEngine"
    tensors = 9
    rate_shares = RateShares(0.35, 1.2, 0.6)

    def __init__(
        self, engine: "SweepingEngine", U: Tensor, accelerate: bool, rho: float | None
    ) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.is_sweeping, self._least = True, math.inf
        self._tours_left = 0 if engine.problem.is_plain else _TOURS
        if engine.problem.norm.q == 2:
            self.stalling_share = _STALLING_SHARE_IF_FLAT if self._tours_left else _STALLING_SHARE

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        """Only the plain step needs them, so they are not worth a tight bound."""
        steps = np.concatenate([graph.edge_steps(tight=False) for graph in problem.graphs])
        return steps / max(len(problem.clustered), 1)

    @staticmethod
    def suits(problem: Problem) -> bool:
        hubs = (_has_hub(graph, len(problem.weights)) for graph in problem.graphs)
        return problem.norm.tuned and not any(hubs)

    def _dual_step(self) -> float:
        return 0.5 if self.is_sweeping else super()._dual_step()

    def _move(self, tau: float, theta: float) -> float:
        if not self.is_sweeping:
            return super()._move(tau, theta)
        self.U, self.U_bar, squares = self.engine.sweep(self.U, self.U_bar, tau, theta)
        return squares

    def _watch(self, residual: float) -> None:
        if len(self._log_residuals) % _REFRESHED_EVERY == _REFRESHED_EVERY - 1:
            self.engine.recompute_adjoint()
        if self._anderson and self._anderson.is_epoch_new:
            self._least = math.inf  # residuals at another τ are no measure
        self._least = min(self._least, residual)
        if self.is_sweeping and not residual <= _RISE * self._least:
            self._stop_sweeping()

    def _stop_sweeping(self) -> None:
        self.is_sweeping, self.tau, self.U_bar, self._log_residuals = False, 1.0, self.U, []
        self.stalling_share, self._anderson = PrimalDual.stalling_share, None
        self._rate_share = PrimalDual.rate_shares.of(self.engine.problem)

    def handle_stall(self) -> None:
        if self._schedule or (self._anderson and len(self._log_residuals) < _ANDERSONS_PATIENCE):
            return
        if self.is_sweeping and not self._tours_left:
            self._stop_sweeping()
        else:
            self._tours_left -= self.is_sweeping
            super().handle_stall()
