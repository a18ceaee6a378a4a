"""The two ways in which a search solves: quickly from the last λ, or afresh and with a proof."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

from ..solve.loop import Loop, Outcome
from ..solve.prepared import PreparedProblem
from ..solve.proof.budget import Budget
from ..solve.proof.prove import prove
from ..solve.solution import Solution
from ..solve.solve import solve_plainly
from .steps import Counts, Logs


def _lams(logs: Logs) -> tuple[float, ...]:
    return tuple(map(math.exp, logs))


class WarmSolves:
    """Each goes on in the loop of the one before, and exports no duals."""

    def __init__(self, prepared: PreparedProblem) -> None:
        self._prepared = prepared
        self._loop: Loop | None = None
        self._last: Outcome
        self.n_iter = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._loop is not None:
            self._loop.engine.close()
        self._loop = None

    def counts_at(self, logs: Logs) -> Counts:
        prepared, lams = self._prepared, _lams(logs)
        radii = prepared.radii(lams)
        if self._loop is None:
            self._loop = prepared.loop(None, radii)
        elif self._loop.has_widened:
            self._loop.restart(self._last)
        self._last = self._loop.run(radii)
        self.n_iter += self._last.history[-1].iteration
        return prepared.solution(lams, prepared.unfenced(self._last, radii)).n_clusters


class Found(NamedTuple):
    solution: Solution
    plain_counts: Counts
    """Those of the same solve without a proof."""
    failure: str | None
    """Why a proof that was tried was not found."""


class BudgetSpentError(Exception):
    """No further result could be proved, and so none could replace the proved one."""


class FreshSolves:
    """Each is what a caller's own `solve` returns, with a proof while the `budget` lasts.

    `best` is a proved one if there is any, and the latest of those with the least `misses`.
    """

    best: Found

    def __init__(
        self, prepared: PreparedProblem, budget: Budget, misses: Callable[[Counts], list[float]]
    ) -> None:
        self._prepared, self._budget, self._misses = prepared, budget, misses
        self._best_rank = [math.inf]

    def counts_at(self, logs: Logs) -> Counts:
        if self._budget.is_spent and self._best_rank[0] == 0:
            raise BudgetSpentError
        prepared, lams = self._prepared, _lams(logs)
        radii = prepared.radii(lams)
        plain = solve_plainly(prepared, radii)
        outcome, failure = prove(prepared, radii, plain, self._budget)
        solution = prepared.solution(lams, outcome)
        rank = [float(not solution.labels_proved), *self._misses(solution.n_clusters)]
        if rank <= self._best_rank:
            plain_counts = prepared.solution(lams, plain._replace(duals=None)).n_clusters
            self.best, self._best_rank = Found(solution, plain_counts, failure), rank
        return solution.n_clusters
