"""Solve many small problems as one, which pays Python's overhead once for all of them.

The loop proves only the sum of their objectives. So each member's own gap is evaluated afterwards,
and those that are not yet within `tol` go on as a smaller stack.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Integers, beside, namespace, take, to_host
from ..._core.sparse_product import placed_matrix, sparse_product
from ..._core.units import Units
from ..operators.backend import fold, unfold
from ..operators.slices import Edges, differences
from ..options import Options
from ..problem import LARGEST_RADIUS, Problem
from ..problem.empty_runs import EmptyRuns
from ..problem.losses import SQUARED, dual_terms
from ..problem.norms import row_norms
from ..solve.certifier import strictest_gap_divisors
from ..solve.loop import Duals, Loop
from ..solve.precision import DOUBLE, SINGLE_PRECISION_TOLERANCE
from .members import Members
from .pieces import pieces

FEWEST_MEMBERS = 4
"""Fewer are solved as quickly one by one."""
# A stack aims at this share of `tol`, so that most members are within `tol` when it ends.
_AIM = 0.2
# It stops after this many iterations, or one hard member would hold up all the others.
_MOST_ITERATIONS = 3000


class Solved(NamedTuple):
    """Some members of a batch, with a row for each."""

    numbers: Integers
    centroids: Array
    gaps: Floats
    pieces: Integers | None


class _MemberUnits(NamedTuple):
    """Each member's own standard units, in a shape that broadcasts to the members."""

    scales: Array
    shifts: Array

    @classmethod
    def of(cls, values: Array) -> "_MemberUnits":
        """The scales are powers of two. A member that is empty or infinite gets a shift of NaN."""
        xp, flat = namespace(values), values.reshape(len(values), -1)
        lowest = to_host(xp.min(xp.where(xp.isnan(flat), math.inf, flat), axis=1))
        highest = to_host(xp.max(xp.where(xp.isnan(flat), -math.inf, flat), axis=1))
        lowest, highest = (
            end.astype(np.float64).reshape(-1, *[1] * (values.ndim - 1))
            for end in (lowest, highest)
        )
        with np.errstate(all="ignore"):
            scales = np.ldexp(1.0, np.frexp(highest / 2 - lowest / 2)[1].clip(-1000, 1000))
            shifts = (lowest / 2 + highest / 2) / scales
        return cls(scales, np.where(np.isfinite(shifts), shifts, np.nan))

    def standardise(self, values: Array) -> Array:
        return values / beside(values, self.scales) - beside(values, self.shifts)

    def restore(self, standard: Array) -> Array:
        return (standard + beside(standard, self.shifts)) * beside(standard, self.scales)


class _Stack:
    """Some members as one problem, each in its own standard units."""

    def __init__(self, members: Members) -> None:
        self.members, self.units = members, _MemberUnits.of(members.values)
        values = self._stacked(self.units.standardise(members.values))
        n_missing = int(namespace(values).count_nonzero(values != values))
        self.problem = Problem(
            values,
            Units(centre=0.0, scale=1.0, lowest=-1.0, highest=1.0, n_missing=n_missing),
            members.stacked_graphs,
            members.norm,
            n_members=len(members),
        )
        with np.errstate(over="ignore"):
            by_mode = (radii / self.units.scales.reshape(-1, 1) for radii in members.radii)
            self.radii = [np.minimum(radii, LARGEST_RADIUS).ravel() for radii in by_mode]

    def _stacked(self, tensors: Array) -> Array:
        return tensors.reshape(-1, *self.members.shape[1:])

    def _member_sums(self, terms: Array) -> Floats:
        return to_host(namespace(terms).sum(terms.reshape(len(self.members), -1), axis=1))

    def _with_jumps(self, U: Array) -> Array:
        """Return U with each run of empty slices in a chain crossed in one jump, as `solve` does.

        Under equal radii any way across is optimal, but only a jump has a derivative.
        """
        problem, (mode, *others) = self.problem, self.problem.clustered
        graph = replace(problem.graphs[mode], weights=self.radii[mode])
        if others or problem.is_plain or not graph.follows_order:
            return U
        xp, count = namespace(U), problem.n_members
        is_empty = to_host(xp.all(xp.isnan(unfold(problem.values, mode, count)), axis=1))
        if (runs := EmptyRuns.of_chain(mode, graph, is_empty)) is None:
            return U
        return fold(take(unfold(U, mode, count), runs.kept[runs.owners], 0), mode, U.shape, count)

    def solve(self, options: Options, start: Array, duals: Duals | None) -> tuple[Array, Duals]:
        """Return the members' centroids, rounded to their precision, and the stack's duals."""
        values = self.members.values
        start = start if start is None else self._stacked(self.units.standardise(start))
        with Loop(self.problem, options, start, duals) as loop:
            outcome = loop.run(np.concatenate(self.radii), is_near=start is not None)
            outcome = loop.with_duals(outcome)
        assert outcome.duals is not None
        centroids = self.units.restore(self._with_jumps(outcome.blocks).reshape(values.shape))
        return namespace(values).astype(centroids, values.dtype), outcome.duals

    def gaps(self, centroids: Array, duals: Duals, tol: float) -> Floats:
        """Return a bound on each member's relative duality gap, for feasible duals."""
        problem, count = self.problem, len(self.members)
        U, X = self._stacked(self.units.standardise(centroids)), problem.values
        xp, penalties = namespace(X), np.zeros(count)
        P = xp.zeros_like(X)
        for j in problem.clustered:
            graph = problem.graphs[j]
            edges = Edges(beside(X, graph.heads), beside(X, graph.tails))
            lengths = row_norms(differences(unfold(U, j, count), edges, 0), problem.norm.q)
            penalties += self._member_sums(to_host(lengths) * self.radii[j])
            pulls = sparse_product(placed_matrix(graph.differences().T, X), duals[j], fused=True)
            P = P + fold(pulls, j, X.shape, count)
        if problem.is_plain:
            squares, bounds = (X - U) ** 2, P * (X - P / 2)
        else:
            C, X = xp.astype(X == X, xp.float64), xp.where(X == X, X, 0.0)
            squares, bounds = C * (X - U) ** 2, dual_terms(SQUARED, X, C, P, problem.units.box)
        losses, bounds = self._member_sums(squares) / 2, self._member_sums(bounds)
        # F − G is known only to the rounding of F, which a far entry can make large.
        objectives = losses + penalties
        excess = (objectives - bounds.clip(0)).clip(0) + 4 * DOUBLE * objectives
        with np.errstate(all="ignore"):
            return np.where(
                excess == 0, 0.0, excess / strictest_gap_divisors(objectives, losses, tol)
            )

    def duals_of(self, duals: Duals, numbers: Integers) -> Sequence[Array | None]:
        """Return the duals for a stack of only some members."""
        kept: list[Array | None] = [None] * len(duals)
        for j in self.problem.clustered:
            Z = duals[j]
            assert Z is not None
            kept[j] = take(Z.reshape(len(self.members), -1), numbers, 0).reshape(-1, Z.shape[1])
        return kept


def solve_stacked(members: Members, options: Options, with_pieces: bool) -> Iterator[Solved]:
    """Yield members whose gap is within `tol`. Any that it leaves out must be solved alone."""
    tol = options.tol
    is_single_enough = tol >= SINGLE_PRECISION_TOLERANCE
    aim = max(_AIM * tol, SINGLE_PRECISION_TOLERANCE if is_single_enough else 0.0)
    options = replace(options, tol=aim, max_iter=_MOST_ITERATIONS)
    has_penalty = sum(radii.any(axis=1) for radii in members.radii) > 0
    is_finite = np.isfinite(_MemberUnits.of(members.values).shifts.ravel())
    numbers, start, duals = np.flatnonzero(has_penalty & is_finite), None, None
    while len(numbers) >= FEWEST_MEMBERS:
        stack = _Stack(members.some(numbers))
        centroids, duals = stack.solve(options, start, duals)
        gaps = stack.gaps(centroids, duals, tol)
        done, rest = np.flatnonzero(gaps <= tol), np.flatnonzero(~(gaps <= tol))
        if not len(done):
            return
        found = None
        if with_pieces:
            found = pieces(stack.problem.graphs, stack.radii, duals, centroids)[done]
        yield Solved(numbers[done], take(centroids, done, 0), gaps[done], found)
        numbers, start, duals = numbers[rest], take(centroids, rest, 0), stack.duals_of(duals, rest)
