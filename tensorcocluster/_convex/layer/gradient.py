"""The gradients of ⟨G, U⟩ at the optimum U, by implicit differentiation on its blocks.

Near most inputs the blocks do not change, and U minimises a smooth function of their values. Let H
be its Hessian, and V solve HV = G within the tensors that are constant on each block. Then V is the
gradient of the observed entries of X, and −⟨n_e, (AV)_e⟩ that of the radius r_e, where n_e is the
gradient of the norm at (AU)_e.

For q = 2 the blocks are those of the checkerbox. For q = 1 they are the connected sets of equal
entries, called pieces, and H is diagonal with each one's number of observed entries.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.compiled import kernel
from ..._core.graph import Graph
from ..operators.backend import unfold
from ..problem import LARGEST_RADIUS
from .hessian import solve_hessians
from .members import Members

# The residual of HV = G is to be the root of `tol`, as the error of U is, but within these limits.
_FINEST_RESIDUAL, _COARSEST_RESIDUAL = 1e-8, 1e-2


class Gradients(NamedTuple):
    """Each has a row for each member."""

    of_X: Floats
    of_radii: list[Floats]
    is_solved: np.ndarray


@kernel
def _edge_products(
    heads: Integers, tails: Integers, U: Floats, V: Floats, by_sign: bool, products: Floats
) -> None:
    """Write ⟨(AU)_e, (AV)_e⟩ for two unfoldings, with only the signs of AU if `by_sign`."""
    for edge in range(len(heads)):
        u_head, u_tail = U[heads[edge]], U[tails[edge]]
        v_head, v_tail = V[heads[edge]], V[tails[edge]]
        product = 0.0
        for c in range(len(u_head)):
            d = u_head[c] - u_tail[c]
            d = (1.0 if d > 0 else -1.0 if d < 0 else 0.0) if by_sign else d
            product += d * (v_head[c] - v_tail[c])
        products[edge] = product


def _unfoldings(members: Members, T: Floats) -> list[Floats]:
    stacked = T.reshape(-1, *members.shape[1:])
    return [
        np.ascontiguousarray(unfold(stacked, j, len(members)))
        if graph.n_edges
        else np.empty((0, 0))
        for j, graph in enumerate(members.graphs)
    ]


def _products(members: Members, U: list[Floats], V: list[Floats]) -> list[Floats]:
    """Return `_edge_products` for each mode, with a row for each member."""
    products: list[Floats] = [np.empty(radii.shape) for radii in members.radii]
    for graph, *rows, out in zip(members.stacked_graphs, U, V, products, strict=True):
        _edge_products(graph.heads, graph.tails, *rows, members.norm.q == 1, out.ravel())
    return products


def _at_unit_size(T: Floats) -> tuple[Floats, Floats]:
    """Return each member over a power of two near its largest entry, and those powers."""
    axes = tuple(range(1, T.ndim))
    peaks = np.maximum(T.max(axes, keepdims=True), -T.min(axes, keepdims=True), dtype=np.float64)
    scales = np.where(np.isfinite(peaks), np.ldexp(1.0, np.frexp(peaks)[1].clip(-999, 999)), np.nan)
    return T / scales, scales


def _block_numbers(members: Members, labels: Integers) -> tuple[Integers, Integers]:
    """Return the counts of clusters by mode and member, and the block of each entry.

    `labels` is for the nodes of all modes' stacked graphs, and numbers their clusters in turn.
    """
    count, order = len(members), len(members.shape)
    by_mode = np.split(labels, count * np.cumsum(members.shape[:-1], dtype=np.int64))
    counts, blocks = np.empty((order, count), np.int64), np.zeros((count, 1), np.int64)
    for j, own in enumerate(each.reshape(count, -1) for each in by_mode):
        own = own - own[:, :1]
        counts[j] = own.max(axis=1) + 1
        blocks = ((blocks * counts[j, :, None])[:, :, None] + own[:, None]).reshape(count, -1)
    sizes = counts.prod(axis=0)
    blocks += (sizes.cumsum() - sizes)[:, None]
    return counts, blocks.ravel()


def _on_clusters(
    members: Members, U: Floats, radii: Floats, lengths: Floats, G: Floats, tol: float
) -> tuple[Floats, np.ndarray]:
    """Return V for q = 2, and whether each member's system has converged.

    `radii` and the `lengths` of AU are for all modes' edges, and in the units of U.
    """
    graphs = members.stacked_graphs
    firsts = np.cumsum([0, *(graph.n for graph in graphs)])
    heads = np.concatenate([g.heads + first for g, first in zip(graphs, firsts, strict=False)])
    tails = np.concatenate([g.tails + first for g, first in zip(graphs, firsts, strict=False)])
    labels = Graph(firsts[-1], heads, tails, radii).components((lengths == 0) & (radii > 0))
    curvatures = np.divide(radii, lengths, out=np.zeros_like(radii), where=lengths > 0)
    masses = np.bincount(labels).astype(np.float64)
    graph = Graph.from_pairs(len(masses), labels[heads], labels[tails], curvatures, masses)
    counts, blocks = _block_numbers(members, labels)
    sizes, is_missing = np.bincount(blocks), np.isnan(members.values).ravel()
    roots, means, observed = np.sqrt(sizes), np.empty(len(sizes)), np.ones(len(sizes))
    means[blocks] = U.ravel()
    if is_missing.any():
        observed -= np.bincount(blocks[is_missing], minlength=len(sizes)) / sizes
    tolerance = min(max(math.sqrt(tol), _FINEST_RESIDUAL), _COARSEST_RESIDUAL)
    sums = np.bincount(blocks, G.ravel())
    V, is_solved = solve_hessians(graph, counts, means * roots, observed, sums / roots, tolerance)
    return (V / roots)[blocks].reshape(U.shape), is_solved


def _on_pieces(members: Members, pieces: Integers, G: Floats) -> Floats:
    """Return V for q = 1. It is zero on a piece with no observed entry, which nothing holds."""
    firsts = pieces[0].size * np.arange(len(members))
    numbers = (pieces.reshape(len(members), -1) + firsts[:, None]).ravel()
    sums, counts = (np.bincount(numbers, each.ravel()) for each in (G, ~np.isnan(members.values)))
    return np.where(counts > 0, sums / counts, 0.0)[numbers].reshape(G.shape)


def gradients(
    members: Members, tol: float, G: Floats, U: Floats, pieces: Integers | None = None
) -> Gradients:
    """Return the gradients, or NaN for a member whose G is not finite. All arrays are NumPy's.

    `pieces` is given for q = 1 alone.
    """
    with np.errstate(all="ignore"):
        (U, scales), (G, G_scales) = _at_unit_size(U), _at_unit_size(G)
        rows, is_solved = _unfoldings(members, U), np.ones(len(members), dtype=bool)
        if pieces is None:
            lengths = [np.sqrt(squares) for squares in _products(members, rows, rows)]
            radii = np.concatenate([r / scales.reshape(-1, 1) for r in members.radii], axis=None)
            radii, flat = radii.clip(max=LARGEST_RADIUS), np.concatenate(lengths, axis=None)
            V, is_solved = _on_clusters(members, U, radii, flat, G, tol)
        else:
            V = _on_pieces(members, pieces, G)
        V *= G_scales
        of_radii = [-each for each in _products(members, rows, _unfoldings(members, V))]
        if pieces is None:
            of_radii = [np.where(d > 0, p / d, 0.0) for p, d in zip(of_radii, lengths, strict=True)]
    V[np.isnan(members.values)] = 0.0
    return Gradients(V, of_radii, is_solved)
