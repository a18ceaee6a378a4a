"""The default solver: the primal-dual method of Chambolle and Pock, with self-tuning steps."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats
from ..engines.base import Engine, Tensor, copied
from ..problem import Problem
from ..problem.losses import Squared
from . import flat
from .anderson import Anderson, affordable_rounds
from .base import Solver

# The product c of the primal and the dual step. For θ = 1, any c < 4/3 is safe: Upadhyaya,
# arXiv:2604.06423.
STEP_PRODUCT = 1.3
# In its usual schedule, τ grows by at most this factor in one step.
_FASTEST_RISE = 1.02
# From here on τ is fixed, which is the case that the proof of convergence covers.
_LAST_TUNED_ITERATION = 100_000
# Below this gap, τ may fall up to this many times as fast as usual. The aim is that the primal
# residual makes up this fraction of F − G.
_SMALL_GAP, _LARGEST_BOOST, _PRIMAL_SHARE = 5e-4, 5.0, 0.4
_FIRST_TAU_IF_CLOSE = 0.4
# Under a robust loss an outlier moves by τδ in a step. So τ starts where that is this fraction of
# the data's range, and is divided by this factor in each step until it is down to this value.
_FIRST_MOVE, _WARM_UP_FACTOR, _TAU_AFTER_WARM_UP = 0.1, 1.3, 10.0
# Under a flat loss, Anderson acceleration starts at a stall or after this many steps. It doubles
# the cost of a step once its copies of the duals leave the cache, so a large problem waits longer.
_ANDERSON_IF_SMALL, _ANDERSON_IF_LARGE, _LARGE_DUALS = 100, 300, 2**18
# Under the plain loss it starts late, since only long chains of edges converge that slowly.
_ANDERSON_IF_PLAIN = 1000


class TauSchedule(NamedTuple):
    """How τ changes. The less curvature the loss has, the longer τ must stay large."""

    first: float
    convexity: float
    """The strong convexity that the schedule assumes. At step k, τ is about 1/(convexity k)."""
    polishing_growth: float = 1.0
    """The factor on τ from one step to the next while the duals are polished."""


_PLAIN = TauSchedule(first=1.0, convexity=0.3)
_WEIGHTED = TauSchedule(first=5.0, convexity=0.25, polishing_growth=2.0)
_ROBUST = TauSchedule(first=5.0, convexity=0.05, polishing_growth=1.5)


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


class PrimalDual(Solver):
    """Generalized ADMM (section 2.2 of the paper) with α = 1/τ, and a ρ for each edge e:

        Z⁺ = project(Z + ρ AŪ),    with ρ_e = c steps_e / τ
        U⁺ = the prox of τ × loss at U − τAᵀZ⁺
        Ū⁺ = U⁺ + θ (U⁺ − U)

    V is eliminated as in Generalized ADMM. That method extrapolates Z, to 2Z⁺ − Z, and this one
    extrapolates U instead. So it keeps one copy of the duals, where the accelerated forms of the
    other solvers keep two. θ is the factor by which τ falls in the step.
    """

    tolerates_single_precision = True
    leaves_momentum_free = True
    tensors = 6
    tau_floors = TauFloors(smooth=0.55, flat_norm=1.2, flat_loss=1.2)

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        problem = engine.problem
        self._is_robust = not isinstance(problem.loss, Squared)
        self._schedule = _PLAIN if problem.is_plain else _ROBUST if self._is_robust else _WEIGHTED
        self._tau_floor = self.tau_floors.of(problem)
        self._anderson: Anderson | None = None
        self._log_residuals: list[float] = []
        """For each step, the logarithm of the least ‖U⁺ − U‖²/τ² up to it."""
        self._decay_boost = 1.0
        self._may_boost = problem.norm.q == 2
        self._last_gap = math.inf
        self.U_bar = U
        self.tau = self._first_tau()
        n_steps = max(math.ceil(math.log(self.tau / _TAU_AFTER_WARM_UP, _WARM_UP_FACTOR)), 0)
        self._planned_taus = [_TAU_AFTER_WARM_UP * _WARM_UP_FACTOR**k for k in range(n_steps)]
        """Values that override the usual schedule. The last is used first."""

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        return problem.edge_steps

    def step(self) -> None:
        history = self._log_residuals
        if len(history) == self._first_anderson_step():
            self._start_anderson()
        if self._anderson is not None and len(history) < _LAST_TUNED_ITERATION:
            self.U, self.U_bar = self._anderson.before_step(self.U, self.U_bar)
            tau = self.tau = self._anderson.tau
        else:
            tau = self.tau
            self.tau = self._next_tau()
        squared_change = self._step_at(tau, theta=min(self.tau / tau, 1.0))
        self._record_residual(squared_change / tau**2)

    def _step_at(self, tau: float, theta: float) -> float:
        """Apply the three updates, and return ‖U⁺ − U‖²."""
        self.engine.update_duals(self.U_bar, STEP_PRODUCT / tau)  # Z⁺ = project(Z + ρ AŪ)
        self.U, self.U_bar, squared_change = self.engine.update_primal(self.U, tau, theta)
        return squared_change

    def _record_residual(self, residual: float) -> None:
        history, logarithm = self._log_residuals, math.log(residual + 1e-300)
        if len(history) < _LAST_TUNED_ITERATION:
            history.append(min(logarithm, history[-1]) if history else logarithm)

    def _first_tau(self) -> float:
        problem = self.engine.problem
        lowest, highest = problem.units.box
        distance = highest - lowest  # the farthest that an entry of U may have to move
        if self._is_robust and problem.units.has_far_entries:
            # The start may already have been moved away from the far entries.
            distance = min(distance, math.sqrt(self.engine.inner(self.U, self.U)))
        for_outliers = min(_FIRST_MOVE * distance / problem.loss.delta, flat.LONGEST_STEP)
        return max(self._schedule.first, for_outliers)

    def _next_tau(self) -> float:
        """Return τ reduced by the rule of Chambolle and Pock, but not below its floor."""
        history, tau = self._log_residuals, self.tau
        if not history or len(history) >= _LAST_TUNED_ITERATION:
            return tau
        if self._planned_taus:
            return self._planned_taus.pop()
        decayed = tau / math.sqrt(1 + 2 * self._decay_boost * self._schedule.convexity * tau)
        halfway = len(history) // 2
        observed_rate = (history[halfway] - history[-1]) / (len(history) - halfway)
        floor = self._tau_floor * observed_rate / self._decay_boost**0.15
        return max(decayed, min(floor, _FASTEST_RISE * tau, 1.0))

    def _dual_step(self) -> float:
        """Return ρτ for a typical edge."""
        return STEP_PRODUCT * float(np.median(self.engine.steps))

    def _to_double_precision(self) -> None:
        if self.engine.dtype == np.float32:
            self.U = self.U_bar = self.engine.to_double_precision(self.U)

    def _first_anderson_step(self) -> int:
        problem = self.engine.problem
        if problem.is_plain:
            return _ANDERSON_IF_PLAIN
        return _ANDERSON_IF_SMALL if problem.dual_size < _LARGE_DUALS else _ANDERSON_IF_LARGE

    def _start_anderson(self) -> None:
        if self._anderson is None and (n_rounds := affordable_rounds(self.engine.problem)):
            self._to_double_precision()
            self._anderson = Anderson(self.engine, n_rounds, self.tau, self._dual_step())

    def expect_close_start(self) -> None:
        if self.engine.problem.is_plain:
            self.tau = _FIRST_TAU_IF_CLOSE

    def observe_gap(self, excess: float, gap: float) -> None:
        """Let τ fall faster while the primal residual is only a small part of F − G.

        The primal residual ½‖X − U − AᵀZ‖² falls fastest with a large τ, and the rest of F − G
        with a small one.
        """
        has_fallen = gap < self._last_gap
        self._last_gap = gap
        if self._may_boost and self._decay_boost > 1 and not has_fallen:
            self._end_boost()
        elif self._may_boost and self._log_residuals:
            primal_residual = math.exp(self._log_residuals[-1]) * (1 + self.tau) ** 2 / 2
            boost = _PRIMAL_SHARE * excess / primal_residual if gap < _SMALL_GAP else 1.0
            self._decay_boost = min(max(boost, 1.0), _LARGEST_BOOST)

    def _end_boost(self) -> None:
        """Put τ back on its usual schedule, for the rest of the solve.

        A slow oscillation briefly shows a small primal residual, and a small τ leaves it undamped.
        """
        usual = 1 / (self._schedule.convexity * (len(self._log_residuals) + 1))
        self.tau = max(self.tau, min(usual, 1.0))
        self._decay_boost = 1.0
        self._may_boost = False

    def handle_stall(self) -> None:
        """Start Anderson acceleration or, without the memory for that, a cycle of τ."""
        if self._planned_taus or self.engine.problem.is_plain:
            return
        self._start_anderson()
        if self._anderson is None:
            self._planned_taus = flat.cycle(self.engine, self.tau, len(self._log_residuals))

    def polish_duals(self, allowance: float, in_double: bool) -> None:
        engine, growth = self.engine, self._schedule.polishing_growth
        # The gradient at an outlier must become smaller than single precision can resolve.
        if in_double or self._is_robust:
            self._to_double_precision()
        kept = [engine.apply(copied, each) for each in (self.U, self.U_bar)]
        engine.recompute_adjoint()
        flat.polish(engine, lambda tau: self._step_at(tau, growth), self.tau, growth, allowance)
        self.U, self.U_bar = kept
