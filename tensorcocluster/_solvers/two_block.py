"""What ADMM and Generalized ADMM share. With P = AᵀZ and V eliminated, both read

    Z⁺ = projection of Z + ρ AU
    U⁺ = a step on the loss, under the pull 2P⁺ − P

and differ only in that step. Acceleration is the fast ADMM of Goldstein et al. (2014), with its
restart.
"""

import math
from abc import abstractmethod

from .._arrays import Array
from .._engines.base import Engine, Tensor, extrapolated
from . import flat
from .base import Momentum, Solver

# Momentum goes on only while the residual sets a new low by this factor.
_REQUIRED_DECREASE = 0.999
# Where the loss is flat, entries move more slowly as ρ grows, so it stops growing sooner.
_LAST_TUNED_ITERATION, _LAST_TUNED_IF_FLAT = 512, 64
_SETTLING_RISE = 1.5


def reflected(new: Array, old: Array) -> Array:
    return 2 * new - old


class TwoBlock(Solver):
    tensors = 14
    first_tau = 1.0

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.P = engine.adjoint()
        self._previous = (U, self.P)
        self._momentum, self._weight = Momentum(accelerate), 0.0
        self._lowest_residual, self._iteration = float("inf"), 0
        self._last_tuned = _LAST_TUNED_ITERATION if engine.problem.is_plain else _LAST_TUNED_IF_FLAT
        self._tour: list[float] = []
        self.rho = rho or self.rho_for(self.first_tau)

    @abstractmethod
    def rho_for(self, tau: float) -> float:
        """Return the ρ at which U takes steps of about this length."""

    @abstractmethod
    def update(self, U: Tensor, pull: Tensor) -> Tensor:
        """Return U⁺."""

    def _usual_tau(self) -> float:
        """No one ρ serves: a long solve is an ill-conditioned one, and wants a larger ρ."""
        return 4 / max(1 << min(self._iteration, self._last_tuned).bit_length() >> 1, 1)

    def _tune(self) -> None:
        # Momentum is judged by residuals at one ρ, so that changes only by factors of two.
        tau = (
            2.0 ** round(math.log2(self._tour.pop()))
            if self._tour
            else min(self._usual_tau(), self.first_tau)
        )
        if self.rho != (rho := self.rho_for(tau)):
            self.rho, self._lowest_residual = rho, float("inf")

    def _move(self, U: Tensor, P: Tensor) -> None:
        self.engine.update_duals(U, self.rho)
        self.P = self.engine.adjoint()
        self.U = self.update(U, self.engine.apply(reflected, self.P, P))

    def step(self) -> None:
        engine, U, P = self.engine, self.U, self.P
        self._iteration += 1
        if not self.fixed_rho:
            self._tune()
        if self.accelerate:
            engine.extrapolate(self._weight)
            U = engine.apply(extrapolated, U, self._previous[0], self._weight)
            P = engine.apply(extrapolated, P, self._previous[1], self._weight)
            self._previous = (self.U, self.P)
        self._move(U, P)
        if self.accelerate:
            residual = engine.squared_distance(self.U, U) + engine.squared_distance(self.P, P)
            improved = residual < _REQUIRED_DECREASE * self._lowest_residual
            self._lowest_residual = min(residual, self._lowest_residual)
            self._weight = self._momentum.next(restart=not improved)

    def handle_stall(self) -> None:
        if not (self._tour or self.engine.problem.is_plain):
            self._tour = flat.cycle(self.engine, self._usual_tau(), self._iteration)

    def polish_duals(self, allowance: float, in_double: bool) -> None:
        def move(tau: float) -> float:
            self.rho, before = self.rho_for(tau), self.U
            self._move(self.U, self.P)
            return self.engine.squared_distance(self.U, before)

        if not self.fixed_rho:
            kept, self._weight = self.U, self._momentum.next(restart=True)
            flat.settle(self.engine, move, 0.0, _SETTLING_RISE, allowance)
            self.U = kept
