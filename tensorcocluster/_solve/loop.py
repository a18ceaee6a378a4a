"""The one loop: step, certify, stop."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Array, Floats, Labels, double_precision, namespace
from .._engines import make_engine
from .._engines.base import Checkerbox, Tensor
from .._input.options import Options
from .._problem import Problem, relative_gap
from .._problem.partition import n_groups
from .._solvers import SOLVERS, Solver
from .._solvers.sweeping import Sweeping
from .memory import check_memory
from .progress import Progress, ProgressBar

_FIRST_CHECK = 10
# An edge that is fused at the optimum may still lie just outside its ball. So near the end we also
# try joining slices that lie within these shares of U's error, and keep whatever lowers F.
_NEARLY_FUSED = (0.0003, 0.003, 0.03, 0.3, 1.0)
# Single precision leaves each dual about this far, relatively, from its sphere.
_SINGLE_PRECISION_TOLERANCE = 5e-7
_SINGLE, _DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))


class Outcome(NamedTuple):
    """The end of a run. F and its loss are in standard units, the blocks in the caller's."""

    labels: Labels
    blocks: Array
    loss: float
    objective: float
    gap: float
    history: list[Progress]


def _next_check(history: Sequence[Progress], tol: float) -> int:
    """Guess when the gap will reach `tol`, erring early by assuming that it falls fast."""
    last, power = history[-1], 7.0
    if len(history) > 1 and last.gap < history[-2].gap:
        fall = math.log(history[-2].gap / last.gap) / math.log(
            last.iteration / history[-2].iteration
        )
        power = max(power, fall)
    growth = (last.gap / max(tol, _DOUBLE)) ** (1 / power)
    return min(math.ceil(last.iteration * max(growth, 1.06)) + 2, last.iteration * 3 // 2 + 15)


def _has_stalled(history: Sequence[Progress], share: float, is_complete: bool) -> bool:
    """Say whether twice the iterations have failed to cut the gap to this share."""
    last = history[-1]
    earlier = [record.gap for record in history if 50 <= record.iteration <= last.iteration / 2]
    # On complete data a wide gap falls slowly only while the duals spread across a long graph.
    share = 0.9 if is_complete and last.gap > 1e-2 else share
    return bool(earlier) and last.gap > share * min(earlier)


def _working_precision(problem: Problem, options: Options) -> np.dtype[Any]:
    if problem.units.is_wide:
        return np.dtype(np.float64)
    tolerated = SOLVERS[options.solver].tolerates_single_precision and problem.norm.tuned
    suffices = options.tol >= _SINGLE_PRECISION_TOLERANCE
    return np.dtype(np.float32) if tolerated and suffices else problem.dtype


class Loop:
    """Solves one problem for one λ after another, each from where the last one ended."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        centroids: Array | None = None,
        duals: Sequence[Array | None] | None = None,
    ) -> None:
        self.problem, self.options, self._kind = problem, options, SOLVERS[options.solver]
        engine = options.engine
        if (options.solver, engine) == ("auto", "numba") and Sweeping.suits(problem):
            self._kind, engine = Sweeping, "sweeping"
        self._kind.check(problem, options.accelerate, options.rho)
        dtype = _working_precision(problem, options)
        check_memory(problem, options, self._kind, dtype)
        with double_precision(problem.values):
            steps = self._kind.edge_steps(problem)
            self.engine = make_engine(engine, problem, dtype, steps, options.n_threads)
            try:
                self.U = self.engine.start(centroids, duals)
            except BaseException:
                self.engine.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.engine.close()

    def run(self, radii: Floats) -> Outcome:
        with double_precision(self.problem.values), ProgressBar(self.options) as bar:
            self.engine.set_radii(radii)
            return self._iterate(bar) if radii.any() else self._without_penalty()

    def release_duals(self) -> list[Array]:
        self.U = None
        with double_precision(self.problem.values):
            return self.engine.release_duals()

    def _without_penalty(self) -> Outcome:
        values, constant = self.problem.values, self.problem.constant
        xp, labels = namespace(values), tuple(map(np.arange, self.problem.shape))
        blocks = xp.where(xp.isnan(values), self.problem.units.centre, values)
        history = [Progress(0, 0.0, self._in_callers_units(constant), 0.0)]
        return Outcome(labels, blocks, constant, constant, 0.0, history)

    def _new_solver(self, may_sweep: bool = True) -> Solver:
        U, self.U = self.U, None
        kind = self._kind if may_sweep else SOLVERS[self.options.solver]
        return kind(self.engine, U, self.options.accelerate, self.options.rho)

    def _in_callers_units(self, objective: float) -> float:
        return objective * self.problem.units.scale * self.problem.units.scale

    def _gap(self, box: Checkerbox, bound: float) -> float:
        return relative_gap(box.objective, bound, self.problem.size, self.problem.constant)

    def _rounding_matters(self, error: float, box: Checkerbox) -> bool:
        """Say whether this error in every entry, in standard units, shows at the tolerance."""
        objective = box.objective + self.problem.constant
        return error**2 * self.problem.size > self.options.tol * objective

    def _improve(self, U: Tensor, best: Checkerbox | None, bound: float) -> Checkerbox:
        """Return the lowest of `best` and the checkerboxes that U gives."""
        problem, separations = self.problem, self.engine.separations()
        box = self.engine.snap(U, problem.clusters(separations, 0.0))
        best = box if best is None or box.objective <= best.objective else best
        counts = tuple(map(n_groups, box.labels))
        # An edge that is further from closing than its whole pull is not nearly fused.
        separations = np.where(separations <= self.engine.radii, separations, np.inf)
        for share in _NEARLY_FUSED if self._gap(best, bound) < 10 * self.options.tol else ():
            error = math.sqrt(max(best.objective - bound, 0.0))
            labels = problem.clusters(separations, share * error)
            if counts != (counts := tuple(map(n_groups, labels))):
                box = self.engine.snap(U, labels)
                best = box if box.objective < best.objective * (1 - 64 * _DOUBLE) else best
        return best

    def _certify(self, solver: Solver, best: Checkerbox | None) -> tuple[Checkerbox, float]:
        """Return the best candidate so far, and the gap that the current duals give it."""
        engine, tol, before = self.engine, self.options.tol, best.objective if best else math.inf
        bound = engine.dual_bound()
        best = self._improve(solver.U, best, sum(bound))
        gap = self._gap(best, sum(bound))
        # The missing entries' term is linear in the error, where all else is quadratic.
        settled = before - best.objective < 10 * tol * best.objective
        if (
            bound.missing
            and settled
            and tol < gap < 0.3 * math.sqrt(tol)
            and solver.settle_missing()
        ):
            gap = self._gap(best, sum(engine.dual_bound()))
        return best, gap

    def _iterate(self, bar: ProgressBar) -> Outcome:
        engine, options, problem = self.engine, self.options, self.problem
        started, solver = time.perf_counter(), self._new_solver()
        history: list[Progress] = []
        best, iteration, check = None, 0, _FIRST_CHECK
        while True:
            for _ in range(min(check, options.max_iter) - iteration):
                solver.step()
                iteration += 1
                bar.show(iteration, history)
            best, gap = self._certify(solver, best)
            objective = best.objective + problem.constant
            seconds = time.perf_counter() - started
            history.append(Progress(iteration, seconds, self._in_callers_units(objective), gap))
            stopped = options.callback is not None and options.callback(history[-1]) is True
            stalled = _has_stalled(history, solver.stalling_share, not problem.units.n_missing)
            # Where the optimum is nearly zero, the relative gap stays wide while F still falls.
            hopeless = stalled and 2 * history[-1].objective >= history[-2].objective
            hopeless = hopeless and engine.dtype == np.float64
            hopeless = hopeless and self._rounding_matters(
                problem.units.rounding(problem.dtype), best
            )
            if gap <= options.tol or iteration >= options.max_iter or stopped or hopeless:
                break
            if engine.dtype == np.float32 and (stalled or self._rounding_matters(_SINGLE, best)):
                self.U = engine.widen(solver.U)
                solver = self._new_solver(not stalled)
            elif stalled:
                solver.unstick()
            check = _next_check(history, options.tol)
        self.U = solver.U
        loss = best.loss + problem.constant
        return Outcome(best.labels, engine.keep(best), loss, objective, gap, history)
