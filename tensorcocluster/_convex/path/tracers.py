"""Two ways to go from one λ to the next: on the full problem, or keeping every fusion."""

import math
from typing import Self

import numpy as np

from ..._core.arrays import Floats, Labels
from ..._core.partition import first_members, n_groups, refines
from ..problem import LARGEST_RADIUS
from ..problem.contraction import contracted, root_sizes
from ..problem.losses import Squared
from ..solve.loop import Loop, Outcome
from ..solve.prepared import PreparedProblem
from .predictor import Predictor

# Rebuilding the problem loses the duals, so it waits until the problem would shrink to this share.
_WORTH_CONTRACTING = 0.6


class Tracer:
    """Solves the full problem at each λ, from a warm start."""

    exact = True

    def __init__(self, prepared: PreparedProblem) -> None:
        self.prepared, self._predictor = prepared, Predictor(prepared.loop())

    @property
    def loop(self) -> Loop:
        return self._predictor.loop

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.loop.engine.close()

    def _solve_at(self, lam: float, radii: Floats) -> Outcome:
        return self.prepared.unfenced(self._predictor.solve(lam, radii), radii)

    def solve(self, lam: float) -> Outcome:
        return self._solve_at(lam, self.prepared.problem.radii(lam))

    def accept(self, outcome: Outcome) -> None:
        """Record that an outcome has become the path's latest point."""

    def still_holds(self, outcome: Outcome) -> bool:
        """Say whether an outcome computed before the latest point is still the answer for its λ."""
        return True


class ContractingTracer(Tracer):
    """Keeps slices together once they have fused.

    An edge within a cluster gets an unbounded dual ball, which is the constraint that its slices
    are equal. For q = 2 and the squared loss on the Numba engine, that is a smaller problem of the
    same kind on the block means, and the tracer moves to it.
    """

    exact = False

    def __init__(self, prepared: PreparedProblem) -> None:
        super().__init__(prepared)
        problem = prepared.problem
        self._can_shrink = prepared.options.engine == "numba" and problem.norm.q == 2
        self._can_shrink &= isinstance(problem.loss, Squared)
        self._can_shrink &= prepared.options.solver == "auto" or problem.is_plain
        self._nodes: Labels = tuple(map(np.arange, problem.shape))  # each slice's node in the loop
        self._fused = self._nodes

    def _node_labels(self) -> Labels:
        return tuple(f[first_members(n)] for f, n in zip(self._fused, self._nodes, strict=True))

    def solve(self, lam: float) -> Outcome:
        problem, units = self.loop.problem, self.prepared.problem.units
        is_full = problem is self.prepared.problem
        within = [
            labels[graph.heads] == labels[graph.tails]
            for labels, graph in zip(self._node_labels(), problem.graphs, strict=True)
        ]
        radii = problem.radii(lam if is_full else lam / units.dual_scale)
        outcome = self._solve_at(lam, np.where(np.concatenate(within), LARGEST_RADIUS, radii))
        if is_full:
            return outcome
        return outcome._replace(
            labels=tuple(g[nodes] for g, nodes in zip(outcome.labels, self._nodes, strict=True)),
            blocks=units.restore(outcome.blocks).astype(self.prepared.problem.dtype),
            history=[
                r._replace(objective=units.restore_objective(r.objective)) for r in outcome.history
            ],
        )

    def accept(self, outcome: Outcome) -> None:
        self._fused, problem = outcome.labels, self.loop.problem
        size = math.prod(map(n_groups, self._fused))
        if self._can_shrink and size <= _WORTH_CONTRACTING * problem.size:
            smaller = contracted(problem, self._node_labels())
            start = self.prepared.problem.units.standardise(outcome.blocks) * root_sizes(
                smaller.graphs
            )
            self.loop.engine.close()
            self._predictor = Predictor(Loop(smaller, self.prepared.options, start))
            self._nodes = self._fused

    def still_holds(self, outcome: Outcome) -> bool:
        return all(map(refines, self._fused, outcome.labels))
