"""The one loop: step, certify, stop."""

import contextlib
import time
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._arrays import Array, Floats, Labels, double_precision, expand, namespace
from .._engines import make_engine
from .._engines.base import WorkerLostError, extrapolated
from .._input.options import Options
from .._problem import Problem
from .._solvers import SOLVERS, Solver
from .._solvers.sweeping import Sweeping
from .._warning import warn
from .certifier import Certifier
from .memory import check_memory
from .precision import SINGLE, rounding_matters, working_precision
from .progress import Progress, ProgressBar
from .schedule import FIRST_CHECK, FIRST_CHECK_IF_NEAR, has_stalled, next_check

# Workers that keep dying are short of memory, and would go on so.
_MOST_LOSSES = 3
# A line through two solutions also multiplies their errors, so it is followed this far at most.
_FURTHEST_AIM = 2.0

Duals = Sequence[Array | None]


class Outcome(NamedTuple):
    """The end of a run, in the caller's units."""

    labels: Labels
    blocks: Array
    history: list[Progress]
    duals: Duals | None = None


class Loop:
    """Solves one problem for one λ after another, each from where the last one ended."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        centroids: Array | None = None,
        duals: Duals | None = None,
    ) -> None:
        self.problem, self.options, self._losses = problem, options, 0
        self._kind, self._engine_name = SOLVERS[options.solver], options.engine
        if (options.solver, options.engine) == ("auto", "numba") and Sweeping.suits(problem):
            self._kind, self._engine_name = Sweeping, "sweeping"
        self._kind.check(problem, options.accelerate, options.rho)
        self._last: Outcome | None = None
        self._dtype = dtype = working_precision(problem, options)
        check_memory(problem, options, self._kind, dtype)
        with double_precision(problem.values):
            self._start(dtype, centroids, duals)

    def _start(self, dtype: np.dtype, centroids: Array | None, duals: Duals | None) -> None:
        self._solved: list[float] = []
        self._previous_U = None
        steps, threads = self._kind.edge_steps(self.problem), self.options.n_threads
        try:
            with contextlib.ExitStack() as on_failure:
                engine = make_engine(self._engine_name, self.problem, dtype, steps, threads)
                self.engine = on_failure.enter_context(engine)
                self.U = engine.start(centroids, duals)
                on_failure.pop_all()
        except WorkerLostError as error:
            self._count_loss(error)
            self._start(dtype, None, None)

    def _count_loss(self, error: WorkerLostError) -> None:
        if self._losses == _MOST_LOSSES:
            raise error
        self._losses += 1
        warn("A Dask worker has died. The solve goes on with the others, from what they hold.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.engine.close()

    def _narrow(self, last: Outcome) -> None:
        """Go back to single precision, if the λ that needed double was an exception."""
        problem, objective = self.problem, last.history[-1].objective
        objective /= problem.units.restore_objective(1.0) or 1.0
        if problem.is_plain and not rounding_matters(problem, SINGLE, objective, self.options.tol):
            with self.engine:
                duals = self.engine.release_duals()
            self._start(self._dtype, expand(last.blocks, last.labels), duals)

    def follow(self, lam: float, radii: Floats) -> Outcome:
        """Run from where the line through the last two solutions meets `lam`."""
        with double_precision(self.problem.values):
            if self._last is not None and self.engine.dtype != self._dtype:
                self._narrow(self._last)
            engine, U, solved = self.engine, self.U, self._solved
            if solved and self._kind.leaves_momentum_free:
                momentum, previous = 0.0, U
                if len(solved) == 2 and solved[0] != solved[1]:
                    momentum, previous = (
                        (lam - solved[1]) / (solved[1] - solved[0]),
                        self._previous_U,
                    )
                    momentum = min(max(momentum, -_FURTHEST_AIM), _FURTHEST_AIM)
                engine.extrapolate(momentum)
                self.U, self._previous_U = engine.apply(extrapolated, U, previous, momentum), U
        dtype, self._last = engine.dtype, self.run(radii)
        # A new engine or precision has forgotten the earlier duals.
        is_kept = self.engine is engine and engine.dtype == dtype
        self._solved = [*solved[-1:], lam] if is_kept else [lam]
        return self._last

    def run(self, radii: Floats, release_duals: bool = False) -> Outcome:
        """With `release_duals`, this is the last run."""
        history: list[Progress] = []
        with double_precision(self.problem.values), ProgressBar(self.options) as bar:
            while True:
                try:
                    self.engine.set_radii(radii)
                    outcome = (
                        self._iterate(history, bar) if radii.any() else self._without_penalty()
                    )
                    if not release_duals:
                        return outcome
                    self.U = None
                    return outcome._replace(duals=self.engine.release_duals())
                except WorkerLostError as error:
                    self._count_loss(error)
                with self.engine:
                    start = self.engine.salvage()
                self._start(self.engine.dtype, *start)

    def _without_penalty(self) -> Outcome:
        values, objective = (
            self.problem.values,
            self.problem.units.restore_objective(self.problem.constant),
        )
        xp, labels = namespace(values), tuple(map(np.arange, self.problem.shape))
        blocks = xp.where(xp.isnan(values), self.problem.units.centre, values)
        return Outcome(labels, blocks, [Progress(0, 0.0, objective, 0.0)])

    def _new_solver(self, may_sweep: bool = True) -> Solver:
        U, self.U = self.U, None
        kind = self._kind if may_sweep else SOLVERS[self.options.solver]
        return kind(self.engine, U, self.options.accelerate, self.options.rho)

    def _is_hopeless(self, history: Sequence[Progress], objective: float) -> bool:
        """Say whether the precision of X is what has stalled the gap."""
        problem, rounding = self.problem, self.problem.units.rounding(self.problem.dtype)
        # Where the optimum is nearly zero, the relative gap stays wide while F still falls.
        is_level = 2 * history[-1].objective >= history[-2].objective
        is_wide = self.engine.dtype == np.float64
        return (
            is_level
            and is_wide
            and rounding_matters(problem, rounding, objective, self.options.tol)
        )

    def _iterate(self, history: list[Progress], bar: ProgressBar) -> Outcome:
        """Add to `history`, which is not empty after the loss of a worker."""
        engine, options, problem = self.engine, self.options, self.problem
        iteration, seconds = history[-1][:2] if history else (0, 0.0)
        started, solver = time.perf_counter() - seconds, self._new_solver()
        certifier, check = Certifier(problem, engine, options.tol), iteration + FIRST_CHECK
        if len(self._solved) == 2:
            solver.start_near()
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
            stopped = options.callback is not None and options.callback(history[-1]) is True
            stalled = certifier.is_settled and has_stalled(
                history, solver.stalling_share, problem.is_plain
            )
            stopped = stopped or (stalled and self._is_hopeless(history, objective))
            if gap <= options.tol or iteration >= options.max_iter or stopped:
                break
            solver.hear(gap * objective, gap)
            is_coarse = stalled or rounding_matters(problem, SINGLE, objective, options.tol)
            if engine.dtype == np.float32 and is_coarse:
                self.U = engine.widen(solver.U)
                solver = self._new_solver(not (stalled and problem.is_plain))
            elif stalled:
                solver.unstick()
            check = next_check(history, options.tol, problem.is_plain)
        self.U = solver.U
        return Outcome(certifier.best.labels, engine.keep(certifier.best), history)
