"""Generalized ADMM:  U⁺ = (αU + M∘X − Aᵀ(2Z⁺ − Z)) / (M + α),  with α = ρ‖A‖²."""

from .._arrays import Array
from .._engines.base import Tensor
from .two_block import TwoBlock


def _update(U: Array, right_side: Array, M: Array, alpha: float) -> Array:
    return U + right_side / (M + alpha)


class GeneralizedADMM(TwoBlock):
    def default_rho(self, iteration: int) -> float:
        return max(iteration / 4, 1.0) / self.engine.problem.squared_norm_bound()

    def update(self, U: Tensor, right_side: Tensor) -> Tensor:
        alpha = self.rho * self.engine.problem.squared_norm_bound()
        return self.engine.apply(_update, U, right_side, self.engine.M, alpha)
