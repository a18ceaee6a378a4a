"""COBRA: Dykstra's method over the modes, which is block coordinate ascent on the dual."""

from ..._core.arrays import Array
from ..engines.base import Engine, Tensor, difference
from ..problem import Problem
from .base import Solver
from .davis_yin import DualAscent, filled, refilled, safe_rho

_MOST_INNER_STEPS = 100
# An inner solve ends when a step changes U by this fraction of the last iteration's change.
_INNER_TOLERANCE = 0.01


def _sum(a: Array, b: Array) -> Array:
    return a + b


class Cobra(Solver):
    """The method of Chi et al. (2017), with which section 3 of the paper compares its own.

    One iteration takes each mode j in turn:

        Y    = U + Z_j ×_j D_jᵀ
        Z_j⁺ = the dual solution of convex clustering of Y, along mode j alone
        U⁺   = Y − Z_j⁺ ×_j D_jᵀ

    Davis–Yin solves the problem of one mode, so there is no V. It starts from that mode's last
    duals, and solves more exactly as the iterations change U less.
    """

    tensors = 14
    needs_plain_terms = True

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self._rhos = self._safe_rhos(engine.problem, accelerate, rho)
        self._use_data(engine.apply(filled, engine.X, engine.C, U))
        self._last_squared_change = engine.inner(U, U)

    @staticmethod
    def _safe_rhos(problem: Problem, accelerate: bool, rho: float | None) -> dict[int, float]:
        bounds = {mode: problem.squared_norm_bound(mode) for mode in problem.clustered}
        safe_rho(max(bounds.values(), default=1.0), accelerate, rho, "cobra")
        return {mode: safe_rho(bound, accelerate, rho, "cobra") for mode, bound in bounds.items()}

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        Cobra._safe_rhos(problem, accelerate, rho)

    def _use_data(self, data: Tensor) -> None:
        self._data = data
        self.U = self.engine.apply(difference, data, self.engine.adjoint())

    def step(self) -> None:
        engine = self.engine
        if (data := refilled(engine, self.U, self._data, self._last_squared_change)) is not None:
            self._use_data(data)
        before = self.U
        for mode, rho in self._rhos.items():
            Y = engine.apply(_sum, self.U, engine.adjoint(mode))
            ascent = DualAscent(engine, Y, rho, self.accelerate, mode)
            for _ in range(_MOST_INNER_STEPS):
                change = ascent.step()
                if engine.inner(change, change) <= _INNER_TOLERANCE**2 * self._last_squared_change:
                    break
            self.U = ascent.U
        self._last_squared_change = engine.squared_distance(self.U, before)
