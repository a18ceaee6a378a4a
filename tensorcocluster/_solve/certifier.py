"""The certificate of a solve: the best checkerbox so far, and the gap that the duals give it."""

import math

import numpy as np

from .._arrays import Floats, Labels
from .._engines.base import Checkerbox, Engine, Tensor
from .._problem import Problem, relative_gap
from .._problem.partition import n_groups
from .._solvers import Solver
from .precision import DOUBLE

# An edge that is fused at the optimum may still lie just outside its ball. So near the end we also
# try joining slices that lie within these shares of U's error, and keep whatever lowers F.
_NEARLY_FUSED = (0.0, 0.003, 0.03, 0.3, 1.0)
# Settling the duals costs many steps, so at first it waits until F gains under this many tol.
_NEAR, _UNSETTLED_CHECKS = 300, 3
# Below this many tol, a better candidate may end the solve.
_AT_THE_END = 1.3
# The gap is relative to at most this many times the loss. However small `tol` is, F − G need not
# fall below this share of what stands in for F.
_MOST_LOSSES, _FINEST = 100, 1e-8
_ROUNDING_OF_F, _ROUNDING_IF_FLAT = 1e3 * DOUBLE, 1e5 * DOUBLE
# The rounding of far entries is forgiven up to this share of the loss of the bulk.
_MOST_ROUNDING = 1e-4

Counts = tuple[int, ...]


class Certifier:
    """It serves one λ on one engine, whose own problem may have the edges in another order."""

    best: Checkerbox

    def __init__(self, problem: Problem, engine: Engine, tol: float) -> None:
        self._problem, self._engine, self._tol, self._least = problem, engine, tol, math.inf
        self._checks, self._is_held_up, self._latest, self._share = 0, False, 1.0, 0.003
        self._bound, self._U_squares = 0.0, float(problem.size)
        self.is_polished = True
        """Whether the last gap was as small as the duals could make it."""

    @property
    def objective(self) -> float:
        return self._least + self._problem.constant

    @property
    def gap_divisor(self) -> float:
        """What the gap is relative to: F, unless most of that is a constant that no U can change.

        A far entry adds such a constant to the Huber loss, or to the penalty if U follows it. So
        does a wide offset between two groups.
        """
        problem, units, tol = self._problem, self._problem.units, max(self._tol, 1e-100)
        size, most_rounding = _MOST_LOSSES * (self.best.loss + problem.constant), math.inf
        if units.has_far_entries:
            spread, n_observed = units.spread / units.scale, problem.size - units.n_missing
            bulk_loss = n_observed * spread * min(spread, problem.loss.delta)
            most_rounding = _MOST_ROUNDING * bulk_loss
            if problem.loss.delta < math.inf:
                size = min(size, bulk_loss)
        # The loss is also small at a tiny λ, so ask for no more than rounding allows.
        size = max(size, min(self._rounding, most_rounding) / tol)
        return min(self.objective, size * max(_FINEST / tol, 1.0), problem.gap_ceiling)

    @property
    def _rounding(self) -> float:
        """About how much the precision of X, and that of the sums, add to F − G."""
        problem = self._problem
        squares = problem.units.rounding(problem.dtype) ** 2 * self._U_squares
        share = _ROUNDING_OF_F
        if not problem.is_plain or problem.norm.q != 2:
            # Along a flat face of the loss or the norm, an error costs a first-order term.
            share = max(_ROUNDING_IF_FLAT, 2 * float(np.finfo(problem.dtype).eps))
        return 10 * squares + share * self._least

    @property
    def is_rounding_left(self) -> bool:
        """Whether rounding could account for all of F − G."""
        return self._least - self._bound <= 100 * self._rounding

    def _gap(self, bound: float) -> float:
        problem, gap_divisor = self._problem, self.gap_divisor
        if gap_divisor == self.objective:
            return relative_gap(self._least, bound, problem.rounded_entries, problem.constant)
        # F − G may round to zero, which proves nothing about what is so much smaller than F.
        excess = max(self._least - max(bound, 0.0), 0.0) + 4 * DOUBLE * self._least
        return excess / gap_divisor if excess < gap_divisor else 1.0

    def _consider(self, U: Tensor, labels: Labels, margin: float = 0.0) -> float:
        box = self._engine.checkerbox(U, labels)
        if self._least == math.inf or box.objective <= self._least * (1 - margin):
            self.best, self._least = box, box.objective
        return box.objective

    def _polish_duals(self, solver: Solver, progress: float) -> None:
        """Where the loss is flat, G is linear in the error of Z, and elsewhere quadratic."""
        allowance = self._tol * self.gap_divisor
        self.is_polished = self._checks > _UNSETTLED_CHECKS or progress < _NEAR * allowance
        if self.is_polished:
            solver.polish_duals(0.2 * max(allowance, 0.02 * progress), self._is_held_up)
            self._is_held_up = progress < allowance

    def _climb(self, U: Tensor, separations: Floats, error: float, seen: set[Counts]) -> None:
        """Join ever more distant slices, until F has clearly risen."""
        for share in _NEARLY_FUSED:
            labels = self._problem.clusters(separations, share * error)
            if (counts := tuple(map(n_groups, labels))) not in seen:
                seen.add(counts)
                before = self._least
                objective = self._consider(U, labels, 64 * DOUBLE if share else 0.0)
                if self._least < before:
                    self._share = share
                if objective > self._least + self._tol * self.gap_divisor and share > self._share:
                    return

    def gap(self, solver: Solver) -> float:
        """Look for a better checkerbox at the solver's state, and return the gap."""
        engine, problem, before = self._engine, self._problem, self._least
        separations, self._checks = engine.separations(), self._checks + 1
        # An edge that is further from closing than its whole pull is not nearly fused.
        separations = np.where(separations <= engine.radii, separations, np.inf)
        is_near = before < math.inf and self._latest < _NEAR * self._tol
        within = self._share * math.sqrt(self._tol * self.gap_divisor) if is_near else 0.0
        if problem.units.has_far_entries:  # most entries are then far below the scale
            self._U_squares = engine.inner(solver.U, solver.U)
        labels = problem.clusters(separations, within)
        self._consider(solver.U, labels)
        if not problem.is_plain:
            self._polish_duals(solver, before - self._least)
        bound = self._bound = engine.dual_bound()
        # The guess may join too much, and then only a climb from the bottom makes progress.
        is_due = is_near and (self._checks % 3 == 0 or self._least == before)
        if is_due or self._gap(bound) < _AT_THE_END * self._tol:
            error = math.sqrt(max(self._least - bound, 0.0))
            self._climb(solver.U, separations, error, {tuple(map(n_groups, labels))})
        self._latest = self._gap(bound)
        return self._latest
