"""Certify: weights and a λ for which the chosen clusters are the optimum, and its duality gap.

Let U be the block means, and R = X − U, with zero where X is missing. R is a sum of one part a
mode, each of which sums to zero over every cluster of its mode. Along a spanning tree of a
cluster c, that part is the divergence of one flow, and no edge carries more of it than
‖R_c‖ √|c| / 2. Those flows are a Z with AᵀZ = R, which is feasible once every λ w_e within a
cluster is that large, and has G(Z) = ½‖R‖². So the gap is the penalty on the edges between
clusters, and the rounding of U.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from ..._convex.problem import relative_gap, rounding_allowance
from ..._convex.problem.norms import Norm, make_norm, row_norms
from ..._convex.solve.solution import HISTORY, Solution
from ..._convex.weights.default import balancing_factor
from ..._core.arrays import (
    Array,
    Integers,
    Labels,
    along,
    beside,
    library,
    other_modes,
    take,
    to_host,
    unfold,
)
from ..._core.clustering.grow import Hierarchy
from ..._core.distinct import on_slices
from ..._core.graph import Graph
from ..._core.partition import equal_slices, first_members, n_groups
from ..._input.data import Data
from .blocks import BlockMeans

# Each slice keeps this many of its edges, since every edge slows a path on the whole tensor.
_STRONGEST = 3
# A shortcut's share of a typical weight.
_SHORTCUT = 0.02
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
# Edges between clusters cost at most this share of the tolerance.
_TOLERANCE_SHARE = 0.1
# They keep at most this share of their weight.
_ATTENUATION = 1e-4
_LARGEST_LAM = 1e290


def _thinned(graph: Graph) -> Graph:
    """Keep each node's strongest edges, and a spanning tree."""
    ends = np.concatenate([graph.heads, graph.tails])
    order = np.lexsort((-np.tile(graph.weights, 2), ends))
    is_strong = np.arange(len(order)) - np.searchsorted(ends[order], ends[order]) < _STRONGEST
    # Up to 1.17.0, SciPy's spanning tree takes only 32-bit indices.
    places = graph.heads.astype(np.int32), graph.tails.astype(np.int32)
    tree = minimum_spanning_tree(sp.csr_array((1 / graph.weights, places), (graph.n,) * 2)).tocoo()
    keys = graph.heads * graph.n + graph.tails
    kept = np.isin(
        keys, np.minimum(tree.row, tree.col) * np.int64(graph.n) + np.maximum(tree.row, tree.col)
    )
    kept[order[is_strong] % max(graph.n_edges, 1)] = True
    return Graph(graph.n, graph.heads[kept], graph.tails[kept], graph.weights[kept])


def _shortcuts(labels: Integers) -> tuple[Integers, Integers]:
    """Return edges between distant points of a cluster, which speed up a solve on a long one."""
    scattered = np.arange(len(labels)) ** 2 * _GOLDEN_RATIO % 1
    return np.argsort(labels, kind="stable"), np.lexsort((scattered, labels))


def _firm_edges(
    own: Hierarchy | Graph, labels: Integers, width: float
) -> tuple[Graph, float, float]:
    """Return a graph on the slices, its typical weight, and the factor that balances it."""
    if isinstance(own, Graph):
        return own, 1.0, balancing_factor(own, width)
    graph = _thinned(own.graph)
    typical = float(np.median(graph.weights)) if graph.n_edges else 1.0
    graph = graph.reweighted(np.maximum(typical / 2 / graph.weights, 1))
    factor = balancing_factor(graph, width)
    if not graph.follows_order:
        graph = graph.with_edges(*_shortcuts(labels[own.originals]), _SHORTCUT * typical)
    return on_slices(graph, own.point_of_slice, own.originals), typical, factor


def _connected_within(own: Hierarchy | Graph, labels: Integers, width: float) -> Graph:
    """Return a graph in which firm edges of its own connect each cluster. A connectivity serves."""
    graph, typical, factor = _firm_edges(own, labels, width)
    pieces = graph.components(labels[graph.heads] == labels[graph.tails])
    members = first_members(pieces)[np.argsort(-np.bincount(pieces), kind="stable")]
    hubs = members[first_members(labels[members])]
    return graph.with_edges(members, hubs[labels[members]], typical).reweighted(factor)


def _penalty(means: Array, labels: Labels, mode: int, graph: Graph, norm: Norm) -> float:
    """Return Σ w_e ‖(AU)_e‖ over one mode's edges, for block means in standard units."""
    between = graph.contract(labels[mode])
    if not between.n_edges:
        return 0.0
    differences = take(means, between.heads, mode) - take(means, between.tails, mode)
    for other in other_modes(mode, len(labels)):
        differences = differences * along(
            np.bincount(labels[other]) ** (1 / norm.q), other, len(labels)
        )
    return float(between.weights @ to_host(row_norms(unfold(differences, mode), norm.q)))


def _holding_lam(blocks: BlockMeans, labels: Labels, graphs: Sequence[Graph], norm: Norm) -> float:
    """Return a λ, in standard units, at which the edges within clusters can carry all of R."""
    lam, size = 1.0, math.prod(map(len, labels))
    for own, graph, residuals in zip(labels, graphs, blocks.residuals, strict=True):
        flows = np.sqrt(residuals * np.bincount(own)) / 2
        flows *= (size / graph.n) ** max(1 / norm.dual - 1 / 2, 0)
        within = own[graph.heads] == own[graph.tails]
        lam = max(lam, np.max(flows[own[graph.heads[within]]] / graph.weights[within], initial=0))
    return 2 * lam  # at the bound itself, a cluster of two would be on the point of parting


def _solution_at(
    data: Data, labels: Labels, means: Array, lam: float, objective: float, gap: float, tol: float
) -> Solution:
    """Return the Solution with these labels. Its gap is NaN if no λ gives them."""
    if library(means) != library(data.like):
        means = beside(data.like, means)
    return Solution(
        labels=labels, block_means=means, lam=lam, objective=objective, gap=gap,
        converged=gap <= tol, exact=not math.isnan(gap), n_iter=0, duals=None,
        history=np.array([(0, 0.0, objective, gap)], dtype=HISTORY), _names=data.names,
    )  # fmt: skip


class Certificate(NamedTuple):
    graphs: list[Graph]
    solution: Solution
    attenuation: float
    """The factor on the weights between clusters."""


def certify(
    data: Data,
    labels: Labels,
    hierarchies: Mapping[int, Hierarchy | Graph],
    q: float,
    tol: float,
    attenuation: float | None = None,
) -> Certificate:
    blocks, norm, size = BlockMeans.of(data, labels), make_norm(q), math.prod(map(len, labels))
    graphs = [Graph.unclustered(len(own)) for own in labels]
    for mode, hierarchy in hierarchies.items():
        graphs[mode] = _connected_within(hierarchy, labels[mode], size / len(labels[mode]))
    lam = _holding_lam(blocks, labels, graphs, norm)
    standard = data.units.about_the_bulk().standardise(blocks.means)
    penalty = lam * sum(_penalty(standard, labels, j, graphs[j], norm) for j in hierarchies)
    allowed = _TOLERANCE_SHARE * (min(tol, 1e-6) * blocks.loss + rounding_allowance(size))
    if attenuation is None:
        attenuation = min(_ATTENUATION, allowed / penalty) if penalty else _ATTENUATION
    # If λ would overflow, cap it and scale up the weights instead.
    callers_lam = min(lam * data.units.scale, _LARGEST_LAM)
    graphs = [
        graph.reweighted(
            np.where(own[graph.heads] == own[graph.tails], 1.0, attenuation)
            * (lam / (callers_lam / data.units.scale))
        )
        for graph, own in zip(graphs, labels, strict=True)
    ]
    objective = blocks.loss + blocks.rounding / 2 + attenuation * penalty
    gap = relative_gap(objective, blocks.loss, size)
    # Slices with equal centroids share a label in every solution.
    if any(n_groups(equal_slices(blocks.means, j)) < n_groups(labels[j]) for j in hierarchies):
        objective = gap = math.nan
    objective *= data.units.scale * data.units.scale
    solution = _solution_at(data, labels, blocks.means, callers_lam, objective, gap, tol)
    return Certificate(graphs, solution, attenuation)
