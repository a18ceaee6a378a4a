"""The solves of a search. Each goes on in the loop of the one before, and exports no duals."""

from typing import NamedTuple, Self

from ..solve.loop import Loop, Outcome
from ..solve.prepared import PreparedProblem
from ..solve.solution import Solution

Lams = tuple[float, ...]


class Reached(NamedTuple):
    n_clusters: tuple[int, ...]
    route: tuple[Lams, ...]
    """The λ of each solve that led there, from the last one that started at X."""


class Solves:
    def __init__(self, prepared: PreparedProblem) -> None:
        self._prepared = prepared
        self._loop: Loop | None = None
        self._last: Outcome
        self._route: tuple[Lams, ...] = ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.forget()

    def forget(self) -> None:
        """Free the loop, so that the next solve starts at X, as a caller's own would."""
        if self._loop is not None:
            self._loop.engine.close()
        self._loop, self._route = None, ()

    def next(self, lams: Lams) -> Reached:
        radii = self._prepared.radii(lams)
        if self._loop is None:
            self._loop = self._prepared.loop(None, radii)
        elif self._loop.has_widened:
            self._loop.restart(self._last)
        self._last = self._loop.run(radii)
        self._route = (*self._route, lams)
        return Reached(self._as_solution(self._last).n_clusters, self._route)

    def solution(self, reached: Reached) -> Solution:
        """Return the solution that was reached, with its duals. No solve can follow.

        An earlier one is found by taking its route again, which gives the same result. Only a
        search that fails needs that, while keeping the best duals so far would cost every search.
        """
        if reached.route != self._route:
            self.forget()
            for lams in reached.route:
                self.next(lams)
        assert self._loop is not None
        return self._as_solution(self._loop.with_duals(self._last))

    def _as_solution(self, outcome: Outcome) -> Solution:
        prepared, lams = self._prepared, self._route[-1]
        return prepared.solution(lams, prepared.unfenced(outcome, prepared.radii(lams)))
