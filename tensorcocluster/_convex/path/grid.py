"""Choosing the values of λ as the path is traced."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.partition import equal_slices, n_groups
from ..problem import Problem
from ..solve.loop import Outcome
from .tracers import Tracer

_DESCENTS, _DESCENT = 12, 4.0
_LONGEST_STRIDE, _GROWTH, _AIMED_CROWDING = 1e16, 2.0, 0.75
_LARGEST_LAM = 1e307

Counts = tuple[int, ...]


class Resolution(NamedTuple):
    """The rule for adding a λ between two neighbouring points of a path."""

    share: float
    """Add one if a mode's cluster count changes by more than 1, and by more than this fraction."""
    narrowest: float
    """Never add one if the ratio of the two λ is at most this."""
    widest: float
    """If their ratio is above this, add one for any change of a count."""

    def _crowding(self, before: Counts, after: Counts, allowance: float = 0.0) -> float:
        """Return the largest change of a mode's count, over the change that is allowed."""
        pairs = zip(before, after, strict=True)
        return max((abs(a - b) - allowance) / max(1, self.share * max(a, b)) for a, b in pairs)

    def wants_more(self, ratio: float, before: Counts, after: Counts) -> bool:
        crowding = self._crowding(before, after)
        return crowding > 0 and ratio > (self.narrowest if crowding > 1 else self.widest)

    def next_ratio(self, ratio: float, before: Counts, after: Counts) -> float:
        """Return the ratio of the next λ to the last, given the last ratio and its counts.

        It aims at an interval that needs no point added, since going back wastes the warm start.
        """
        if before == after:
            # Weights may span many orders of magnitude, so strides grow while nothing happens.
            return min(max(ratio, self.narrowest) ** _GROWTH, _LONGEST_STRIDE)
        ratio **= min(_AIMED_CROWDING / self._crowding(before, after, 0.5), _GROWTH)
        return min(max(ratio, self.narrowest**0.99), self.widest**0.99)


FINE = Resolution(share=0.15, narrowest=1.015, widest=1.5)


def _counts(outcome: Outcome) -> tuple[int, ...]:
    return tuple(map(n_groups, outcome.labels))


def _first_guess(problem: Problem) -> float:
    """Return a λ so small that the edges move a typical slice by a fraction of its length."""
    moves_per_lam = [
        np.mean(graph.degrees(graph.weights)) / math.sqrt(problem.size / graph.n)
        for graph in problem.graphs
        if graph.n_edges
    ]
    wanted_move = min(0.02, problem.loss.delta / 4) * problem.units.dual_scale
    return min(wanted_move / float(max(moves_per_lam, default=1.0)), _LARGEST_LAM)


def _start(tracer: Tracer) -> list[tuple[float, Outcome | None]]:
    """Return points in falling order of λ, the last of which fuses no slices that differ."""
    problem, found = tracer.prepared.problem, []
    distinct = list(problem.shape)
    lam = _first_guess(problem)
    for descent in range(_DESCENTS):
        found.append((lam, tracer.solve(lam)))
        counts = _counts(found[-1][1])
        if descent == 0 and counts != problem.shape:
            distinct = [n_groups(equal_slices(problem.values, j)) for j in range(len(counts))]
        if all(count >= n for count, n in zip(counts, distinct, strict=True)):
            return [*found]
        # Slices that differ only in their gaps fuse at any λ, and a tiny one is very slow to solve.
        if problem.units.n_missing and descent and counts == _counts(found[-2][1]):
            break
        lam /= _DESCENT
    return [*found, (0.0, None)]


def trace_chosen(tracer: Tracer, resolution: Resolution) -> Iterator[tuple[float, Outcome]]:
    """Yield points from no fusion to all, closer together where fusions crowd."""
    final = tuple(n_groups(graph.components()) for graph in tracer.prepared.problem.graphs)
    pending, last_lam, last_counts = _start(tracer), 0.0, tracer.prepared.problem.shape
    while pending:
        lam, outcome = pending.pop()
        if outcome is None or not tracer.still_holds(outcome):
            outcome = tracer.solve(lam)
        counts, ratio = _counts(outcome), lam / last_lam if last_lam else 1.4
        if last_lam and resolution.wants_more(ratio, last_counts, counts):
            pending += [(lam, outcome), (math.sqrt(lam) * math.sqrt(last_lam), None)]
            continue
        tracer.accept(lam, outcome)
        yield lam, outcome
        if counts == final:
            return
        if not pending and lam < _LARGEST_LAM:
            stride = resolution.next_ratio(ratio, last_counts, counts)
            pending.append((min(lam * stride, _LARGEST_LAM), None))
        last_lam, last_counts = lam, counts


def trace_given(tracer: Tracer, lams: Sequence[float]) -> Iterator[tuple[float, Outcome]]:
    for lam in lams:
        outcome = tracer.solve(lam)
        tracer.accept(lam, outcome)
        yield lam, outcome
