"""The two ways in which a search solves: quickly from the last λ, or afresh and with a proof."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

from ..solve.contracting import ContractingLoop
from ..solve.loop import Outcome
from ..solve.prepared import PreparedProblem
from ..solve.proof.budget import Budget
from ..solve.proof.prove import prove
from ..solve.solution import Solution
from ..solve.solve import solve_plainly
from .steps import Counts, Logs

# With fewer entries in its duals, a problem is solved about as soon as it is contracted.
_LARGE_DUALS = 200_000
# Clusters are kept for good only if they are this many times as many as wanted. A few of them may
# split at a larger λ, which then hardly changes the count.
_MARGIN = 8


def _lams(logs: Logs) -> tuple[float, ...]:
    return tuple(map(math.exp, logs))


class WarmSolves:
    """Each goes on in the loop of the one before, and exports no duals.

    While no mode has fewer clusters than its target, every λ has yet to rise. So the modes with far
    too many are contracted. That makes the later counts a guess, which `FreshSolves` confirm.
    """

    def __init__(self, prepared: PreparedProblem, targets: Mapping[int, int]) -> None:
        self._prepared, self._targets = prepared, targets
        self._contracting: ContractingLoop | None = None
        self._last: Outcome
        self.n_iter = 0.0
        """The work so far, in iterations on the whole problem."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._contracting is not None:
            self._contracting.close()
        self._contracting = None

    def _contract_if_far(self, contracting: ContractingLoop, counts: Counts) -> None:
        targets = self._targets
        is_large = contracting.loop.problem.dual_size >= _LARGE_DUALS
        if not is_large or any(counts[mode] < count for mode, count in targets.items()):
            return
        fused = tuple(
            labels[nodes] if counts[mode] >= _MARGIN * targets.get(mode, math.inf) else nodes
            for mode, labels, nodes in zip(
                self._prepared.axes, self._last.labels, contracting.nodes, strict=True
            )
        )
        if contracting.would_shrink(fused):
            contracting.contract(fused, self._last, self._prepared.options)

    def counts_at(self, logs: Logs) -> Counts:
        prepared, lams = self._prepared, _lams(logs)
        if self._contracting is None:
            self._contracting = ContractingLoop(prepared, prepared.loop(None, prepared.radii(lams)))
        contracting = self._contracting
        if contracting.loop.has_widened:
            contracting.loop.restart(self._last)
        radii = contracting.radii(lams)
        self._last = contracting.loop.run(radii)
        share = contracting.loop.problem.dual_size / max(prepared.problem.dual_size, 1)
        self.n_iter += share * self._last.history[-1].iteration
        outcome = contracting.on_the_whole(prepared.unfenced(self._last, radii))
        counts = prepared.solution(lams, outcome).n_clusters
        self._contract_if_far(contracting, counts)
        return counts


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
