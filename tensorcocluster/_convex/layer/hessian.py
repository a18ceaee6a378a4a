"""Conjugate gradients for the Hessian of F on the blocks, for q = 2.

Each block is its mean times the root of its size, as in a contracted problem. With n_e the unit
vector along (AU)_e, and C each block's share of observed entries,

    H = C + Σ_e (r_e / ‖(AU)_e‖) A_eᵀ (I − n_e n_eᵀ) A_e,    over the edges between clusters.

The preconditioner is the diagonal of H in each mode's Haar basis, with I − n nᵀ averaged over all
directions. It takes tens of steps, where plain conjugate gradients take thousands near a fusion.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.compiled import kernel, routine
from ..._core.graph import Graph
from ..engines.numba.tiles import EMPTY, FILL, move_tile
from .haar import DIAGONAL_TO_HAAR, FROM_HAAR, TO_HAAR, Haar, haar_basis, rotate

_MOST_STEPS = 20_000
# Gaps can leave H singular. A block with no observed entry gets this share of its edges' stiffness.
_RIDGE = 1e-9
# Such a block counts as free if it moves this many times as far as its softest edge would let it.
_LARGEST_GAIN = 1e4

# A member's plan has a row for each mode: the first node, the length, and the product of the later
# modes' lengths; then the ranges of its edges and of its mergers.
_FIRST_NODE, _LENGTH, _INNER, _FIRST_EDGE, _END_EDGE, _FIRST_MERGER, _END_MERGER = range(7)


class _Edges(NamedTuple):
    heads: Integers
    tails: Integers
    curvatures: Floats
    """r_e / ‖(AU)_e‖."""
    factors: Floats
    """For each node, one over the root of its mass."""


@routine
def _add_edge_terms(edges: _Edges, mode: Integers, U: Floats, V: Floats, out: Floats) -> None:
    """Add the terms of one mode's edges in HV to `out`. All three are unfolded."""
    index = np.uint64
    width, first = index(len(U) // mode[_LENGTH]), mode[_FIRST_NODE]
    for edge in range(index(mode[_FIRST_EDGE]), index(mode[_END_EDGE])):
        head, tail = edges.heads[edge], edges.tails[edge]
        a, b = index(head - first) * width, index(tail - first) * width
        at_a, at_b = edges.factors[index(head)], edges.factors[index(tail)]
        squares = products = 0.0
        for c in range(width):
            d = U[a + c] * at_a - U[b + c] * at_b
            squares += d * d
            products += d * (V[a + c] * at_a - V[b + c] * at_b)
        along, curvature = products / max(squares, 1e-300), edges.curvatures[edge]
        for c in range(width):
            d, move = U[a + c] * at_a - U[b + c] * at_b, V[a + c] * at_a - V[b + c] * at_b
            pull = (move - d * along) * curvature
            out[a + c] += pull * at_a
            out[b + c] -= pull * at_b


@routine
def _move(rows: Floats, T: Floats, mode: Integers, way: np.bool_) -> None:
    width = len(T) // mode[_LENGTH]
    move_tile(rows, T, (mode[_LENGTH], mode[_INNER], np.int64(0), width, width), way)


@routine
def _rotate_all(T: Floats, rows: Floats, basis: Haar, plan: Integers, way: int) -> None:
    """Change the basis of every mode. `rows` is scratch space."""
    for j in range(len(plan)):
        mode = plan[j]
        first, end, width = mode[_FIRST_MERGER], mode[_END_MERGER], len(T) // mode[_LENGTH]
        if j == 0:
            rotate(T, mode[_FIRST_NODE], width, basis, first, end, way)
        elif end > first:
            _move(rows, T, mode, FILL)
            rotate(rows, mode[_FIRST_NODE], width, basis, first, end, way)
            _move(rows, T, mode, EMPTY)


@routine
def _add_by_node(T: Floats, by_node: Floats, plan: Integers) -> None:
    """Add to each block the values of its nodes."""
    for mode in plan:
        at = 0
        while at < len(T):
            for node in range(mode[_FIRST_NODE], mode[_FIRST_NODE] + mode[_LENGTH]):
                for c in range(mode[_INNER]):
                    T[np.uint64(at + c)] += by_node[node]
                at += mode[_INNER]


@kernel
def _conjugate_gradients(
    plan: Integers,
    edges: _Edges,
    basis: Haar,
    ridges: Floats,
    U: Floats,
    C: Floats,
    R: Floats,
    V: Floats,
    limits: tuple[float, int],
    scratch: Floats,
) -> bool:
    """Solve HV = R from V = 0, and say whether that has converged.

    `limits` are the factor by which the residual must fall, and the most steps. It overwrites C,
    and R with the residual. `scratch` has room for five tensors, and one more for each mode.
    """
    n, (tolerance, most_steps) = len(U), limits
    P, Q, scales = scratch[:n], scratch[n : 2 * n], scratch[2 * n : 3 * n]
    rows, sums, unfolded = scratch[3 * n : 4 * n], scratch[4 * n : 5 * n], scratch[5 * n :]
    for j in range(1, len(plan)):
        _move(unfolded[j * n :], U, plan[j], FILL)
    for i in range(n):
        P[i] = Q[i] = 0.0
    _add_by_node(Q, ridges, plan)
    for i in range(n):
        scales[i] = C[i] = C[i] if C[i] > 0 else Q[i]
        R[i] *= C[i] > 0  # nothing holds such a block
    _rotate_all(scales, rows, basis, plan, np.int64(DIAGONAL_TO_HAAR))
    _add_by_node(scales, basis.diagonal, plan)
    residual = 0.0
    for i in range(n):
        scales[i] = 1 / scales[i] if scales[i] > 0 else 0.0
        residual += R[i] * R[i]
        Q[i] = R[i]
    limit, energy = tolerance**2 * residual, 1.0
    for _ in range(most_steps):
        if not residual > limit:
            break
        _rotate_all(Q, rows, basis, plan, np.int64(TO_HAAR))
        previous, energy = energy, 0.0
        for i in range(n):
            energy += Q[i] * Q[i] * scales[i]
            Q[i] *= scales[i]
        _rotate_all(Q, rows, basis, plan, np.int64(FROM_HAAR))
        momentum = energy / previous
        for i in range(n):
            P[i] = Q[i] + momentum * P[i]
            Q[i] = C[i] * P[i]
        _add_edge_terms(edges, plan[0], U, P, Q)
        for j in range(1, len(plan)):
            if plan[j, _END_EDGE] > plan[j, _FIRST_EDGE]:
                _move(rows, P, plan[j], FILL)
                _move(sums, Q, plan[j], FILL)
                _add_edge_terms(edges, plan[j], unfolded[j * n : (j + 1) * n], rows, sums)
                _move(sums, Q, plan[j], EMPTY)
        curvature = 0.0
        for i in range(n):
            curvature += P[i] * Q[i]
        if not curvature > 0:
            break
        step, residual = energy / curvature, 0.0
        for i in range(n):
            V[i] += step * P[i]
            Q[i] = R[i] = R[i] - step * Q[i]
            residual += R[i] * R[i]
    return not residual > limit


def _plans(counts: Integers, edge_parts: Integers, merger_parts: Integers) -> Integers:
    """Return each member's plan. A part is one mode of one member, numbered as in `counts`."""
    inner = counts.prod(axis=0) // counts.cumprod(axis=0)
    fields = [counts.cumsum() - counts.ravel(), counts, inner]
    for parts in edge_parts, merger_parts:
        bounds = np.searchsorted(parts, np.arange(counts.size + 1))
        fields += [bounds[:-1], bounds[1:]]
    return np.stack([each.reshape(counts.shape).T for each in fields], axis=2).copy()


def _softest_edges(graph: Graph, edges: _Edges) -> Floats:
    """Return the stiffness of each node's softest edge, or zero if it has none.

    It is at most the loss's own, since a stiffer edge only ties a block to what the loss holds.
    """
    least = np.full(graph.n, np.inf)
    np.minimum.at(least, np.append(edges.heads, edges.tails), np.tile(edges.curvatures, 2))
    return np.where(least < np.inf, np.minimum(least / graph.sizes, 1.0), 0.0)


def solve_hessians(
    graph: Graph, counts: Integers, U: Floats, C: Floats, G: Floats, tolerance: float
) -> tuple[Floats, np.ndarray]:
    """Return H⁻¹G for several members, and for each whether its system has converged.

    `counts` has a row for each mode, with each member's number of clusters. The graph has all
    those clusters in that order, and its weights are the curvatures. U, C and G have the blocks of
    one member after another.
    """
    sizes, parts = counts.prod(axis=0), np.repeat(np.arange(counts.size), counts.ravel())
    # Averaged over all directions, I − n nᵀ is 1 − 1/width. So a slice of one block has no term.
    shares = (1 - counts / sizes).ravel()[parts[graph.heads]]
    has_term = shares > 0
    heads, tails = graph.heads[has_term], graph.tails[has_term]
    edges = _Edges(heads, tails, graph.weights[has_term], graph.sizes**-0.5)
    averaged = dataclasses.replace(
        graph, heads=heads, tails=tails, weights=edges.curvatures * shares[has_term]
    )
    basis = haar_basis(averaged, parts)
    ridges = _RIDGE * averaged.degrees(averaged.weights) / graph.sizes
    plans = _plans(counts, parts[heads], parts[basis.kept])
    softest = _softest_edges(graph, edges)
    V, scratch = np.zeros_like(U), np.empty((5 + len(counts)) * sizes.max())

    def solve(plan: Integers, span: slice, R: Floats) -> bool:
        V[span] = 0
        tensors = U[span], C[span].copy(), R.copy(), V[span]
        limits = tolerance, _MOST_STEPS
        return bool(_conjugate_gradients(plan, edges, basis, ridges, *tensors, limits, scratch))

    def solve_without_free_blocks(plan: Integers, span: slice) -> bool:
        """Drop G where the optimum is not unique, which shows as a V that is far too large."""
        is_solved = solve(plan, span, G[span])
        if C[span].all():
            return is_solved
        by_mode = (softest[first : first + n] for first, n in plan[:, [_FIRST_NODE, _LENGTH]])
        forces = functools.reduce(np.add.outer, by_mode).ravel() * np.abs(V[span])
        is_free = (C[span] == 0) & (forces > _LARGEST_GAIN * np.abs(G[span]).max())
        return solve(plan, span, G[span] * ~is_free) if is_free.any() else is_solved

    spans = (slice(end - size, end) for end, size in zip(sizes.cumsum(), sizes, strict=True))
    return V, np.array(list(map(solve_without_free_blocks, plans, spans)))
