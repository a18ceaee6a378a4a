"""The search for a proof: a solve that keeps the duals inside its clusters away from their bounds.

A solver's duals press against their balls, which leaves the check no slack. So the edges inside
the present clusters get slightly smaller radii. If the clusters hold, the optimum is the same, and
those edges have slack. If one breaks, its edges get their radii back, and lose less the next time.
"""

import math
from collections.abc import Callable

import numpy as np

from ...._core.arrays import Array, Floats, Labels
from ...._core.partition import renumber
from ...engines.base import Tensor, copied
from ...options import Options
from ...problem import Problem
from ...solvers import Solver
from ..progress import Progress
from ..run import Run
from .check import Check, Doubt

# At first an edge loses this share of its radius.
_FIRST_SHRINKING = 0.005
# One that fuses later loses only as much as a slice has last moved, which adds little to the error.
# But it loses at least this share, to stay clear of rounding.
_LEAST_SHRINKING = 1e-5
# After its cluster has broken, an edge loses at most this share of what it lost before,
_RETREAT = 0.2
# or this share, if that loss was already below `_LEAST_SHRINKING`.
_FAST_RETREAT = 0.02
# Two slices count as equal if they are closer than this share of a slice's last move.
_JOINING_SHARE = 0.5
# The clusters are looked at after this many steps,
FEWEST_STEPS = 20
# or after this share of all steps so far, if that is more.
_STEPS_SHARE = 0.25
# After a failed check, the next waits until the gap has fallen to this share of what it was.
_FALL_BEFORE_CHECK = 0.1
# A smaller gap may be all rounding.
_ROUNDING_OF_GAP = 1e-13
# The run has stalled if U moves no less than it did this many looks ago.
_STALLING_LOOKS = 6
# Moves below this share of a slice of X are only rounding,
_ROUNDING_OF_MOVES = 1e-14
# and after a stall, so are those below this share.
_ROUNDING_IF_STALLED = 1e-11


class ProvingRun(Run):
    """Goes on from a solve that ended with `labels`, until the check finds no doubt."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        solver: Solver,
        history: list[Progress],
        labels: Labels,
        check: Check,
    ) -> None:
        super().__init__(problem, options, solver, history, is_near=True)
        engine = self._engine = solver.engine
        self._check = check
        self._wanted_gap = max(options.tol, history[-1].gap)
        self._next_check = self._iteration + FEWEST_STEPS
        self._n_slices = max(problem.shape[mode] for mode in problem.clustered)
        self._slice_of_X = math.sqrt(engine.inner(engine.X, engine.X) / self._n_slices)
        self._previous_U = engine.apply(copied, solver.U)
        self._moves: list[float] = []
        """How far a typical slice of the longest mode has moved between each two looks."""
        self._radii = engine.radii
        self._slack: Floats = np.zeros_like(self._radii)
        """What each edge's radius has lost."""
        # One forest has only one set of duals, so smaller radii could only break its clusters.
        self._offers = (0.0 if problem.is_one_forest else _FIRST_SHRINKING) * self._radii
        """What it would lose on coming to lie inside a cluster."""
        self._inside = self._problem.edges_inside(labels)
        self._shrink()
        self.duals: list[Array] | None = None
        """Those of the latest look, if the check has read them."""
        self.doubt: Doubt | None = None

    def _shrink(self) -> None:
        """Give slack to each edge inside a cluster. One that has some keeps it."""
        self._slack = np.where(self._slack > 0, self._slack, self._offers) * self._inside
        self._engine.set_radii(self._radii - self._slack)

    def _evaluate_gap(self) -> float:
        engine, U = self._engine, self.solver.U
        self._moves.append(math.sqrt(engine.squared_distance(U, self._previous_U) / self._n_slices))
        self._previous_U, self.duals = engine.apply(copied, U), None
        joined = engine.clustering(self._problem)(_JOINING_SHARE * self._moves[-1])
        pairs = zip(joined, self._check.twins, strict=True)
        labels = tuple(renumber(own[twins]) for own, twins in pairs)
        self._inside = self._problem.edges_inside(labels)
        engine.set_radii(self._radii)
        gap = self.certifier.gap_at(U, labels)
        # A shrunken edge between clusters pulls too weakly, so the check would fail.
        if gap <= self._wanted_gap and not self._slack[~self._inside].any():
            self.check()
            next_gap = max(_FALL_BEFORE_CHECK * gap, _ROUNDING_OF_GAP)
            self._wanted_gap = min(self._wanted_gap, next_gap)
        return gap

    def check(self) -> None:
        """Set `duals` and `doubt` for the latest look."""
        if self.duals is None:
            best, self.duals = self.certifier.best, self._engine.read_duals()
            self.doubt = self._check.doubt(best.labels, self._engine.keep(best), self.duals)

    def _has_stalled(self) -> bool:
        earlier = self._moves[:-_STALLING_LOOKS]
        return bool(earlier) and not self._moves[-1] < min(earlier)

    @property
    def is_limited_by_rounding(self) -> bool:
        share = _ROUNDING_IF_STALLED if self._has_stalled() else _ROUNDING_OF_MOVES
        return len(self._moves) > 2 and not max(self._moves[-3:]) > share * self._slice_of_X

    def is_over(self) -> bool:
        is_proved = self.duals is not None and self.doubt is None
        return is_proved or self._iteration >= self._options.max_iter or self.is_limited_by_rounding

    def adapt(self, new_solver: Callable[[Tensor, bool], Solver]) -> None:
        slack, least = self._slack, _LEAST_SHRINKING * self._radii
        retreat = slack * np.where(slack < least, _FAST_RETREAT, _RETREAT)
        limits = np.where(slack > 0, retreat, math.inf)
        self._offers = np.fmin(self._offers, np.fmin(np.maximum(self._moves[-1], least), limits))
        self._shrink()
        gap = self.history[-1].gap
        if self._turn_to_forests(new_solver):
            self._moves = []
        elif self._has_stalled() and not self._engine.standing_forests:
            # The sweep need not converge, so go on with the plain step.
            self.solver, self._moves = new_solver(self.solver.U, False), []
        else:
            self.solver.refine(gap * self.certifier.gap_divisor if gap > _ROUNDING_OF_GAP else None)
        steps = _STEPS_SHARE * (self._iteration - max(self._first_iteration, self._origin))
        self._next_check = self._iteration + max(FEWEST_STEPS, math.ceil(steps))
