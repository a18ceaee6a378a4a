"""The certificate of a solve: the best candidate so far, and its duality gap.

A candidate is a checkerbox: U averaged over the blocks of the clusters that the duals suggest. F is
the objective at the best candidate, and G the dual bound at the current Z.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._core.arrays import Floats, Labels
from ..._core.partition import n_groups
from ..engines.base import Checkerbox, Engine, Tensor
from ..problem import Problem, relative_gap
from ..solvers import Solver
from .precision import DOUBLE

# An edge that is fused at the optimum may still lie just outside its dual ball. So near the end we
# also try joining slices that are closer than these fractions of U's error, and keep the lowest F.
# That hardly speeds the solve, but makes its labels right far more often.
_JOINING_SHARES = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# The end is near once the gap, or F's relative fall between two checks, is below this times `tol`.
_POLISH_AND_JOIN_WITHIN = 300
# Polishing the duals costs many steps. These first checks skip it, unless the end is near.
_UNPOLISHED_CHECKS = 3
# With a gap below this times `tol`, a slightly better candidate would end the solve.
_TRY_ALL_JOINS_WITHIN = 1.3
# The divisor of the gap is at most this many times the loss term.
_LARGEST_LOSS_MULTIPLE = 100
# Where the divisor is less than F, a `tol` below this asks for no further accuracy.
_FINEST_TOL = 1e-8
# The relative error of F from rounding: in general, and if the loss or the norm has flat parts.
_ROUNDING_OF_F, _ROUNDING_IF_FLAT = 1e3 * DOUBLE, 1e5 * DOUBLE
# The rounding of far entries is ignored only up to this fraction of the other entries' loss.
_MOST_ROUNDING = 1e-4

Counts = tuple[int, ...]


def strictest_gap_divisors(objectives: Floats, losses: Floats, tol: float) -> Floats:
    """Return `Certifier.gap_divisor` under the squared loss, without its allowance for rounding."""
    multiple = _LARGEST_LOSS_MULTIPLE * max(_FINEST_TOL / max(tol, 1e-100), 1.0)
    return objectives.clip(max=multiple * losses)


class Certifier:
    """Certifies one λ on one engine.

    `problem` has the edges in the caller's order. The engine's copy may have them in another.
    """

    best: Checkerbox

    def __init__(self, problem: Problem, engine: Engine, tol: float) -> None:
        self._problem = problem
        self._engine = engine
        self._tol = tol
        self._checks = 0
        self._best_objective = math.inf
        self._bound = 0.0
        self._last_gap = 1.0
        self._squared_norm_of_U = float(problem.size)
        self._entry_rounding = problem.units.rounding(problem.dtype)
        self._best_share = 0.003
        """The one of `_JOINING_SHARES` that last gave a better candidate."""
        self._needs_double = False
        """Whether F had converged at the last polish, so that only G kept the gap open."""
        self.is_polished = True
        """False if the last check skipped polishing, so that its gap may overstate the error."""

    @property
    def objective(self) -> float:
        return self._best_objective + self._problem.constant

    @property
    def gap_divisor(self) -> float:
        """What F − G is divided by: F, unless most of F is a constant that no U can change.

        Such a constant would make any answer look accurate. A far entry adds one to the Huber
        loss, or to the penalty if U follows that entry. So does a wide offset between two groups.
        """
        problem, units, tol = self._problem, self._problem.units, max(self._tol, 1e-100)
        size, most_rounding = _LARGEST_LOSS_MULTIPLE * (self.best.loss + problem.constant), math.inf
        if units.has_far_entries:
            spread, n_observed = units.spread / units.scale, problem.size - units.n_missing
            bulk_loss = n_observed * spread * min(spread, problem.loss.delta)
            most_rounding = _MOST_ROUNDING * bulk_loss
            if problem.loss.delta < math.inf:
                size = min(size, bulk_loss)
        # The loss is also small at a tiny λ, so ask for no more than rounding allows.
        size = max(size, min(self._rounding, most_rounding) / tol)
        return min(self.objective, size * max(_FINEST_TOL / tol, 1.0), problem.gap_ceiling)

    @property
    def _rounding(self) -> float:
        """About how much the precision of X, and that of the sums, add to F − G."""
        problem = self._problem
        squares = self._entry_rounding**2 * self._squared_norm_of_U
        share = _ROUNDING_OF_F
        if not problem.is_plain or problem.norm.q != 2:
            # Where the loss or the norm is flat, F − G grows with an error, not with its square.
            share = max(_ROUNDING_IF_FLAT, 2 * float(np.finfo(problem.dtype).eps))
        return 10 * squares + share * self._best_objective

    @property
    def is_rounding_left(self) -> bool:
        """Whether rounding could account for all of F − G."""
        return self._best_objective - self._bound <= 100 * self._rounding

    def _gap(self, bound: float) -> float:
        problem, gap_divisor = self._problem, self.gap_divisor
        if gap_divisor == self.objective:
            return relative_gap(
                self._best_objective, bound, problem.rounded_entries, problem.constant
            )
        # F − G is known only to the rounding of F, which matters beside so small a divisor.
        excess = (
            max(self._best_objective - max(bound, 0.0), 0.0) + 4 * DOUBLE * self._best_objective
        )
        return excess / gap_divisor if excess < gap_divisor else 1.0

    def _try_candidate(self, U: Tensor, labels: Labels, margin: float = 0.0) -> float:
        """Return F for these clusters. Keep them if they beat the best by the relative margin."""
        box = self._engine.checkerbox(U, labels)
        if self._best_objective == math.inf or box.objective <= self._best_objective * (1 - margin):
            self.best, self._best_objective = box, box.objective
        return box.objective

    def _polish_duals(self, solver: Solver, progress: float) -> None:
        """Have the solver polish Z, if that is due. `progress` is F's fall since the last check.

        Where the loss is flat, an error in Z lowers G in proportion, and elsewhere by its square.
        """
        allowance = self._tol * self.gap_divisor
        self.is_polished = (
            self._checks > _UNPOLISHED_CHECKS or progress < _POLISH_AND_JOIN_WITHIN * allowance
        )
        if self.is_polished:
            solver.polish_duals(0.2 * max(allowance, 0.02 * progress), self._needs_double)
            self._needs_double = progress < allowance

    def _try_joining_more(
        self, U: Tensor, clusters_within: Callable[[float], Labels], error: float, seen: set[Counts]
    ) -> None:
        """Try candidates that join ever more distant slices, until F rises.

        `error` bounds U's distance from the optimum. `seen` has the cluster counts already tried.
        """
        for share in _JOINING_SHARES:
            labels = clusters_within(share * error)
            if (counts := tuple(map(n_groups, labels))) not in seen:
                seen.add(counts)
                before = self._best_objective
                objective = self._try_candidate(U, labels, 64 * DOUBLE if share else 0.0)
                if self._best_objective < before:
                    self._best_share = share
                if objective > self._best_objective and share > self._best_share:
                    return

    def _measure(self, U: Tensor) -> None:
        if self._problem.units.has_far_entries:  # most entries are then far below the scale
            self._squared_norm_of_U = self._engine.inner(U, U)

    def gap_of(self, box: Checkerbox) -> float:
        """Take a candidate as the best, and return its gap to the latest bound."""
        self.best, self._best_objective = box, box.objective
        return self._gap(self._bound)

    def gap_at(self, U: Tensor, labels: Labels) -> float:
        """Return the gap of just these clusters, at the engine's duals."""
        self._measure(U)
        self._bound = self._engine.dual_bound()
        return self.gap_of(self._engine.checkerbox(U, labels))

    def gap(self, solver: Solver) -> float:
        """Look for a better checkerbox at the solver's state, and return the gap."""
        engine, problem, before = self._engine, self._problem, self._best_objective
        self._checks += 1
        clusters_within = engine.clustering(problem)
        is_near = before < math.inf and self._last_gap < _POLISH_AND_JOIN_WITHIN * self._tol
        within = self._best_share * math.sqrt(self._tol * self.gap_divisor) if is_near else 0.0
        self._measure(solver.U)
        labels = clusters_within(within)
        self._try_candidate(solver.U, labels)
        if not problem.is_plain:
            self._polish_duals(solver, before - self._best_objective)
        bound = self._bound = engine.dual_bound()
        # `within` may have joined too many slices, so now and then try all distances again.
        is_due = is_near and (self._checks % 3 == 0 or self._best_objective == before)
        if is_due or self._gap(bound) < _TRY_ALL_JOINS_WITHIN * self._tol:
            error = math.sqrt(max(self._best_objective - bound, 0.0))
            self._try_joining_more(solver.U, clusters_within, error, {tuple(map(n_groups, labels))})
        self._last_gap = self._gap(bound)
        return self._last_gap
