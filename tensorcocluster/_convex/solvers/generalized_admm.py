"""Generalized ADMM, which replaces ADMM's Sylvester equation by one proximal gradient step."""

from ..engines.base import Tensor, loss_prox
from .two_block import TwoBlock


class GeneralizedADMM(TwoBlock):
    """Section 2.2 of the paper. With the V and Z of this iteration, its update of U is

        U⁺ = (αU + X + Aᵀ(ρV⁺ − Z⁺ − ρ AU)) / (1 + α),    for α ≥ ρ‖A‖²

    Putting ρV⁺ = ρ AU − (Z⁺ − Z) eliminates V:

        Z⁺ = project(Z + ρ AU)
        U⁺ = (αU + X − Aᵀ(2Z⁺ − Z)) / (1 + α)

    The last line is the prox of loss/α at U − Aᵀ(2Z⁺ − Z)/α, and in that form holds for any loss.
    """

    def rho_for(self, tau: float) -> float:
        return 1 / (tau * self.engine.problem.squared_norm_bound())

    def updated_U(self, U: Tensor, gradient: Tensor) -> Tensor:
        engine, problem = self.engine, self.engine.problem
        alpha = self.rho * problem.squared_norm_bound()
        return engine.apply(loss_prox, U, engine.X, engine.C, gradient, 1 / alpha, problem.loss)
