"""The default: the primal-dual method of Chambolle and Pock, with steps that tune themselves.

    Z⁺ = projection of Z + (c/τ) steps ∘ A Ū
    U⁺ = U + τ (M∘(X − U) − AᵀZ⁺) / (1 + τM)
    Ū  = U⁺ + θ (U⁺ − U)

It is Generalized ADMM with α = 1/τ and a ρ for each edge. Its momentum lives in U alone, so it
keeps one copy of the duals where the accelerated forms of the other solvers keep two.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Floats
from .._engines.base import Engine, Tensor
from .._problem import Problem
from .base import Solver

# For θ = 1, any c < 4/3 is safe: Upadhyaya, arXiv:2604.06423.
STEP_PRODUCT = 1.3
# The share of the loss's strong convexity that τ's decay relies on. Any up to 1 is valid.
_CONVEXITY = 0.3
_SCHEDULE_PEAK = 20.0
_SETTLING_STEPS, _SETTLING_RISE = 30, 1.2
_FASTEST_RISE, _LONGEST_STEP = 1.02, 1e8
# From here on τ is fixed, which is the case that the proof of convergence covers.
_LAST_TUNED_ITERATION = 100_000


class RateShares(NamedTuple):
    """τ is also the fastest rate at which the residual can decay, so it stays near the rate seen.

    Flat faces (q = 1 or ∞) and missing entries make the iterates ring, and want more damping.
    """

    smooth: float
    flat: float
    incomplete: float

    def of(self, problem: Problem) -> float:
        if problem.units.n_missing:
            return self.incomplete
        return self.smooth if problem.norm.q == 2 else self.flat


def _copy(T: Array) -> Array:
    return T + 0


class PrimalDual(Solver):
    tolerates_single_precision = True
    tensors = 6
    rate_shares = RateShares(0.55, 1.2, 1.2)

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.ahead, self.tau = U, 1.0
        problem, n_missing = engine.problem, engine.problem.units.n_missing
        self._drifting, self._drift_ratio = (
            False,
            5 * max(n_missing / (problem.size - n_missing), 1),
        )
        self._rate_share = self.rate_shares.of(problem)
        self._schedule: list[float] = []
        self._log_residuals: list[float] = []

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        return problem.edge_steps

    def _next_tau(self) -> float:
        history, tau = self._log_residuals, self.tau
        if not history or len(history) >= _LAST_TUNED_ITERATION:
            return tau
        if self._schedule:
            return self._schedule.pop()
        if self._drifting:
            return min(_FASTEST_RISE * tau, _LONGEST_STEP)
        halfway = len(history) // 2
        rate = (history[halfway] - history[-1]) / (len(history) - halfway)
        decayed = tau / math.sqrt(1 + 2 * _CONVEXITY * tau)
        return max(decayed, min(self._rate_share * rate, _FASTEST_RISE * tau, 1.0))

    def _move(self, tau: float, theta: float) -> tuple[float, float]:
        self.engine.ascend(self.ahead, STEP_PRODUCT / tau)
        self.U, self.ahead, moves = self.engine.relax(self.U, tau, theta)
        return moves

    def _advance(self, next_tau: float) -> tuple[float, float]:
        """Take one step. Return the squared residual on the observed and on the missing entries."""
        tau, self.tau = self.tau, next_tau
        moves = self._move(tau, min(next_tau / tau, 1.0))
        return moves[0] / tau**2, moves[1] / tau**2

    def step(self) -> None:
        history, (observed, missing) = self._log_residuals, self._advance(self._next_tau())
        # Missing entries feel no loss, so they can have far to go at a speed that τ sets.
        self._drifting = missing > self._drift_ratio * observed * (1 + self.tau) ** 2
        residual = math.log(observed + missing + 1e-300)
        if len(history) < _LAST_TUNED_ITERATION:
            history.append(min(residual, history[-1]) if history else residual)

    def unstick(self) -> None:
        # Each kind of error dies fastest at its own τ, so go slowly through them all and back.
        engine, steps = self.engine, len(self._log_residuals) // 4
        if not self._schedule and engine.problem.units.n_missing:
            longest = min(
                _SCHEDULE_PEAK / float(np.clip(np.median(engine.radii), 1e-300, 1)), _LONGEST_STEP
            )
            up, down = (
                np.geomspace(self.tau, longest, steps),
                np.geomspace(longest, 1 / steps, 2 * steps),
            )
            self._schedule = [*up.tolist(), *down.tolist()][::-1]

    def settle_missing(self) -> bool:
        # A missing entry moves by τ AᵀZ, so a few steps with a rising τ leave AᵀZ tiny there.
        tau, U = self.tau, self.engine.apply(_copy, self.U)
        for _ in range(_SETTLING_STEPS):
            self._advance(self.tau * _SETTLING_RISE)
        self.tau, self.U, self.ahead = tau, U, U
        return True
