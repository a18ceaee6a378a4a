"""The one loop: step, certify, stop."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._core.arrays import Array, Floats, Labels, computing_on, expand, namespace
from ..._core.warning import warn
from ..engines import engine_class
from ..engines.base import Tensor, WorkerLostError
from ..options import Options
from ..problem import Problem
from ..problem.contraction import root_sizes
from ..solvers import SOLVERS, Solver
from ..solvers.forest_ascent import ForestAscent
from ..solvers.sweeping import Sweeping
from .memory import bytes_needed, check_memory
from .precision import working_precision
from .progress import Progress, ProgressBar
from .run import Run
from .solution import Proof

# Dask workers that keep dying are short of memory, so further restarts would fail too.
_MOST_LOST_WORKERS = 3

Duals = Sequence[Array | None]


class Outcome(NamedTuple):
    """The end of a run, in the caller's units."""

    labels: Labels
    blocks: Array
    history: list[Progress]
    standard_loss: float
    """The loss term of the last objective. Unlike the rest, it is in standard units."""
    duals: Duals | None = None
    is_interrupted: bool = False
    """Whether the callback ended the run."""
    proof: Proof | None = None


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
        extrapolates: bool = False,
    ) -> None:
        """`extrapolates` says that the caller will use `Engine.extrapolate`, which takes memory."""
        self.problem = problem
        self.options = options
        self._lost_workers = 0
        self._solver_class = SOLVERS[options.solver]
        self._engine_class = engine_class(options.engine)
        if problem.n_members > 1 and (for_stacks := self._engine_class.for_stacks()):
            self._engine_class = for_stacks
        sweeper = self._engine_class.sweeper(problem) if options.solver == "auto" else None
        if sweeper and Sweeping.suits(problem):
            self._solver_class, self._engine_class = Sweeping, sweeper
        self._solver_class.check(problem, options.accelerate, options.rho)
        kinds = self._solver_class, self._engine_class
        check_memory(problem, bytes_needed(problem, options, *kinds, extrapolates))
        with computing_on(problem.values):
            self._start(working_precision(problem, options), centroids, duals)

    @property
    def has_widened(self) -> bool:
        """Whether a run has gone on in a higher precision, which the next may not need."""
        is_wider = self.engine.dtype != working_precision(self.problem, self.options)
        return bool(is_wider and not self.engine.standing_forests)

    def restart(self, last: Outcome) -> None:
        """Go on from an outcome on a new engine, in the precision that a solve starts in."""
        with computing_on(self.problem.values):
            last = self.with_duals(last)
            self.engine.close()
            centroids = expand(last.blocks, last.labels)
            if self.problem.is_contracted:
                centroids = centroids * root_sizes(self.problem.graphs, centroids)
            self._start(working_precision(self.problem, self.options), centroids, last.duals)

    def _start(self, dtype: np.dtype, centroids: Array | None, duals: Duals | None) -> None:
        step_rule, threads = self._solver_class.edge_steps, self.options.n_threads
        try:
            with contextlib.ExitStack() as on_failure:
                engine = self._engine_class(self.problem, dtype, step_rule, threads)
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

    def _recover(self, error: WorkerLostError) -> None:
        self._count_lost_worker(error)
        with self.engine:
            start = self.engine.salvage()
        self._start(self.engine.dtype, *start)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.engine.close()

    def run(
        self, radii: Floats, is_near: bool = False, history: Sequence[Progress] = ()
    ) -> Outcome:
        """Solve for the λ that gives these radii of the dual balls.

        `is_near` says that the start is close to the optimum, as it is along a path. `history` is
        that of an earlier try, which this one continues.
        """
        history = list(history)
        with computing_on(self.problem.values), ProgressBar(self.options) as bar:
            while True:
                try:
                    self.engine.set_radii(radii)
                    self.engine.drop_finishing_forests()
                    if not radii.any():
                        return self._without_penalty()
                    run = Run(self.problem, self.options, self.take_solver(), history, is_near)
                    return self.iterate(run, bar)
                except WorkerLostError as error:
                    self._recover(error)

    def with_duals(self, last: Outcome) -> Outcome:
        """Return the last run's outcome with the duals that prove it. The loop cannot run again."""
        self.U, radii = None, self.engine.radii
        with computing_on(self.problem.values):
            try:
                return last._replace(duals=self.engine.release_duals())
            except WorkerLostError as error:
                self._recover(error)
        return self.with_duals(self.run(radii, history=last.history))

    def _without_penalty(self) -> Outcome:
        """Return the optimum for λ = 0: X itself, with its missing entries at the centre."""
        values = self.problem.values
        objective = self.problem.units.restore_objective(self.problem.constant)
        xp, labels = namespace(values), tuple(map(np.arange, self.problem.shape))
        blocks = xp.where(xp.isnan(values), self.problem.units.centre, values)
        if self.problem.is_contracted:  # so far that no edge is left
            blocks = blocks / root_sizes(self.problem.graphs, values)
        return Outcome(labels, blocks, [Progress(0, 0.0, objective, 0.0)], self.problem.constant)

    def _new_solver(self, U: Tensor, may_sweep: bool = True) -> Solver:
        solver_class = self._solver_class if may_sweep else SOLVERS[self.options.solver]
        if may_sweep and ForestAscent.suits(self.engine):
            solver_class = ForestAscent
        return solver_class(self.engine, U, self.options.accelerate, self.options.rho)

    def take_solver(self) -> Solver:
        """Return a solver that starts at U. It owns U now, and can free it."""
        U, self.U = self.U, None
        return self._new_solver(U)

    def iterate(self, run: Run, bar: ProgressBar) -> Outcome:
        callback = self.options.callback
        while True:
            progress = run.advance(bar)
            is_interrupted = callback is not None and _is_true(callback(progress))
            if is_interrupted or run.is_over():
                break
            run.adapt(self._new_solver)
        self.U, best = run.solver.U, run.certifier.best
        loss = best.loss + self.problem.constant
        return Outcome(best.labels, self.engine.keep(best), run.history, loss, None, is_interrupted)
