"""Generalized ADMM:  U⁺ = the prox of loss/α at U − Aᵀ(2Z⁺ − Z)/α,  with α = ρ‖A‖²."""

from .._engines.base import Tensor, loss_prox
from .two_block import TwoBlock


class GeneralizedADMM(TwoBlock):
    def rho_for(self, tau: float) -> float:
        return 1 / (tau * self.engine.problem.squared_norm_bound())

    def update(self, U: Tensor, pull: Tensor) -> Tensor:
        engine, problem = self.engine, self.engine.problem
        alpha = self.rho * problem.squared_norm_bound()
        return engine.apply(loss_prox, U, engine.X, engine.C, pull, 1 / alpha, problem.loss)
