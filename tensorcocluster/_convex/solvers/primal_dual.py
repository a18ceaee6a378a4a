"""The default solver: the primal-dual method of Chambolle and Pock, with self-tuning steps.

It is the default because Davis–Yin needs two copies of the duals for about as many iterations, and
ADMM's fewer iterations each solve a Sylvester equation.

It does not solve a contracted problem first, because the duals set the pace: a start from the exact
centroids saves no iterations.
"""

import numpy as np

from ..._core.arrays import Floats
from ..engines.base import Engine, Scalar, Tensor, copied
from ..problem import Problem
from ..problem.losses import Squared
from . import flat
from .anderson import Anderson, affordable_rounds
from .base import Solver
from .step_sizes import StepSizes, TauFloors

# The product c of the primal and the dual step. For θ = 1, any c < 4/3 is safe: Upadhyaya,
# arXiv:2604.06423.
STEP_PRODUCT = 1.3
# Anderson acceleration starts at a stall, or under a flat loss after this many steps. It doubles
# the cost of a step once its copies of the duals leave the cache, so a large problem waits longer.
_ANDERSON_IF_SMALL, _ANDERSON_IF_LARGE, _LARGE_DUALS = 100, 300, 2**18
# A proof of labels that takes this many steps has nearly fused clusters, and needs Anderson.
_ANDERSON_IF_PROVING = 200
# A proof needs the primal residual as small as the rest, so it aims at this share of F − G.
_PRIMAL_SHARE_IF_PROVING = 0.2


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
        self.U_bar = U
        self.sizes = StepSizes(engine, U, self.tau_floors)
        self._anderson: Anderson | None = None

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        return problem.edge_steps

    def step(self) -> None:
        self.advance(1)

    def advance(self, n_steps: int) -> None:
        taus, squared_changes = [], []
        for _ in range(n_steps):
            tau, theta = self.sizes.take(self._anderson_tau())
            squared_changes.append(self._step_at(tau, theta))
            taus.append(tau)
        pairs = zip(self.engine.fetch(squared_changes), taus, strict=True)
        self._observe([squared_change / tau**2 for squared_change, tau in pairs])

    def _step_at(self, tau: float, theta: float) -> Scalar:
        """Apply the three updates, and return ‖U⁺ − U‖²."""
        self.engine.update_duals(self.U_bar, STEP_PRODUCT / tau)  # Z⁺ = project(Z + ρ AŪ)
        self.U, self.U_bar, squared_change = self.engine.update_primal(self.U, tau, theta)
        return squared_change

    def _observe(self, residuals: list[float]) -> None:
        """Take in ‖U⁺ − U‖²/τ² of each of the latest steps."""
        for residual in residuals:
            self.sizes.record(residual)

    def _anderson_tau(self) -> float | None:
        """If Anderson acceleration is due, let it move the start of the step, and return its τ."""
        if not self.engine.problem.is_plain and self.sizes.n_steps == self._first_anderson_step():
            self._start_anderson()
        if self._anderson is None or not self.sizes.is_tuned:
            return None
        self.U, self.U_bar = self._anderson.before_step(self.U, self.U_bar)
        return self._anderson.tau

    def _dual_step(self) -> float:
        """Return ρτ for a typical edge."""
        return STEP_PRODUCT * float(np.median(self.engine.steps))

    def _to_double_precision(self) -> None:
        if self.engine.dtype == np.float32:
            self.U = self.U_bar = self.engine.to_double_precision(self.U)

    def _first_anderson_step(self) -> int:
        is_small = self.engine.problem.dual_size < _LARGE_DUALS
        return _ANDERSON_IF_SMALL if is_small else _ANDERSON_IF_LARGE

    def _start_anderson(self) -> None:
        if self._anderson is None and (n_rounds := affordable_rounds(self.engine.problem)):
            self._to_double_precision()
            self._anderson = Anderson(self.engine, n_rounds, self.sizes.tau, self._dual_step())

    def expect_close_start(self) -> None:
        self.sizes.expect_close_start()

    def observe_gap(self, excess: float, gap: float) -> None:
        self.sizes.observe_gap(excess, gap)

    def refine(self, excess: float | None) -> None:
        if excess:
            self.sizes.balance(excess, _PRIMAL_SHARE_IF_PROVING)
        if self.sizes.n_steps >= _ANDERSON_IF_PROVING:
            self._start_anderson()

    def speed_up_drift(self, excess: float) -> bool:
        return self._anderson is None and self.sizes.speed_up_drift(excess)

    def handle_stall(self) -> None:
        """Start Anderson acceleration. Without the memory for it, a flat loss cycles through τ."""
        sizes = self.sizes
        if sizes.planned:
            return
        self._start_anderson()
        if self._anderson is None and not self.engine.problem.is_plain:
            sizes.planned = flat.cycle(self.engine, sizes.tau, sizes.n_steps)

    def polish_duals(self, allowance: float, in_double: bool) -> None:
        engine, first, growth = self.engine, self.sizes.tau, self.sizes.schedule.polishing_growth
        # The gradient at an outlier must become smaller than single precision can resolve.
        if in_double or not isinstance(engine.problem.loss, Squared):
            self._to_double_precision()

        def step(tau: float) -> float:
            return engine.fetch([self._step_at(tau, growth)])[0]

        kept = [engine.apply(copied, each) for each in (self.U, self.U_bar)]
        engine.recompute_adjoint()
        flat.polish(engine, step, first, growth, allowance)
        self.U, self.U_bar = kept
