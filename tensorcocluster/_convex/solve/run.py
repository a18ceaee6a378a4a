"""The state of a solve at one λ: how it advances, when it is over, and how it changes course."""

import time
from collections.abc import Callable

import numpy as np

from ..engines.base import Tensor
from ..options import Options
from ..problem import Problem
from ..solvers import Solver
from ..solvers.forest_ascent import ForestAscent
from .certifier import Certifier
from .precision import SINGLE, SINGLE_PRECISION_TOLERANCE, rounding_matters
from .progress import Progress, ProgressBar
from .schedule import FIRST_CHECK, FIRST_CHECK_IF_NEAR, has_stalled, next_check, next_close_check

# After a close start, a second solver is not judged until this multiple of the first one's steps.
_PATIENCE = 4
# The gap is evaluated after this many steps with forests.
_FIRST_FOREST_STEPS = 3


class Run:
    """`history` is extended in place, so that it outlives a lost worker.

    `is_near` says that the start is close to the optimum, as it is along a path.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        solver: Solver,
        history: list[Progress],
        is_near: bool,
    ) -> None:
        self._problem, self._options, self._is_near = problem, options, is_near
        self.solver = solver
        self.certifier = Certifier(problem, solver.engine, options.tol)
        self.history = history
        self._iteration, seconds = history[-1][:2] if history else (0, 0.0)
        self._started = time.perf_counter() - seconds
        n_steps = FIRST_CHECK_IF_NEAR if is_near else FIRST_CHECK
        n_steps = _FIRST_FOREST_STEPS if solver.engine.forest_modes else n_steps
        self._next_check = self._iteration + n_steps
        self._first_iteration = self._iteration
        self._origin = 0
        """The iteration from which the schedule counts."""
        self._earliest_stall = 0
        self._may_adapt = problem.is_plain or not is_near
        """False after a stall, or a close start under a flat loss. The error is then a slow
        oscillation, and adapting τ to the gap would leave that undamped."""
        if is_near:
            solver.expect_close_start()

    def advance(self, bar: ProgressBar) -> Progress:
        """Step until the gap is due, evaluate it, and return the new record of `history`."""
        end = max(min(self._next_check, self._options.max_iter), self._iteration + 1)
        while self._iteration < end:
            n_steps = min(self.solver.engine.steps_per_look, end - self._iteration)
            self.solver.advance(n_steps)
            self._iteration += n_steps
            bar.show(self._iteration, self.history)
        gap = self._evaluate_gap()
        objective = self._problem.units.restore_objective(self.certifier.objective)
        seconds = time.perf_counter() - self._started
        self.history.append(Progress(self._iteration, seconds, objective, gap))
        return self.history[-1]

    def _evaluate_gap(self) -> float:
        return self.certifier.gap(self.solver)

    def is_over(self) -> bool:
        """Say whether the gap is small enough, or no further step is allowed or could help."""
        return (
            self.history[-1].gap <= self._options.tol
            or self._iteration >= self._options.max_iter
            or (self._has_stalled() and self._is_limited_by_rounding())
        )

    def adapt(self, new_solver: Callable[[Tensor, bool], Solver]) -> None:
        """Choose the precision, the steps and the next check by the latest gap.

        `new_solver(U, may_sweep)` returns a solver that starts afresh from U.
        """
        if self._turn_to_forests(new_solver):
            return
        solver, tol, is_plain = self.solver, self._options.tol, self._problem.is_plain
        gap, is_stalled = self.history[-1].gap, self._has_stalled()
        self._may_adapt &= not is_stalled
        excess = gap * self.certifier.gap_divisor
        if self._may_adapt:
            solver.observe_gap(excess, gap)
        is_stalled = is_stalled and not solver.speed_up_drift(excess)
        if solver.engine.dtype == np.float32 and (is_stalled or self._needs_double()):
            # After a close start, the larger τ of a new solver is enough to end most stalls.
            may_sweep = self._is_near or not (is_stalled and is_plain)
            self.solver = new_solver(solver.engine.to_double_precision(solver.U), may_sweep)
            if is_plain and self._is_near:
                self._earliest_stall = _PATIENCE * self._iteration
        elif is_stalled and isinstance(solver, ForestAscent):
            self.solver = new_solver(solver.U, False)
        elif is_stalled:
            solver.handle_stall()
        if is_plain and self._is_near:
            self._next_check = self._origin + next_close_check(self._since_origin(), tol)
        else:
            self._next_check = self._origin + next_check(self._since_origin(), tol, is_plain)

    def _turn_to_forests(self, new_solver: Callable[[Tensor, bool], Solver]) -> bool:
        """Start afresh if the engine takes up forests, whose few steps want a large τ again."""
        solver = self.solver
        if not solver.engine.add_forests(solver.U, self._iteration - self._first_iteration):
            return False
        self.solver, self._origin = new_solver(solver.U, True), self._iteration
        self._next_check = self._origin + _FIRST_FOREST_STEPS
        return True

    def _since_origin(self) -> list[Progress]:
        if not (origin := self._origin):
            return self.history
        later = (record for record in self.history if record.iteration > origin)
        return [record._replace(iteration=record.iteration - origin) for record in later]

    def _has_stalled(self) -> bool:
        share = self.solver.stalling_share
        return (
            self.certifier.is_polished
            and self._iteration >= self._earliest_stall
            and has_stalled(self._since_origin(), share, self._problem.is_plain)
        )

    def _is_limited_by_rounding(self) -> bool:
        """Say whether the precision of X is what has stalled the gap."""
        problem, history, certifier = self._problem, self.history, self.certifier
        if problem.units.has_far_entries:
            return certifier.is_rounding_left and has_stalled(history, 0.9, problem.is_plain)
        # Where the optimum is nearly zero, the relative gap stays wide while F still falls.
        is_level = 2 * history[-1].objective >= history[-2].objective
        rounding = problem.units.rounding(problem.dtype)
        return (
            is_level
            and self.solver.engine.dtype == np.float64
            and rounding_matters(problem, rounding, certifier.gap_divisor, self._options.tol)
        )

    def _needs_double(self) -> bool:
        """Say whether single precision is too coarse for the accuracy that is now required."""
        if self.solver.engine.standing_forests:
            return True  # along a long run the duals, and their rounding, grow far larger than X
        tol, objective = self._options.tol, self.certifier.objective
        tol_of_objective = tol * self.certifier.gap_divisor / (objective or 1.0)
        return (
            rounding_matters(self._problem, SINGLE, objective, tol_of_objective)
            or tol_of_objective < SINGLE_PRECISION_TOLERANCE <= tol
        )
