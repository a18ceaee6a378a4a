"""The primal step τ of the default solver. Its tuning is heuristic, and no gap depends on it."""

import math
from typing import NamedTuple

from ..engines.base import Engine, Tensor
from ..problem import Problem
from ..problem.losses import Squared
from .flat import LONGEST_STEP

# From this step on τ is fixed, which is the case that the proof of convergence covers.
_LAST_TUNED_STEP = 100_000
# In its usual schedule, τ grows by at most this factor in one step.
_FASTEST_RISE = 1.02
# Below this gap, τ is balanced at each check.
_SMALL_GAP = 5e-4
# It then aims at a primal residual of this multiple of F − G. The gap would fall as fast with a
# fifth of it, but the smaller τ settles the duals sooner, and it is they that give the labels.
_PRIMAL_SHARE = 1.0
# Balancing multiplies τ by at least the first of these, and at most the second.
_BALANCING_FALL, _BALANCING_RISE = 0.1, 2.0
# A stall is a drift of the duals if the primal residual is below this share of F − G.
_SHARE_IF_DRIFTING = 0.01
# Below this τ, a stall is no longer put down to a drift.
_LEAST_DRIFTING_TAU = 1e-4
_FIRST_TAU_IF_CLOSE = 0.4
# Under a robust loss an outlier moves by τδ in a step. The first move is this share of the range.
_FIRST_MOVE = 0.1
# τ then warms up: it is divided by this factor in each step,
_WARM_UP_FACTOR = 1.3
# until it is down to this value.
_TAU_AFTER_WARM_UP = 10.0


class TauSchedule(NamedTuple):
    """How τ changes. The less curvature the loss has, the longer τ must stay large."""

    first: float
    convexity: float
    """The strong convexity that the schedule assumes. At step k, τ is about 1/(convexity k)."""
    polishing_growth: float = 1.0
    """The factor on τ from one step to the next while the duals are polished."""

    @classmethod
    def of(cls, problem: Problem) -> "TauSchedule":
        if problem.is_plain:
            return cls(first=1.0, convexity=0.3)
        if isinstance(problem.loss, Squared):
            return cls(first=5.0, convexity=0.25, polishing_growth=2.0)
        return cls(first=5.0, convexity=0.05, polishing_growth=1.5)


class TauFloors(NamedTuple):
    """The least τ, as a multiple of the rate at which the residual has been decaying.

    The residual cannot decay at a rate above τ, so a smaller τ would slow the solve. The iterates
    oscillate more if the norm (q = 1 or ∞) or the loss has flat parts, and a larger τ damps that.
    """

    smooth: float
    flat_norm: float
    flat_loss: float

    def of(self, problem: Problem) -> float:
        floor = self.smooth if problem.norm.q == 2 else self.flat_norm
        return floor if problem.is_plain else max(floor, self.flat_loss)


def _tau_for_outliers(engine: Engine, U: Tensor) -> float:
    problem = engine.problem
    lowest, highest = problem.units.box
    distance = highest - lowest  # the farthest that an entry of U may have to move
    if not isinstance(problem.loss, Squared) and problem.units.has_far_entries:
        # The start may already have been moved away from the far entries.
        distance = min(distance, math.sqrt(engine.inner(U, U)))
    return min(_FIRST_MOVE * distance / problem.loss.delta, LONGEST_STEP)


class StepSizes:
    """The sequence of τ, for a solve that starts at U."""

    def __init__(self, engine: Engine, U: Tensor, floors: TauFloors) -> None:
        self._problem = problem = engine.problem
        self.schedule = TauSchedule.of(problem)
        self._may_balance = problem.norm.q == 2
        self._is_balanced = False
        self._last_gap = math.inf
        self._last_residual = 0.0
        self.restart(max(self.schedule.first, _tau_for_outliers(engine, U)), floors)
        n_steps = max(math.ceil(math.log(self.tau / _TAU_AFTER_WARM_UP, _WARM_UP_FACTOR)), 0)
        self.planned = [_TAU_AFTER_WARM_UP * _WARM_UP_FACTOR**k for k in range(n_steps)]
        """Values that override the usual schedule. The last is used first."""

    def restart(self, tau: float, floors: TauFloors) -> None:
        """Go on from this τ, as if no step had been taken."""
        self.tau = tau
        self.n_steps = 0
        self._floor = floors.of(self._problem)
        self._log_residuals: list[float] = []
        """For each step that is recorded, the logarithm of the least residual up to it."""

    def expect_close_start(self) -> None:
        if self._problem.is_plain:
            self.tau = _FIRST_TAU_IF_CLOSE

    @property
    def is_tuned(self) -> bool:
        """Whether τ may still change."""
        return self.n_steps < _LAST_TUNED_STEP

    def take(self, fixed: float | None = None) -> tuple[float, float]:
        """Return τ and θ for the next step. θ is the factor by which τ then falls.

        A `fixed` τ replaces the schedule's.
        """
        tau = fixed or self.tau
        self.tau = fixed or self._following()
        self.n_steps += 1
        return tau, min(self.tau / tau, 1.0)

    def record(self, residual: float) -> None:
        """Note ‖U⁺ − U‖²/τ² of the earliest step that has none yet."""
        self._last_residual = residual
        history, logarithm = self._log_residuals, math.log(residual + 1e-300)
        if len(history) < _LAST_TUNED_STEP:
            history.append(min(logarithm, history[-1]) if history else logarithm)

    def _following(self) -> float:
        """Return τ reduced by the rule of Chambolle and Pock, but not below its floor."""
        history, tau = self._log_residuals, self.tau
        if not (self.n_steps and self.is_tuned):
            return tau
        if self.planned:
            return self.planned.pop()
        decayed = tau / math.sqrt(1 + 2 * self.schedule.convexity * tau)
        halfway = len(history) // 2
        rate = (history[halfway] - history[-1]) / (len(history) - halfway) if history else 0.0
        return max(decayed, min(self._floor * rate, _FASTEST_RISE * tau, 1.0))

    def balance(self, excess: float, share: float) -> None:
        """Move τ at once towards the value at which the primal residual is this share of F − G.

        The primal residual ½‖X − U − AᵀZ‖² falls fastest with a large τ, and the rest of F − G
        with a small one: between clusters that are nearly fused, the duals drift at a speed of 1/τ.
        """
        factor = math.sqrt(self._last_residual / 2 / (share * excess))
        factor = min(max(factor, _BALANCING_FALL), _BALANCING_RISE)
        self.tau = max(self.tau * factor, 1 / LONGEST_STEP)

    def speed_up_drift(self, excess: float) -> bool:
        """Say whether a stall is only the drift that `balance` describes. If so, balance τ."""
        is_smooth = self._problem.is_plain and self._problem.norm.q == 2
        is_drifting = is_smooth and self._last_residual / 2 < _SHARE_IF_DRIFTING * excess
        if not is_drifting or self.tau <= _LEAST_DRIFTING_TAU:
            return False
        self.balance(excess, _PRIMAL_SHARE)
        return True

    def observe_gap(self, excess: float, gap: float) -> None:
        """Balance τ near the end, until the gap once fails to fall.

        A slow oscillation briefly shows a small primal residual, and a small τ leaves it undamped.
        So τ then goes back to its usual schedule, for the rest of the solve.
        """
        has_fallen, self._last_gap = gap < self._last_gap, gap
        if self._may_balance and self._is_balanced and not has_fallen:
            usual = 1 / (self.schedule.convexity * (self.n_steps + 1))
            self.tau, self._may_balance = max(self.tau, min(usual, 1.0)), False
        elif self._may_balance and has_fallen and gap < _SMALL_GAP and excess > 0:
            self.balance(excess, _PRIMAL_SHARE)
            self._is_balanced = True
