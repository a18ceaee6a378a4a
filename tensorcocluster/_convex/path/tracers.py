"""Two ways to go from one λ to the next. Both contract the clusters that will stay fused."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.graph import Graph
from ..._core.partition import first_members, n_groups, refines
from ..problem import LARGEST_RADIUS
from ..solve.contracting import WORTH_CONTRACTING, ContractingLoop
from ..solve.loop import Loop, Outcome
from ..solve.precision import rounding_matters
from ..solve.prepared import PreparedProblem
from .currents import LONGEST_DENSE_MODE
from .lasting import Proof, prove_lasting
from .predictor import Predictor
from .rounded import rounded

# A proof must hold from this multiple of the current λ on. The next is sought no sooner, unless the
# count of clusters has fallen to this share.
_PROOF_HORIZON, _FEWER_CLUSTERS = 2.0, 0.25
# A proof for a long mode costs hundreds of iterations, so it waits for a point of this many.
_SLOW_POINT = 100
# A contracted point is rounded to the precision of X only after its solve. An exact path leaves
# this share of `tol` for that, and contracts only if the squared errors are below the second share.
_LEFT_FOR_ROUNDING, _MOST_ROUNDING = 0.05, 1e-4


def _joined(labels: Integers, others: Integers) -> Integers:
    """Return the finest partition that keeps together all that either of two partitions does."""
    n = len(labels)
    firsts = np.concatenate([first_members(each)[each] for each in (labels, others)])
    slices = np.tile(np.arange(n), 2)
    is_other = firsts != slices
    return Graph.from_pairs(
        n, firsts[is_other], slices[is_other], np.ones(is_other.sum())
    ).components()


class Tracer(ABC):
    """Solves at each λ from a warm start, on a contracted problem if the engine can."""

    def __init__(self, prepared: PreparedProblem) -> None:
        self.prepared = prepared
        loop = Loop(prepared.problem, prepared.options, extrapolates=True)
        self._contracting, self._predictor = ContractingLoop(prepared, loop), Predictor(loop)
        self._contracted_options = prepared.options
        self._fused = self._contracting.nodes
        """The clusters of slices that stay fused from the latest point on."""

    @property
    def loop(self) -> Loop:
        return self._contracting.loop

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._contracting.close()

    @abstractmethod
    def accept(self, lam: float, outcome: Outcome) -> None:
        """Record that an outcome has become the path's latest point. No later λ is smaller."""

    def still_holds(self, outcome: Outcome) -> bool:
        """Say whether an outcome computed before the latest point is still the answer for its λ."""
        return True

    def solve(self, lam: float) -> Outcome:
        if self._contracting.would_shrink(self._fused):
            self._contract()
        radii = self._radii(lam)
        return self._on_the_whole(self.prepared.unfenced(self._predictor.solve(lam, radii), radii))

    def _radii(self, lam: float) -> Floats:
        return self._contracting.radii(lam)

    def _on_the_whole(self, outcome: Outcome) -> Outcome:
        return self._contracting.on_the_whole(outcome)

    def _contract(self) -> None:
        last, options = self._predictor.last, self._contracted_options
        assert last is not None
        del self._predictor
        is_near = self._contracting.contract(self._fused, last, options, extrapolates=True)
        self._predictor = Predictor(self.loop, is_near)


class ExactTracer(Tracer):
    """Contracts only clusters that are proved to stay fused, so every gap is one of the whole."""

    def __init__(self, prepared: PreparedProblem) -> None:
        super().__init__(prepared)
        problem = prepared.problem
        self._can_shrink = self._contracting.can_contract and problem.is_plain
        self._can_shrink &= not problem.units.has_far_entries
        tol = (1 - _LEFT_FOR_ROUNDING) * prepared.options.tol
        self._contracted_options = dataclasses.replace(prepared.options, tol=tol)
        self._proofs: dict[int, Proof] = {}
        """For each mode, a proof about its slices that holds only from a later λ on."""
        self._last_tries = [(0.0, n) for n in problem.shape]
        """For each mode, the λ and the count at which a proof was last sought."""

    def accept(self, lam: float, outcome: Outcome) -> None:
        whole, allowed = self.prepared.problem, _MOST_ROUNDING * self.prepared.options.tol
        error = whole.units.rounding(whole.dtype)
        if not self._can_shrink or rounding_matters(whole, error, outcome.standard_loss, allowed):
            return
        fused = list(self._fused)
        for mode in range(len(fused)):
            if mode not in self._proofs and (proof := self._seek_proof(lam, outcome, mode)):
                self._proofs[mode] = proof
            if mode in self._proofs and self._proofs[mode].lam <= lam:
                # A proof may have broken up a cluster that an earlier one holds for.
                fused[mode] = _joined(fused[mode], self._proofs.pop(mode).labels)
        self._fused = tuple(fused)

    def _on_the_whole(self, outcome: Outcome) -> Outcome:
        if self._contracting.is_whole:
            return outcome
        return super()._on_the_whole(rounded(outcome, self.loop.engine, self.prepared.problem))

    def _seek_proof(self, lam: float, outcome: Outcome, mode: int) -> Proof | None:
        problem, labels = self.loop.problem, outcome.labels[mode]
        if problem.shape[mode] > LONGEST_DENSE_MODE and outcome.history[-1].iteration < _SLOW_POINT:
            return None
        count, most = n_groups(labels), WORTH_CONTRACTING * n_groups(self._fused[mode])
        last_lam, last_count = self._last_tries[mode]
        is_due = lam >= _PROOF_HORIZON * last_lam or count <= _FEWER_CLUSTERS * last_count
        if count > most or not is_due:
            return None
        self._last_tries[mode] = lam, count
        contracting = self._contracting
        latest = _PROOF_HORIZON * lam / contracting.lam_unit
        proof = prove_lasting(problem, mode, contracting.of_nodes(labels, mode), latest, most)
        return proof and Proof(
            proof.labels[contracting.nodes[mode]], proof.lam * contracting.lam_unit
        )


class ContractingTracer(Tracer):
    """Keeps slices together once they have fused.

    Until the problem is contracted, an edge within a cluster has an unbounded dual ball, which is
    the constraint that its slices are equal.
    """

    def accept(self, lam: float, outcome: Outcome) -> None:
        self._fused = outcome.labels

    def still_holds(self, outcome: Outcome) -> bool:
        return all(map(refines, self._fused, outcome.labels))

    def _radii(self, lam: float) -> Floats:
        inside = self.loop.problem.edges_inside(self._contracting.all_of_nodes(self._fused))
        return np.where(inside, LARGEST_RADIUS, super()._radii(lam))
