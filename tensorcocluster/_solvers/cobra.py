"""COBRA: Dykstra's method over the modes, which is block coordinate ascent on the dual.

For each mode j in turn:

    Z_j = the dual solution of convex clustering, along j alone, of U + Z_j ×_j D_jᵀ

One iteration is one sweep. The one-mode problems are solved by Davis–Yin, plain or accelerated,
from their last duals, and more exactly as the sweeps settle.
"""

from .._arrays import Array
from .._engines.base import Engine, Tensor, difference
from .._problem import Problem
from .base import Solver
from .davis_yin import DualAscent, filled, refill, safe_rho

_MOST_INNER_STEPS = 100
# An inner solve ends when a step changes U by this share of what the last sweep did.
_INNER_TOLERANCE = 0.01


def _sum(a: Array, b: Array) -> Array:
    return a + b


class Cobra(Solver):
    tensors = 14
    needs_plain_terms = True

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self._rhos = self._safe_rhos(engine.problem, accelerate, rho)
        self._aim_at(engine.apply(filled, engine.X, engine.C, U))
        self._sweep_change = engine.inner(U, U)

    @staticmethod
    def _safe_rhos(problem: Problem, accelerate: bool, rho: float | None) -> dict[int, float]:
        bounds = {mode: problem.squared_norm_bound(mode) for mode in problem.clustered}
        safe_rho(max(bounds.values(), default=1.0), accelerate, rho, "cobra")
        return {mode: safe_rho(bound, accelerate, rho, "cobra") for mode, bound in bounds.items()}

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        Cobra._safe_rhos(problem, accelerate, rho)

    def _aim_at(self, target: Tensor) -> None:
        self._target, self.U = target, self.engine.apply(difference, target, self.engine.adjoint())

    def step(self) -> None:
        engine = self.engine
        if (target := refill(engine, self.U, self._target, self._sweep_change)) is not None:
            self._aim_at(target)
        before = self.U
        for mode, rho in self._rhos.items():
            data = engine.apply(_sum, self.U, engine.adjoint(mode))
            ascent = DualAscent(engine, data, rho, self.accelerate, mode)
            for _ in range(_MOST_INNER_STEPS):
                change = ascent.step()
                if engine.inner(change, change) <= _INNER_TOLERANCE**2 * self._sweep_change:
                    break
            self.U = ascent.U
        self._sweep_change = engine.squared_distance(self.U, before)
