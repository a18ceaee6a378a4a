"""Two ways to go from one λ to the next. Both contract the clusters that will stay fused."""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..._core.arrays import Floats, Integers, Labels, expand
from ..._core.graph import Graph
from ..._core.partition import first_members, n_groups, refines
from ..problem import LARGEST_RADIUS
from ..problem.contraction import averaged, contracted, contracted_duals, root_sizes
from ..problem.losses import Squared
from ..solve.loop import Duals, Loop, Outcome
from ..solve.precision import rounding_matters
from ..solve.prepared import PreparedProblem
from .currents import LONGEST_DENSE_MODE
from .lasting import Proof, prove_lasting
from .predictor import Predictor
from .rounded import as_returned, rounded

# Rebuilding the problem costs many iterations, so it waits until it would shrink to this share.
_WORTH_CONTRACTING = 0.75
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
    """Solves at each λ from a warm start.

    For q = 2 and the squared loss, slices that stay equal leave a smaller problem of the same kind
    on the block means. The tracer moves to it if the engine can.
    """

    def __init__(self, prepared: PreparedProblem) -> None:
        self.prepared = prepared
        self._predictor = Predictor(Loop(prepared.problem, prepared.options, extrapolates=True))
        problem = prepared.problem
        self._can_shrink = self.loop.engine.can_contract(problem.values) and problem.norm.q == 2
        self._can_shrink &= isinstance(problem.loss, Squared)
        self._can_shrink &= prepared.options.solver == "auto" or problem.is_plain
        self._contracted_options = prepared.options
        self._nodes: Labels = tuple(map(np.arange, problem.shape))
        """Each slice's node in the loop's problem."""
        self._fused = self._nodes
        """The clusters of slices that stay fused from the latest point on."""

    @property
    def loop(self) -> Loop:
        return self._predictor.loop

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if hasattr(self, "_predictor"):  # there is none if contracting has failed
            self.loop.engine.close()

    @abstractmethod
    def accept(self, lam: float, outcome: Outcome) -> None:
        """Record that an outcome has become the path's latest point. No later λ is smaller."""

    def still_holds(self, outcome: Outcome) -> bool:
        """Say whether an outcome computed before the latest point is still the answer for its λ."""
        return True

    def solve(self, lam: float) -> Outcome:
        size = math.prod(map(n_groups, self._fused))
        if self._can_shrink and size <= _WORTH_CONTRACTING * self.loop.problem.size:
            self._contract()
        radii = self._radii(lam / self._lam_unit)
        outcome = self.prepared.unfenced(self._predictor.solve(lam, radii), radii)
        return outcome if self._is_whole else self._on_the_whole(outcome)

    @property
    def _is_whole(self) -> bool:
        return self.loop.problem is self.prepared.problem

    @property
    def _lam_unit(self) -> float:
        """The caller's λ that is 1 in the loop's problem."""
        return 1.0 if self._is_whole else self.prepared.problem.units.dual_scale

    def _radii(self, lam: float) -> Floats:
        return self.loop.problem.radii(lam)

    def _of_nodes(self, labels: Integers, mode: int) -> Integers:
        """Return the labels of a mode's nodes, given those of its slices."""
        of_nodes = np.empty(self.loop.problem.shape[mode], np.int64)
        of_nodes[self._nodes[mode]] = labels
        return of_nodes

    def _fused_nodes(self) -> Labels:
        return tuple(self._of_nodes(labels, mode) for mode, labels in enumerate(self._fused))

    def _on_the_whole(self, outcome: Outcome) -> Outcome:
        """Return an outcome of the contracted problem in the terms of the whole one."""
        whole = self.prepared.problem
        return outcome._replace(
            labels=tuple(g[nodes] for g, nodes in zip(outcome.labels, self._nodes, strict=True)),
            blocks=as_returned(outcome.blocks, whole),
            history=[
                record._replace(objective=whole.units.restore_objective(record.objective))
                for record in outcome.history
            ],
        )

    def _leave_loop(self) -> Duals | None:
        """Free the loop's memory. Return its duals if there is room for a copy of them."""
        loop = self.loop
        del self._predictor
        with loop.engine as engine:
            has_room = 2 * loop.problem.dual_size <= self.prepared.problem.dual_size
            return engine.release_duals() if has_room else None

    def _contract(self) -> None:
        """Move to the problem of the fused clusters, and start it where the last solve ended."""
        problem, labels, last = self.loop.problem, self._fused_nodes(), self._predictor.last
        assert last is not None
        duals = self._leave_loop()
        smaller = contracted(problem, labels)
        start = expand(problem.units.standardise(last.blocks), last.labels)
        start = averaged(start * root_sizes(problem.graphs, start), problem, smaller, labels)
        if duals is not None:
            duals = contracted_duals(problem, smaller, labels, duals)
        loop = Loop(smaller, self._contracted_options, start, duals, extrapolates=True)
        self._predictor, self._nodes = Predictor(loop, is_near=duals is not None), self._fused


class ExactTracer(Tracer):
    """Contracts only clusters that are proved to stay fused, so every gap is one of the whole."""

    def __init__(self, prepared: PreparedProblem) -> None:
        super().__init__(prepared)
        problem = prepared.problem
        self._can_shrink &= problem.is_plain and not problem.units.has_far_entries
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
        return super()._on_the_whole(rounded(outcome, self.loop.engine, self.prepared.problem))

    def _seek_proof(self, lam: float, outcome: Outcome, mode: int) -> Proof | None:
        problem, labels = self.loop.problem, outcome.labels[mode]
        if problem.shape[mode] > LONGEST_DENSE_MODE and outcome.history[-1].iteration < _SLOW_POINT:
            return None
        count, most = n_groups(labels), _WORTH_CONTRACTING * n_groups(self._fused[mode])
        last_lam, last_count = self._last_tries[mode]
        is_due = lam >= _PROOF_HORIZON * last_lam or count <= _FEWER_CLUSTERS * last_count
        if count > most or not is_due:
            return None
        self._last_tries[mode] = lam, count
        latest = _PROOF_HORIZON * lam / self._lam_unit
        proof = prove_lasting(problem, mode, self._of_nodes(labels, mode), latest, most)
        return proof and Proof(proof.labels[self._nodes[mode]], proof.lam * self._lam_unit)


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
        within = [
            labels[graph.heads] == labels[graph.tails]
            for labels, graph in zip(self._fused_nodes(), self.loop.problem.graphs, strict=True)
        ]
        return np.where(np.concatenate(within), LARGEST_RADIUS, super()._radii(lam))
