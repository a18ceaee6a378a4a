"""Warm starts along a path: each λ starts on the line through the last two solutions."""

from ..._core.arrays import Floats
from ..engines.base import Tensor, extrapolated
from ..solve.loop import Loop, Outcome
from ..solve.precision import SINGLE, rounding_matters
from ..solvers import SOLVERS

# Extrapolating also magnifies the two solutions' errors, so it goes at most this many times the
# distance between them.
_FURTHEST = 2.0


class Predictor:
    def __init__(self, loop: Loop, is_near: bool = False) -> None:
        """`is_near` says that the loop starts from the solution at a nearby λ."""
        self._starts_near = is_near
        self.loop = loop
        self._lams: list[float] = []
        self.last: Outcome | None = None
        self._previous_U: Tensor = None

    def _single_precision_suffices(self, last: Outcome) -> bool:
        """Say whether to go back to single precision. Often only the tiniest λ needs double."""
        problem, options = self.loop.problem, self.loop.options
        objective = last.history[-1].objective / (problem.units.restore_objective(1.0) or 1.0)
        is_cheap = problem.is_plain and self.loop.engine.restarts_cheaply
        return is_cheap and not rounding_matters(problem, SINGLE, objective, options.tol)

    def _extrapolate_to(self, lam: float) -> None:
        engine, U, lams, momentum = self.loop.engine, self.loop.U, self._lams, 0.0
        if lams[0] != lams[-1]:
            momentum = min(max((lam - lams[1]) / (lams[1] - lams[0]), -_FURTHEST), _FURTHEST)
        engine.extrapolate(momentum)
        self.loop.U = engine.apply(extrapolated, U, self._previous_U if momentum else U, momentum)
        self._previous_U = U

    def solve(self, lam: float, radii: Floats) -> Outcome:
        loop = self.loop
        if self.last and loop.has_widened and self._single_precision_suffices(self.last):
            loop.restart(self.last)
            self._lams = []
        if self._lams and SOLVERS[loop.options.solver].leaves_momentum_free:
            self._extrapolate_to(lam)
        engine, dtype = loop.engine, loop.engine.dtype
        self.last = loop.run(radii, is_near=self._starts_near or len(self._lams) == 2)
        # A new engine or precision has forgotten the earlier duals.
        is_kept = loop.engine is engine and engine.dtype == dtype
        self._lams = [*self._lams[-1:], lam] if is_kept else [lam]
        return self.last
