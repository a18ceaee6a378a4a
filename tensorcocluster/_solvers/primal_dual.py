"""The default: the primal-dual method of Chambolle and Pock, with steps that tune themselves.

    Z⁺ = projection of Z + (c/τ) steps ∘ A Ū
    U⁺ = U + τ (M∘(X − U) − AᵀZ⁺) / (1 + τM)
    Ū  = U⁺ + θ (U⁺ − U)

It is Generalized ADMM with α = 1/τ and a ρ for each edge. Its momentum lives in U alone, so it
keeps one copy of the duals where the accelerated forms of the other solvers keep two.
"""

import math

from .._arrays import Floats
from .._engines.base import Engine, Tensor
from .._problem import Problem
from .base import Solver

# For θ = 1, any c < 4/3 is safe: Upadhyaya, arXiv:2604.06423.
_STEP_PRODUCT = 1.3
# The share of the loss's strong convexity that τ's decay relies on. Any up to 1 is valid.
_CONVEXITY = 0.3
# τ is also the fastest rate at which the residual can decay, so it stays above the rate seen.
_ABOVE_RATE = 1.0
_FASTEST_RISE = 1.02
# From here on τ is fixed, which is the case that the proof of convergence covers.
_LAST_TUNED_ITERATION = 20_000


class PrimalDual(Solver):
    tolerates_single_precision = True
    tensors = 6

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.ahead, self.tau = U, 1.0
        self._log_residuals: list[float] = []

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        return problem.edge_steps

    def _next_tau(self) -> float:
        history, tau = self._log_residuals, self.tau
        if not history or len(history) >= _LAST_TUNED_ITERATION:
            return tau
        halfway = len(history) // 2
        rate = (history[halfway] - history[-1]) / (len(history) - halfway)
        decayed = tau / math.sqrt(1 + 2 * _CONVEXITY * tau)
        return min(max(decayed, _ABOVE_RATE * rate), _FASTEST_RISE * tau, 1.0)

    def _advance(self, next_tau: float) -> float:
        """Take one step and return the squared residual of the primal equation."""
        tau, self.tau = self.tau, next_tau
        self.engine.ascend(self.ahead, _STEP_PRODUCT / tau)
        self.U, self.ahead, change = self.engine.relax(self.U, tau, min(next_tau / tau, 1.0))
        return change / tau**2

    def step(self) -> None:
        history = self._log_residuals
        residual = math.log(self._advance(self._next_tau()) + 1e-300)
        if len(history) < _LAST_TUNED_ITERATION:
            history.append(min(residual, history[-1]) if history else residual)

    def settle_missing(self) -> bool:
        # A missing entry moves by τ AᵀZ, so a few steps with a soaring τ leave AᵀZ tiny there.
        tau = self.tau
        for _ in range(30):
            self._advance(self.tau * 1.4)
        self.tau = tau
        return True
