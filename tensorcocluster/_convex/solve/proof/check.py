"""Whether centroids U and duals Z prove that U's clusters are those of the exact optimum.

Let U° be the best tensor with U's blocks. If its clusters are all apart, and the edges inside them
can carry its residual, then U° is the optimum. "Proving the labels" in docs/method.md derives the
two tests from ε, a bound on the distance from U to U°.

Every test is written so that a NaN fails it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...._core.arrays import Array, Floats, Integers, Labels, along, expand, to_host, unfold
from ...._core.partition import block_sums, first_members, renumber
from ...._core.sparse_product import cluster_sums
from ...engines.base import standard_data
from ...problem import Problem
from ..precision import DOUBLE
from .close_pairs import close_pair
from .pulls import Pulls, column_blocks, pulls

# It covers the relative rounding of any sum of terms of one sign.
_SAFETY = 1 + 1e-5
# The roundings that an entry of R takes beside its long sums, with room to spare.
_FEW_ROUNDINGS = 16
# Squares of smaller numbers may underflow.
_UNDERFLOW = 1e-150


class Doubt(NamedTuple):
    """Why a mode's labels are not proved."""

    mode: int
    slices: tuple[int, int]
    are_joined: bool
    """True if the two slices share a cluster that may split. False if their clusters may be one."""


def _norm(values: Floats) -> float:
    flat = values.ravel()
    return math.sqrt(np.einsum("i,i", flat, flat))  # without BLAS, whose threads spin on


def _split_by_mode(R: Floats, labels: Labels) -> tuple[dict[int, Floats], Floats]:
    """Split R into ΠR and a part R_j for each mode, which sums to zero over each of its clusters.

    Return the lengths of each R_j's slices, and ΠR as block means times the roots of their sizes.
    """
    lengths = {}
    for mode, own in enumerate(labels):
        sizes = np.bincount(own)
        if len(sizes) < len(own):
            means = cluster_sums(R, own, mode, 1 / sizes[own])
            rows = unfold(R - means.take(own, mode), mode)
            lengths[mode] = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            R = means * along(np.sqrt(sizes), mode, R.ndim)
    return lengths, R


class Check:
    """Checks proofs for one problem and λ. It works on the host, in standard units.

    `twins` has for each slice the first one that symmetry makes equal to it.
    """

    def __init__(self, problem: Problem, radii: Floats, twins: Labels) -> None:
        self.problem, self.twins = problem, twins
        self._radii = [radii[edges] for edges in problem.edge_slices]
        X, C = standard_data(problem)
        self._X, self._C = to_host(X), to_host(C)
        self._least_root, self._most_root = math.sqrt(self._C.min()), math.sqrt(self._C.max())
        self._roundings = [
            DOUBLE * (problem.size / graph.n + graph.edge_counts.max() + _FEW_ROUNDINGS)
            for graph in problem.graphs
        ]
        """For each mode, a bound on the relative error of a sum along a slice or over its edges."""

    def doubt(self, labels: Labels, blocks: Array, duals: Sequence[Array | None]) -> Doubt | None:
        """Return None if these block means and duals, in the caller's units, are a proof."""
        with np.errstate(all="ignore"):
            means = self.problem.units.standardise(to_host(blocks))
            return next(self._doubts(labels, means, duals), None)

    def _doubts(
        self, labels: Labels, means: Floats, duals: Sequence[Array | None]
    ) -> Iterator[Doubt]:
        problem = self.problem
        R, noise, edges = self._residual(labels, means, duals)
        slice_residuals, on_blocks = _split_by_mode(R, labels)
        epsilon = self._epsilon(labels, on_blocks, noise, edges)
        reach = epsilon / self._least_root
        for mode, graph in enumerate(problem.graphs):
            if graph.clustered and means.shape[mode] > 1:
                column_sizes = np.bincount(column_blocks(labels, means.shape, mode)) * 1.0
                own = labels[mode]
                if pair := close_pair(unfold(means, mode), column_sizes, np.bincount(own), reach):
                    a, b = sorted(first_members(own)[list(pair)].tolist())
                    yield Doubt(mode, (a, b), are_joined=False)
        # Unequal entry weights turn a change of the block means into a residual within the blocks.
        unknown = noise + (self._most_root - self._least_root + DOUBLE * self._most_root) * epsilon
        for mode, residuals in slice_residuals.items():
            own, pieces = labels[mode], self.twins[mode]
            if mode in edges:
                flows = self._flows(mode, own, edges[mode], residuals, unknown, epsilon)
                pieces = self._firm_pieces(mode, own, edges[mode], flows)[pieces]
            firsts = first_members(own)[own]
            if (is_loose := renumber(pieces) != renumber(pieces)[firsts]).any():
                loose = int(is_loose.argmax())
                yield Doubt(mode, (int(firsts[loose]), loose), are_joined=True)

    def _residual(
        self, labels: Labels, means: Floats, duals: Sequence[Array | None]
    ) -> tuple[Floats, float, dict[int, Pulls]]:
        """Return R = c (U − X) + AᵀZ, a bound on the norm of its rounding, and each mode's edges.

        The bound also covers the rounding of X and λ w_e to standard units, and of R's means.
        """
        problem, edges = self.problem, {}
        R = self._C * (expand(means, labels) - self._X)
        noise = _FEW_ROUNDINGS * DOUBLE * (_norm(R) + _norm(self._C * self._X)) + _UNDERFLOW
        for mode in problem.clustered:
            graph, Z = problem.graphs[mode], to_host(duals[mode])
            own = pulls(graph, self._radii[mode], mode, labels, means, Z, problem.units.dual_scale)
            R += own.tensor
            noise += self._roundings[mode] * _norm(graph.degrees(own.forces))
            edges[mode] = own._replace(tensor=np.empty(0))
        return R, noise + 2 * DOUBLE * sum(problem.shape) * _norm(R), edges

    def _epsilon(
        self, labels: Labels, on_blocks: Floats, noise: float, edges: dict[int, Pulls]
    ) -> float:
        """Bound the root of twice the duality gap among the tensors with these blocks.

        The gap is summed from squares. As F − G it would lose half its digits.
        """
        weights = self._C
        if weights.ndim:
            own_labels = tuple(own[:n] for own, n in zip(labels, weights.shape, strict=True))
            weights = block_sums(weights, own_labels) / block_sums(weights**0, own_labels)
        square, rounding = _norm(on_blocks / np.sqrt(weights)) ** 2, noise / self._least_root
        for mode, own in edges.items():
            penalties = own.forces * own.lengths
            square += float(np.sum(penalties * own.turns))
            rounding += 2 * self._roundings[mode] * math.sqrt(penalties.sum())
        return _SAFETY * (math.sqrt(square) + rounding)

    def _flows(
        self,
        mode: int,
        labels: Integers,
        edges: Pulls,
        residuals: Floats,
        unknown: float,
        epsilon: float,
    ) -> Floats:
        """Bound for each cluster what an edge of any spanning tree must carry beyond its Z_e."""
        graph, sizes = self.problem.graphs[mode], np.bincount(labels)
        a, b = labels[graph.heads], labels[graph.tails]
        shortening = epsilon / self._least_root * np.sqrt(1 / sizes[a] + 1 / sizes[b])
        shortest = np.maximum(edges.lengths * (1 - self._roundings[mode]) - shortening, 0.0)
        stiffness = np.where(a != b, edges.forces / shortest, 0.0)
        turning = epsilon * np.sqrt(np.bincount(labels, graph.degrees(stiffness)))
        within = (np.bincount(labels, residuals) + np.sqrt(sizes) * unknown) / 2
        return _SAFETY * (within + turning)  # type: ignore[no-any-return]

    def _firm_pieces(self, mode: int, labels: Integers, edges: Pulls, flows: Floats) -> Integers:
        """Return the pieces that those edges connect which have the slack for their flows."""
        graph, rounding = self.problem.graphs[mode], self._roundings[mode]
        slack = self._radii[mode] * (1 - rounding) - edges.forces * (1 + rounding)
        own = labels[graph.heads]
        return graph.components((own == labels[graph.tails]) & (slack > flows[own]))
