"""The default: the primal-dual method of Chambolle and Pock, with steps that tune themselves.

    Z⁺ = projection of Z + (c/τ) steps ∘ A Ū
    U⁺ = the prox of τ × loss at U − τAᵀZ⁺
    Ū  = U⁺ + θ (U⁺ − U)

It is Generalized ADMM with α = 1/τ and a ρ for each edge. Its momentum lives in U alone, so it
keeps one copy of the duals where the accelerated forms of the other solvers keep two.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._engines.base import Engine, Tensor, copied
from .._problem import Problem
from .._problem.losses import Squared
from . import flat
from .anderson import Anderson, affordable_rounds
from .base import Solver

# For θ = 1, any c < 4/3 is safe: Upadhyaya, arXiv:2604.06423.
STEP_PRODUCT = 1.3
_FASTEST_RISE = 1.02
# From here on τ is fixed, which is the case that the proof of convergence covers.
_LAST_TUNED_ITERATION = 100_000
# Near the end, τ falls faster by as much as U's lag is less than this share of the gap.
_BALANCE, _NEAR, _MOST_HASTE = 0.4, 5e-4, 5.0
_FIRST_IF_NEAR = 0.4
# A wild entry moves τδ a step, so τ starts at this share of the range over δ, and falls fast.
_FIRST_STRIDE, _DESCENT, _DESCENDED = 0.1, 1.3, 10.0
# Under a flat loss, Anderson acceleration starts at a stall or after this many steps. It doubles
# the cost of a step once its copies of the duals leave the cache, so a large problem waits longer.
_ANDERSON_IF_SMALL, _ANDERSON_IF_LARGE, _LARGE_DUALS = 100, 300, 2**18
# The plain loss damps every error, but along a long chain the slowest hardly at all.
_ANDERSON_IF_PLAIN = 1000


class Pace(NamedTuple):
    """How τ changes. The less the loss curves, the longer its steps must stay."""

    first: float
    convexity: float
    """The share of the loss's strong convexity that τ's decay relies on: τ ≈ 1/(convexity k)."""
    settling_rise: float = 1.0


_PLAIN, _WEIGHTED, _ROBUST = Pace(1.0, 0.3), Pace(5.0, 0.25, 2.0), Pace(5.0, 0.05, 1.5)


class RateShares(NamedTuple):
    """τ is also the fastest rate at which the residual can decay, so it stays near the rate seen.

    Flat faces, of the norm for q = 1 or ∞ or of the loss, make the iterates ring, and want more
    damping.
    """

    smooth: float
    flat_norm: float
    flat_loss: float

    def of(self, problem: Problem) -> float:
        share = self.smooth if problem.norm.q == 2 else self.flat_norm
        return share if problem.is_plain else max(share, self.flat_loss)


class PrimalDual(Solver):
    tolerates_single_precision = True
    leaves_momentum_free = True
    tensors = 6
    rate_shares = RateShares(0.55, 1.2, 1.2)

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        problem = engine.problem
        self._is_robust = not isinstance(problem.loss, Squared)
        self._pace = _PLAIN if problem.is_plain else _ROBUST if self._is_robust else _WEIGHTED
        self._rate_share = self.rate_shares.of(problem)
        self._anderson: Anderson | None = None
        self._log_residuals: list[float] = []
        self._decay_boost, self._gap, self._may_hasten = 1.0, math.inf, problem.norm.q == 2
        lowest, highest = problem.units.box
        way = highest - lowest
        if self._is_robust and problem.units.has_far_entries:
            way = min(way, math.sqrt(engine.inner(U, U)))  # U may have left them already
        stride = min(_FIRST_STRIDE * way / problem.loss.delta, flat.LONGEST_STEP)
        self.U_bar, self.tau = U, max(self._pace.first, stride)
        steps = max(math.ceil(math.log(self.tau / _DESCENDED, _DESCENT)), 0)
        self._schedule = [_DESCENDED * _DESCENT**step for step in range(steps)]

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        return problem.edge_steps

    def _next_tau(self) -> float:
        history, tau = self._log_residuals, self.tau
        if not history or len(history) >= _LAST_TUNED_ITERATION:
            return tau
        if self._schedule:
            return self._schedule.pop()
        halfway = len(history) // 2
        rate = (history[halfway] - history[-1]) / (len(history) - halfway)
        decayed = tau / math.sqrt(1 + 2 * self._decay_boost * self._pace.convexity * tau)
        return max(
            decayed,
            min(self._rate_share * rate / self._decay_boost**0.15, _FASTEST_RISE * tau, 1.0),
        )

    def _move(self, tau: float, theta: float) -> float:
        """Take one step, and return ‖U⁺ − U‖²."""
        self.engine.update_duals(self.U_bar, STEP_PRODUCT / tau)
        self.U, self.U_bar, squares = self.engine.update_primal(self.U, tau, theta)
        return squares

    def _dual_step(self) -> float:
        """Return the usual edge's step, times τ."""
        return STEP_PRODUCT * float(np.median(self.engine.steps))

    def _to_double_precision(self) -> None:
        if self.engine.dtype == np.float32:
            self.U = self.U_bar = self.engine.to_double_precision(self.U)

    def _start_anderson(self) -> None:
        if self._anderson is None and (n_rounds := affordable_rounds(self.engine.problem)):
            self._to_double_precision()
            self._anderson = Anderson(self.engine, n_rounds, self.tau, self._dual_step())

    def step(self) -> None:
        history, problem = self._log_residuals, self.engine.problem
        due = _ANDERSON_IF_SMALL if problem.dual_size < _LARGE_DUALS else _ANDERSON_IF_LARGE
        if len(history) == (_ANDERSON_IF_PLAIN if problem.is_plain else due):
            self._start_anderson()
        if self._anderson is not None and len(history) < _LAST_TUNED_ITERATION:
            self.U, self.U_bar = self._anderson.before_step(self.U, self.U_bar)
            tau = self.tau = self._anderson.tau
        else:
            tau, self.tau = self.tau, self._next_tau()
        residual = self._move(tau, min(self.tau / tau, 1.0)) / tau**2
        self._watch(residual)
        logarithm = math.log(residual + 1e-300)
        if len(history) < _LAST_TUNED_ITERATION:
            history.append(min(logarithm, history[-1]) if history else logarithm)

    def _watch(self, residual: float) -> None:
        """Hear each step's residual."""

    def expect_close_start(self) -> None:
        if self.engine.problem.is_plain:
            self.tau = _FIRST_IF_NEAR

    def observe_gap(self, excess: float, gap: float) -> None:
        """The gap is U's lag ½‖X − U − AᵀZ‖², which wants a long τ, and a rest that does not."""
        steps, has_fallen, self._gap = len(self._log_residuals), gap < self._gap, gap
        if self._may_hasten and self._decay_boost > 1 and not has_fallen:
            self._stop_hastening()
        elif self._may_hasten and steps:
            lag = math.exp(self._log_residuals[-1]) * (1 + self.tau) ** 2 / 2
            wanted = _BALANCE * excess / lag if gap < _NEAR else 1.0
            self._decay_boost = min(max(wanted, 1.0), _MOST_HASTE)

    def _stop_hastening(self) -> None:
        """A slow swing has little lag as it passes its middle, and needs a long τ to die down."""
        usual = 1 / (self._pace.convexity * (len(self._log_residuals) + 1))
        self.tau, self._decay_boost, self._may_hasten = max(self.tau, min(usual, 1.0)), 1.0, False

    def handle_stall(self) -> None:
        if self._schedule or self.engine.problem.is_plain:
            return
        self._start_anderson()
        if self._anderson is None:
            self._schedule = flat.cycle(self.engine, self.tau, len(self._log_residuals))

    def polish_duals(self, allowance: float, in_double: bool) -> None:
        engine, rise = self.engine, self._pace.settling_rise
        # The force on far entries must fall below what single precision resolves.
        if in_double or self._is_robust:
            self._to_double_precision()
        kept = [engine.apply(copied, each) for each in (self.U, self.U_bar)]
        engine.recompute_adjoint()
        flat.settle(engine, lambda tau: self._move(tau, rise), self.tau, rise, allowance)
        self.U, self.U_bar = kept
