"""A loop that can move to the smaller problem in which some slices stay equal."""

import math

import numpy as np

from ..._core.arrays import Array, Floats, Integers, Labels, expand, namespace
from ..._core.partition import n_groups
from ..._input.options import Lam
from ..options import Options
from ..problem import Problem
from ..problem.contraction import averaged, contracted, contracted_duals, root_sizes
from ..problem.losses import Squared
from .loop import Duals, Loop, Outcome
from .prepared import PreparedProblem

# Rebuilding the problem costs many iterations, so it waits until it would shrink to this share.
WORTH_CONTRACTING = 0.75


def as_returned(blocks: Array, whole: Problem) -> Array:
    """Return the block means of a contracted problem in the units and precision of the whole."""
    return namespace(blocks).astype(whole.units.restore(blocks), whole.values.dtype)


class ContractingLoop:
    """Holds the present `loop`, and translates between its problem and the whole one.

    For q = 2 and the squared loss, slices that stay equal leave a smaller problem of the same kind
    on the block means.
    """

    def __init__(self, prepared: PreparedProblem, loop: Loop) -> None:
        self.prepared, self.loop, problem = prepared, loop, prepared.problem
        self.can_contract = (
            loop.engine.can_contract(problem.values)
            and problem.norm.q == 2
            and isinstance(problem.loss, Squared)
            and (prepared.options.solver == "auto" or problem.is_plain)
        )
        self.nodes: Labels = tuple(map(np.arange, problem.shape))
        """Each slice's node in the loop's problem."""

    def close(self) -> None:
        if hasattr(self, "loop"):  # there is none if contracting has failed
            self.loop.engine.close()

    @property
    def is_whole(self) -> bool:
        return self.loop.problem is self.prepared.problem

    @property
    def lam_unit(self) -> float:
        """The caller's λ that is 1 in the loop's problem."""
        return 1.0 if self.is_whole else self.prepared.problem.units.dual_scale

    def radii(self, lam: Lam) -> Floats:
        """Return the radii of the loop's problem, for the caller's λ."""
        return self.loop.problem.radii([each / self.lam_unit for each in self.prepared.lams(lam)])

    def of_nodes(self, labels: Integers, mode: int) -> Integers:
        """Return the labels of a mode's nodes, given those of its slices."""
        of_nodes = np.empty(self.loop.problem.shape[mode], np.int64)
        of_nodes[self.nodes[mode]] = labels
        return of_nodes

    def all_of_nodes(self, labels: Labels) -> Labels:
        """Do `of_nodes` for every mode."""
        return tuple(self.of_nodes(each, mode) for mode, each in enumerate(labels))

    def on_the_whole(self, outcome: Outcome) -> Outcome:
        """Return an outcome of the loop in the terms of the whole problem."""
        if self.is_whole:
            return outcome
        whole = self.prepared.problem
        return outcome._replace(
            labels=tuple(g[nodes] for g, nodes in zip(outcome.labels, self.nodes, strict=True)),
            blocks=as_returned(outcome.blocks, whole),
            history=[
                record._replace(objective=whole.units.restore_objective(record.objective))
                for record in outcome.history
            ],
        )

    def would_shrink(self, fused: Labels) -> bool:
        """Say whether to `contract` these clusters of slices."""
        size = math.prod(map(n_groups, fused))
        return self.can_contract and size <= WORTH_CONTRACTING * self.loop.problem.size

    def _leave_loop(self) -> Duals | None:
        """Free the loop's memory. Return its duals if there is room for a copy of them."""
        loop = self.loop
        del self.loop
        with loop.engine as engine:
            has_room = 2 * loop.problem.dual_size <= self.prepared.problem.dual_size
            return engine.release_duals() if has_room else None

    def contract(
        self, fused: Labels, last: Outcome, options: Options, extrapolates: bool = False
    ) -> bool:
        """Move to the problem of these clusters of slices, and start where the loop has ended.

        Return whether the duals went along, so that the start is close. To free the old loop in
        time, the caller must not hold on to it.
        """
        problem, labels = self.loop.problem, self.all_of_nodes(fused)
        duals = self._leave_loop()
        smaller = contracted(problem, labels)
        start = expand(problem.units.standardise(last.blocks), last.labels)
        start = averaged(start * root_sizes(problem.graphs, start), problem, smaller, labels)
        if duals is not None:
            duals = contracted_duals(problem, smaller, labels, duals)
        self.loop, self.nodes = Loop(smaller, options, start, duals, extrapolates), fused
        return duals is not None
