"""What ADMM and Generalized ADMM share. With P = AᵀZ and V eliminated, both read

    Z⁺ = projection of Z + ρ AU
    U⁺ = U + H⁻¹ (M∘(X − U) − 2P⁺ + P)

and differ only in H. Acceleration is the fast ADMM of Goldstein et al. (2014), with its restart.
"""

from abc import abstractmethod

from .._arrays import Array
from .._engines.base import Engine, Tensor, extrapolated
from .base import Momentum, Solver

# Momentum goes on only while the residual sets a new low by this factor.
_REQUIRED_DECREASE = 0.999
# Missing entries move more slowly as ρ grows, so with them it stops growing sooner.
_LAST_TUNED_ITERATION, _LAST_TUNED_WITH_MISSING = 512, 64


def _right_side(U: Array, X: Array, M: Array, P: Array, previous_P: Array) -> Array:
    return M * (X - U) - 2 * P + previous_P


class TwoBlock(Solver):
    tensors = 14

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.P = engine.pull()
        self._previous = (U, self.P)
        self._momentum, self._weight = Momentum(accelerate), 0.0
        self._lowest_residual, self._iteration = float("inf"), 0
        has_missing = engine.problem.units.n_missing
        self._last_tuned = _LAST_TUNED_WITH_MISSING if has_missing else _LAST_TUNED_ITERATION
        self.rho = rho or self.default_rho(1)

    @abstractmethod
    def default_rho(self, iteration: int) -> float:
        """No one ρ serves: a long solve is an ill-conditioned one, and wants a larger ρ."""

    @abstractmethod
    def update(self, U: Tensor, right_side: Tensor) -> Tensor:
        """Return U + H⁻¹ right_side."""

    def step(self) -> None:
        engine, U, P = self.engine, self.U, self.P
        self._iteration += 1
        is_power_of_two = self._iteration.bit_count() == 1
        if not self.fixed_rho and is_power_of_two and self._iteration <= self._last_tuned:
            self.rho, self._lowest_residual = self.default_rho(self._iteration), float("inf")
        if self.accelerate:
            engine.extrapolate(self._weight)
            U = engine.apply(extrapolated, U, self._previous[0], self._weight)
            P = engine.apply(extrapolated, P, self._previous[1], self._weight)
            self._previous = (self.U, self.P)
        engine.ascend(U, self.rho)
        self.P = engine.pull()
        self.U = self.update(U, engine.apply(_right_side, U, engine.X, engine.M, self.P, P))
        if self.accelerate:
            residual = engine.squared_distance(self.U, U) + engine.squared_distance(self.P, P)
            improved = residual < _REQUIRED_DECREASE * self._lowest_residual
            self._lowest_residual = min(residual, self._lowest_residual)
            self._weight = self._momentum.next(restart=not improved)
