"""What ADMM and Generalized ADMM share: all but the update of U.

Both updates of U need V only in Aᵀ(Z⁺ + ρ (AU − V⁺)), the gradient at U of the augmented
Lagrangian's constraint terms. Since ρ (AU − V⁺) = Z⁺ − Z, that gradient is Aᵀ(2Z⁺ − Z).
"""

import math
from abc import abstractmethod

from ..._core.arrays import Array
from ..engines.base import Engine, Tensor, extrapolated
from . import flat
from .base import Momentum, Solver

# Momentum restarts unless the residual falls below this fraction of its lowest value so far.
_REQUIRED_DECREASE = 0.999
# ρ grows until this iteration. A large ρ slows entries where the loss is flat, so it stops sooner.
_LAST_TUNED_ITERATION, _LAST_TUNED_IF_FLAT = 512, 64
_POLISHING_GROWTH = 1.5


def reflected(new: Array, old: Array) -> Array:
    return 2 * new - old


def _power_of_two_up_to(n: int) -> int:
    """Return the largest power of two that is at most n, or 1 if n is 0."""
    return 2 ** max(n.bit_length() - 1, 0)


class TwoBlock(Solver):
    """The iteration, with P = AᵀZ:

        Z⁺ = project(Z + ρ AU)
        U⁺ = updated_U(U, 2P⁺ − P)

    With `accelerate`, U and Z are first extrapolated from their last two values. That is the fast
    ADMM of Goldstein et al. (2014), with its restart.
    """

    tensors = 14
    first_tau = 1.0

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.P = engine.adjoint()
        self.rho = rho or self.rho_for(self.first_tau)
        self._previous_U, self._previous_P = U, self.P
        self._momentum = Momentum(accelerate)
        self._momentum_weight = 0.0
        self._lowest_residual = math.inf
        self._iteration = 0
        self._last_tuned = _LAST_TUNED_ITERATION if engine.problem.is_plain else _LAST_TUNED_IF_FLAT
        self._tau_cycle: list[float] = []

    @abstractmethod
    def rho_for(self, tau: float) -> float:
        """Return the ρ at which U takes steps of about this length."""

    @abstractmethod
    def updated_U(self, U: Tensor, gradient: Tensor) -> Tensor:
        """Return U⁺, given the gradient Aᵀ(2Z⁺ − Z) of the constraint terms."""

    def step(self) -> None:
        self._iteration += 1
        if not self.fixed_rho:
            self._tune_rho()
        U, P = self._extrapolate() if self.accelerate else (self.U, self.P)
        self._step_from(U, P)
        if self.accelerate:
            self._update_momentum(U, P)

    def _step_from(self, U: Tensor, P: Tensor) -> None:
        engine = self.engine
        engine.update_duals(U, self.rho)  # Z⁺ = project(Z + ρ AU)
        self.P = engine.adjoint()  # P⁺ = AᵀZ⁺
        self.U = self.updated_U(U, engine.apply(reflected, self.P, P))

    def _extrapolate(self) -> tuple[Tensor, Tensor]:
        """Move Z along its last change, and return U and P moved likewise."""
        engine, weight = self.engine, self._momentum_weight
        engine.extrapolate(weight)
        U = engine.apply(extrapolated, self.U, self._previous_U, weight)
        P = engine.apply(extrapolated, self.P, self._previous_P, weight)
        self._previous_U, self._previous_P = self.U, self.P
        return U, P

    def _update_momentum(self, U: Tensor, P: Tensor) -> None:
        """Choose the next weight, by how far the step moved from its start at U and P."""
        residual = self.engine.squared_distance(self.U, U) + self.engine.squared_distance(self.P, P)
        has_improved = residual < _REQUIRED_DECREASE * self._lowest_residual
        self._lowest_residual = min(residual, self._lowest_residual)
        self._momentum_weight = self._momentum.next(restart=not has_improved)

    def _usual_tau(self) -> float:
        """Return about 4/k at iteration k: a long solve is ill-conditioned, and needs a large ρ."""
        return 4 / _power_of_two_up_to(min(self._iteration, self._last_tuned))

    def _tune_rho(self) -> None:
        # Residuals at different ρ cannot be compared, so ρ changes rarely: by factors of two.
        if self._tau_cycle:
            tau = 2.0 ** round(math.log2(self._tau_cycle.pop()))
        else:
            tau = min(self._usual_tau(), self.first_tau)
        if self.rho != (rho := self.rho_for(tau)):
            self.rho = rho
            self._lowest_residual = math.inf

    def handle_stall(self) -> None:
        if not (self._tau_cycle or self.engine.problem.is_plain):
            self._tau_cycle = flat.cycle(self.engine, self._usual_tau(), self._iteration)

    def polish_duals(self, allowance: float, in_double: bool) -> None:
        def step_at(tau: float) -> float:
            before = self.U
            self.rho = self.rho_for(tau)
            self._step_from(self.U, self.P)
            return self.engine.squared_distance(self.U, before)

        if not self.fixed_rho:
            kept = self.U
            self._momentum_weight = self._momentum.next(restart=True)
            flat.polish(self.engine, step_at, 0.0, _POLISHING_GROWTH, allowance)
            self.U = kept
