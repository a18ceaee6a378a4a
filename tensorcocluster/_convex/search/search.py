"""The search: quick solves find λ for the counts, and a fresh solve with a proof confirms them."""

import contextlib
import math
from collections.abc import Collection, Sequence

import numpy as np

from ..._core.arrays import computing_on
from ..._core.partition import equal_slices, n_groups
from ..solve.prepared import PreparedProblem
from ..solve.progress import ProgressBar
from ..solve.proof.budget import proof_budget
from .solves import BudgetSpentError, Found, FreshSolves, WarmSolves
from .steps import LARGEST_LOG, Counts, Logs, ModeSearch, Trial

_MOST_STEPS = 40
# The first stride in log λ. Weights may span many orders of magnitude.
_FIRST_STRIDE = math.log(3)
# That of a second search, which starts close to its goal.
_SECOND_STRIDE = 0.05
# The distances in log λ at which a count is looked for again, in turn.
_PROBES = (-0.2, 0.2, -0.05, 0.05, -0.012, 0.012)

Solves = WarmSolves | FreshSolves


def _first_log(prepared: PreparedProblem, mode: int) -> float:
    """Return the log λ at which a slice's edges could move its entries by their spread."""
    graph, units = prepared.graphs[mode], prepared.data.units
    spread = min(units.spread or units.scale, prepared.loss.delta)
    width = math.prod(prepared.data.shape) / graph.n
    pull = float(np.mean(graph.degrees(graph.weights))) / math.sqrt(width)
    return min(math.log(spread) + math.log(units.weight) - math.log(pull), LARGEST_LOG)


def _targets(prepared: PreparedProblem, counts: Sequence[int | None]) -> dict[int, int]:
    """Return the count to aim at for each mode that needs a λ above zero.

    No λ joins two pieces of a graph, or gives more clusters than there are distinct slices.
    """
    targets, values = {}, prepared.data.values
    for mode, (count, graph) in enumerate(zip(counts, prepared.graphs, strict=True)):
        with computing_on(values):
            if count and graph.n_edges and count < n_groups(equal_slices(values, mode)):
                targets[mode] = max(count, graph.n_pieces)
    return targets


class _Search:
    def __init__(
        self,
        prepared: PreparedProblem,
        counts: Sequence[int | None],
        optional: Collection[int],
        bar: ProgressBar,
    ) -> None:
        self._counts, self._optional, self._bar = counts, optional, bar
        self.targets = _targets(prepared, counts)
        self._n_solves = 0

    def misses(self, found: Counts) -> list[float]:
        pairs = enumerate(zip(self._counts, found, strict=True))
        each = {j: abs(math.log(n / count)) for j, (count, n) in pairs if count}
        return [sum(each[j] for j in each if j not in self._optional), sum(each.values())]

    def is_met(self, trial: Trial) -> bool:
        return all(trial.counts[mode] == count for mode, count in self.targets.items())

    def solve(self, solves: Solves, logs: Logs) -> Trial:
        trial = Trial(logs, solves.counts_at(logs))
        self._n_solves += 1
        self._bar.show(self._n_solves)
        return trial

    def nearest(self, solves: Solves, first: Trial, stride: float) -> Trial:
        """Search from a trial on, and return the one that comes nearest to the counts."""
        searches = {j: ModeSearch(j, count, stride) for j, count in self.targets.items()}
        trials = [first]
        while len(trials) < _MOST_STEPS:
            last = trials[-1]
            logs = tuple(
                searches[j].next_log(last) if j in searches else log
                for j, log in enumerate(last.logs)
            )
            if logs == last.logs:
                break
            trials.append(self.solve(solves, logs))
        return min(trials, key=lambda trial: self.misses(trial.counts))

    def settled(self, solves: Solves, trial: Trial) -> Logs:
        """Return λ that lie well inside the range that gives a trial's counts.

        Near a fusion the counts are unreliable, and their proof is slow. So each mode goes halfway
        to the first probe that has its count too.
        """
        logs, waiting = np.array(trial.logs), list(self.targets)
        for distance in _PROBES:
            if not waiting:
                break
            probe = logs.copy()
            probe[waiting] = np.minimum(logs[waiting] + distance, LARGEST_LOG)
            counts = self.solve(solves, tuple(probe.tolist())).counts
            kept = [j for j in waiting if counts[j] == trial.counts[j]]
            logs[kept] = (logs[kept] + probe[kept]) / 2
            waiting = [j for j in waiting if j not in kept]
        return tuple(logs.tolist())


def search(
    prepared: PreparedProblem,
    counts: Sequence[int | None],
    optional: Collection[int] = (),
    prove_labels: bool | None = None,
) -> Found:
    """Return the solution with these counts, or the nearest that was met. It warns of nothing.

    A mode with None gets a λ of zero. The counts of the `optional` modes matter last.
    """
    with ProgressBar(prepared.options, unit="λ") as bar:
        own, quiet = _Search(prepared, counts, optional, bar), prepared.quiet()
        modes = range(len(counts))
        logs = tuple(_first_log(prepared, j) if j in own.targets else -math.inf for j in modes)
        with WarmSolves(quiet, own.targets) as warm:
            rough = own.nearest(warm, own.solve(warm, logs), _FIRST_STRIDE)
            logs = own.settled(warm, rough)
        fresh = FreshSolves(quiet, proof_budget(prepared, prove_labels, warm.n_iter), own.misses)
        trial = own.solve(fresh, logs)
        # The rough counts may have misled the search. They may also have hidden a narrow range
        # from it, but proofs right at a fusion are too slow to look for that unasked.
        if not own.is_met(trial) and (trial.counts != rough.counts or prove_labels):
            with contextlib.suppress(BudgetSpentError):
                if (nearest := own.nearest(fresh, trial, _SECOND_STRIDE)) is not trial:
                    own.solve(fresh, own.settled(fresh, nearest))
        return fresh.best
