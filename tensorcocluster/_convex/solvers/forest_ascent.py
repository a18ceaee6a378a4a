"""The default solver once the engine updates all the edges of a plain problem at once."""

from ..engines.base import Engine, Sweeper, copied
from .base import Solver


class ForestAscent(Solver):
    """Maximises G over all of Z in each step, and keeps U = X − AᵀZ.

    That is a sweep with τ = θ = 1, whose Ū is X − AᵀZ. Only the first step, which may start from
    another U, and the engine's inexact update leave something for a further one.
    """

    engine: Sweeper

    @staticmethod
    def suits(engine: Engine) -> bool:
        problem = engine.problem
        return bool(engine.standing_forests) and problem.is_one_forest and problem.is_plain

    def step(self) -> None:
        U_bar = self.engine.sweep(self.U, self.U, 1.0, 1.0)[1]
        self.U = self.engine.apply(copied, U_bar)
