"""The certificate of a solve: the best checkerbox so far, and the gap that the duals give it."""

import math

import numpy as np

from .._engines.base import Checkerbox, Engine, Tensor
from .._problem import Problem, relative_gap
from .._problem.partition import n_groups
from .._solvers import Solver
from .precision import DOUBLE

# An edge that is fused at the optimum may still lie just outside its ball. So near the end we also
# try joining slices that lie within these shares of U's error, and keep whatever lowers F.
_NEARLY_FUSED = (0.0003, 0.003, 0.03, 0.3, 1.0)


class Certifier:
    """It serves one λ on one engine, whose own problem may have the edges in another order."""

    best: Checkerbox

    def __init__(self, problem: Problem, engine: Engine, tol: float) -> None:
        self._problem, self._engine, self._tol, self._least = problem, engine, tol, math.inf

    @property
    def objective(self) -> float:
        return self._least + self._problem.constant

    def _gap(self, bound: float) -> float:
        problem = self._problem
        return relative_gap(self._least, bound, problem.size, problem.constant)

    def _improve(self, U: Tensor, bound: float) -> None:
        engine, problem, separations = (
            self._engine,
            self._problem,
            self._engine.separations(),
        )
        labels = problem.clusters(separations, 0.0)
        box = engine.snap(U, labels)
        if self._least == math.inf or box.objective <= self._least:
            self.best, self._least = box, box.objective
        counts = tuple(map(n_groups, labels))
        # An edge that is further from closing than its whole pull is not nearly fused.
        separations = np.where(separations <= engine.radii, separations, np.inf)
        for share in _NEARLY_FUSED if self._gap(bound) < 10 * self._tol else ():
            labels = problem.clusters(separations, share * math.sqrt(max(self._least - bound, 0.0)))
            if counts != (counts := tuple(map(n_groups, labels))):
                box = engine.snap(U, labels)
                if box.objective < self._least * (1 - 64 * DOUBLE):
                    self.best, self._least = box, box.objective

    def gap(self, solver: Solver) -> float:
        """Look for a better checkerbox at the solver's state, and return the gap."""
        tol, before, bound = self._tol, self._least, self._engine.dual_bound()
        self._improve(solver.U, sum(bound))
        gap = self._gap(sum(bound))
        # The missing entries' term is linear in the error, where all else is quadratic.
        is_close = (
            tol < gap < 0.3 * math.sqrt(tol) and before - self._least < 10 * tol * self._least
        )
        if bound.missing and is_close and solver.settle_missing():
            gap = self._gap(sum(self._engine.dual_bound()))
        return gap
