"""The default on a long mode: the primal-dual method, with a sweep over its edges as the dual step.

Each edge sees the moves of those before it, so its step does not shrink with the degree. That has
no proof of convergence. So once the residual soars or the gap stalls, the plain step takes over.
"""

import math
from typing import TYPE_CHECKING

from .._engines.base import Tensor
from .._problem import Problem
from .primal_dual import STEP_PRODUCT, PrimalDual

if TYPE_CHECKING:
    from .._engines.numba.sweeping import SweepingEngine

# A sweep gains little where mode 0 has few of the slices, or a graph like a tree or a clique.
_SHORTEST_MODE, _WIDEST, _FEWEST_EDGES = 100, 4, 1.5
# It is unstable around a node of this many times the mean degree.
_HUB = 20
_FIRST_TAU, _RATE_SHARE = 0.5, 0.35
# While momentum builds up, the residual may rise a hundredfold and come down again.
_RISE = 1000.0
_REFRESHED_EVERY = 64


class Sweeping(PrimalDual):
    engine: "SweepingEngine"
    tensors = 12

    def __init__(
        self, engine: "SweepingEngine", U: Tensor, accelerate: bool, rho: float | None
    ) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.is_sweeping, self._least, self.tau = True, math.inf, _FIRST_TAU
        # The other modes' steps need leave no room for mode 0's.
        modes = len(engine.problem.clustered)
        self._product = STEP_PRODUCT * modes / max(modes - 1, 1)
        self._rate_share = _RATE_SHARE

    @staticmethod
    def suits(problem: Problem) -> bool:
        graph, n = problem.graphs[0], problem.shape[0]
        is_long = n >= _SHORTEST_MODE and problem.size <= _WIDEST * n * n
        if problem.norm.q != 2 or problem.units.n_missing or not is_long:
            return False
        degree = 2 * graph.n_edges / n
        return degree >= 2 * _FEWEST_EDGES and graph.degrees().max() <= min(_HUB * degree, n / 2)

    def _move(self, tau: float, theta: float) -> tuple[float, float]:
        if not self.is_sweeping:
            return super()._move(tau, theta)
        if len(self._log_residuals) % _REFRESHED_EVERY == _REFRESHED_EVERY - 1:
            self.engine.refresh()
        rho = self._product / tau
        self.U, self.ahead, moves = self.engine.sweep(self.U, self.ahead, rho, tau, theta)
        residual = sum(moves) / tau**2
        self._least = min(self._least, residual)
        if not residual <= _RISE * self._least:
            self.unstick()
        return moves

    def unstick(self) -> None:
        if self.is_sweeping:
            self.is_sweeping, self.tau, self.ahead, self._log_residuals = False, 1.0, self.U, []
