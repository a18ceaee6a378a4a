"""The one loop: step, certify, stop."""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._core.arrays import Array, Floats, Labels, double_precision, expand, namespace
from ..._core.warning import warn
from ..engines import engine_class
from ..engines.base import WorkerLostError
from ..options import Options
from ..problem import Problem
from ..problem.contraction import root_sizes
from ..solvers import SOLVERS, Solver
from ..solvers.sweeping import Sweeping
from .certifier import Certifier
from .close_schedule import next_close_check
from .memory import check_memory
from .precision import SINGLE, SINGLE_PRECISION_TOLERANCE, rounding_matters, working_precision
from .progress import Progress, ProgressBar
from .schedule import FIRST_CHECK, FIRST_CHECK_IF_NEAR, has_stalled, next_check

# Dask workers that keep dying are short of memory, so further restarts would fail too.
_MOST_LOST_WORKERS = 3
# After a close start, a second solver is not judged until this multiple of the first one's steps.
_PATIENCE = 4

Duals = Sequence[Array | None]


class Outcome(NamedTuple):
    """The end of a run, in the caller's units."""

    labels: Labels
    blocks: Array
    history: list[Progress]
    standard_loss: float
    """The loss term of the last objective. Unlike the rest, it is in standard units."""
    duals: Duals | None = None


def _is_true(answer: object) -> bool:
    """Say whether a callback returned True, in any library. A truthy number does not count."""
    is_single = hasattr(answer, "item") and math.prod(getattr(answer, "shape", (0,))) == 1
    return (answer.item() if is_single else answer) is True  # type: ignore[attr-defined]


class Loop:
    """Solves one problem for one λ after another, each from where the last one ended."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        centroids: Array | None = None,
        duals: Duals | None = None,
    ) -> None:
        self.problem = problem
        self.options = options
        self._lost_workers = 0
        self._solver_class = SOLVERS[options.solver]
        self._engine_class = engine_class(options.engine)
        sweeper = self._engine_class.sweeper()
        if sweeper and options.solver == "auto" and Sweeping.suits(problem):
            self._solver_class, self._engine_class = Sweeping, sweeper
        self._solver_class.check(problem, options.accelerate, options.rho)
        dtype = working_precision(problem, options)
        check_memory(problem, options, self._solver_class, self._engine_class, dtype)
        with double_precision(problem.values):
            self._start(dtype, centroids, duals)

    def restart(self, last: Outcome) -> None:
        """Go on from an outcome on a new engine, in the precision that a solve starts in."""
        with self.engine:
            duals = self.engine.release_duals()
        dtype = working_precision(self.problem, self.options)
        centroids = expand(last.blocks, last.labels)
        if self.problem.is_contracted:
            centroids = centroids * root_sizes(self.problem.graphs)
        self._start(dtype, centroids, duals)

    def _start(self, dtype: np.dtype, centroids: Array | None, duals: Duals | None) -> None:
        steps, threads = self._solver_class.edge_steps(self.problem), self.options.n_threads
        try:
            with contextlib.ExitStack() as on_failure:
                engine = self._engine_class(self.problem, dtype, steps, threads)
                self.engine = on_failure.enter_context(engine)
                self.U = engine.start(centroids, duals)
                on_failure.pop_all()
        except WorkerLostError as error:
            self._count_lost_worker(error)
            self._start(dtype, None, None)

    def _count_lost_worker(self, error: WorkerLostError) -> None:
        if self._lost_workers == _MOST_LOST_WORKERS:
            raise error
        self._lost_workers += 1
        warn("A Dask worker has died. The solve goes on with the others, from what they hold.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.engine.close()

    def run(self, radii: Floats, release_duals: bool = False, is_near: bool = False) -> Outcome:
        """Solve for the λ that gives these radii of the dual balls.

        With `release_duals` the outcome takes the duals from the engine, which cannot run again.
        `is_near` says that the start is close to the optimum, as it is along a path.
        """
        history: list[Progress] = []
        with double_precision(self.problem.values), ProgressBar(self.options) as bar:
            while True:
                try:
                    self.engine.set_radii(radii)
                    outcome = (
                        self._iterate(history, bar, is_near)
                        if radii.any()
                        else self._without_penalty()
                    )
                    if not release_duals:
                        return outcome
                    self.U = None
                    return outcome._replace(duals=self.engine.release_duals())
                except WorkerLostError as error:
                    self._count_lost_worker(error)
                with self.engine:
                    start = self.engine.salvage()
                self._start(self.engine.dtype, *start)

    def _without_penalty(self) -> Outcome:
        """Return the optimum for λ = 0: X itself, with its missing entries at the centre."""
        values = self.problem.values
        objective = self.problem.units.restore_objective(self.problem.constant)
        xp, labels = namespace(values), tuple(map(np.arange, self.problem.shape))
        blocks = xp.where(xp.isnan(values), self.problem.units.centre, values)
        if self.problem.is_contracted:  # so far that no edge is left
            blocks = blocks / root_sizes(self.problem.graphs)
        return Outcome(labels, blocks, [Progress(0, 0.0, objective, 0.0)], self.problem.constant)

    def _new_solver(self, may_sweep: bool = True) -> Solver:
        U, self.U = self.U, None  # the solver owns U now, and can free it
        solver_class = self._solver_class if may_sweep else SOLVERS[self.options.solver]
        return solver_class(self.engine, U, self.options.accelerate, self.options.rho)

    def _is_limited_by_rounding(self, history: Sequence[Progress], certifier: Certifier) -> bool:
        """Say whether the precision of X is what has stalled the gap."""
        problem, rounding = self.problem, self.problem.units.rounding(self.problem.dtype)
        if problem.units.has_far_entries:
            return certifier.is_rounding_left and has_stalled(history, 0.9, problem.is_plain)
        # Where the optimum is nearly zero, the relative gap stays wide while F still falls.
        is_level = 2 * history[-1].objective >= history[-2].objective
        is_double = self.engine.dtype == np.float64
        return (
            is_level
            and is_double
            and rounding_matters(problem, rounding, certifier.gap_divisor, self.options.tol)
        )

    def _needs_double(self, certifier: Certifier) -> bool:
        """Say whether single precision is too coarse for the accuracy that is now required."""
        tol, objective = self.options.tol, certifier.objective
        tol_of_objective = tol * certifier.gap_divisor / (objective or 1.0)
        return (
            rounding_matters(self.problem, SINGLE, objective, tol_of_objective)
            or tol_of_objective < SINGLE_PRECISION_TOLERANCE <= tol
        )

    def _iterate(self, history: list[Progress], bar: ProgressBar, is_near: bool) -> Outcome:
        """Step until the gap is small. `history` is extended, so it outlives a lost worker."""
        engine, options, problem = self.engine, self.options, self.problem
        iteration, seconds = history[-1][:2] if history else (0, 0.0)
        started, solver = time.perf_counter() - seconds, self._new_solver()
        certifier, check = Certifier(problem, engine, options.tol), iteration + FIRST_CHECK
        is_plain_and_near = problem.is_plain and is_near
        may_adapt, earliest_stall = problem.is_plain or not is_near, 0
        if is_near:
            solver.expect_close_start()
            check = iteration + FIRST_CHECK_IF_NEAR
        while True:
            for _ in range(max(min(check, options.max_iter) - iteration, 1)):
                solver.step()
                iteration += 1
                bar.show(iteration, history)
            gap, objective = certifier.gap(solver), certifier.objective
            seconds = time.perf_counter() - started
            history.append(
                Progress(iteration, seconds, problem.units.restore_objective(objective), gap)
            )
            stopped = options.callback is not None and _is_true(options.callback(history[-1]))
            may_stall = certifier.is_polished and iteration >= earliest_stall
            stalled = may_stall and has_stalled(history, solver.stalling_share, problem.is_plain)
            stopped = stopped or (stalled and self._is_limited_by_rounding(history, certifier))
            if gap <= options.tol or iteration >= options.max_iter or stopped:
                break
            # After a stall, or a close start under a flat loss, the error is a slow oscillation.
            # Adapting τ to the gap would leave that undamped.
            if may_adapt := may_adapt and not stalled:
                solver.observe_gap(gap * certifier.gap_divisor, gap)
            if engine.dtype == np.float32 and (stalled or self._needs_double(certifier)):
                self.U = engine.to_double_precision(solver.U)
                # After a close start, the larger τ of a new solver is enough to end most stalls.
                solver = self._new_solver(may_sweep=is_near or not (stalled and problem.is_plain))
                earliest_stall = _PATIENCE * iteration if is_plain_and_near else 0
            elif stalled:
                solver.handle_stall()
            if is_plain_and_near:
                check = next_close_check(history, options.tol)
            else:
                check = next_check(history, options.tol, problem.is_plain)
        self.U = solver.U
        best = certifier.best
        return Outcome(best.labels, engine.keep(best), history, best.loss + problem.constant)
