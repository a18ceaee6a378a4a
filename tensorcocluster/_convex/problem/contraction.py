"""The problem that is left, for q = 2 and the squared loss, once each cluster's slices are equal.

Its data are the blocks' weighted means in standard units, each times the root of its block's size.
In those variables the norm is the plain one again, and an entry's weight is its block's mean one.
"""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import Array, Integers, Labels, along, beside, expand, namespace
from ..._core.graph import Graph
from ..._core.partition import block_sums
from ..._core.sparse_product import cluster_sums, sparse_mode_product
from ..._core.units import Units
from .problem import Problem

_HOST = np.empty(0)


def root_sizes(graphs: Sequence[Graph], like: Array = _HOST) -> Array:
    """Return the root of each block's size, in the library and on the device of `like`."""
    roots = (along(beside(like, np.sqrt(g.sizes)), j, len(graphs)) for j, g in enumerate(graphs))
    return functools.reduce(operator.mul, roots)


def contracted(problem: Problem, labels: Labels) -> Problem:
    values, units, xp = problem.values, problem.units, namespace(problem.values)
    roots = root_sizes(problem.graphs, values)
    entries, counts = units.standardise(values) / roots, roots * roots
    if problem.entry_weights is not None:
        counts *= problem.entry_weights / units.weight
    if units.n_missing:
        is_missing = xp.isnan(entries)
        entries, counts = xp.where(is_missing, 0.0, entries), xp.where(is_missing, 0.0, counts)
    graphs = tuple(
        graph.contract(groups) for graph, groups in zip(problem.graphs, labels, strict=True)
    )
    roots = root_sizes(graphs, values)
    totals = roots * roots if problem.is_plain else block_sums(counts, labels)
    means = block_sums(counts * entries, labels) / xp.where(totals > 0, totals, 1.0)
    entries -= expand(means, labels)
    middle, spread = (units.middle - units.centre) / units.scale, units.spread / units.scale
    n_missing = int(xp.sum(totals == 0))
    return Problem(
        xp.where(totals > 0, means * roots, math.nan),
        Units(0.0, 1.0, *units.box, n_missing, units.is_wide, middle=middle, spread=spread),
        graphs,
        problem.norm,
        constant=problem.constant + float(xp.sum(counts * entries * entries)) / 2,
        entry_weights=None if problem.is_plain else totals / roots**2,
    )


def averaged(
    tensor: Array, problem: Problem, smaller: Problem, labels: Labels, but: int | None = None
) -> Array:
    """Return a tensor of `problem` in the variables of `smaller`, along all modes `but` one."""
    for mode, (graph, merged) in enumerate(zip(problem.graphs, smaller.graphs, strict=True)):
        if mode != but and merged.n < graph.n:
            shares = graph.sizes / merged.sizes[labels[mode]]
            tensor = cluster_sums(tensor, labels[mode], mode, np.sqrt(shares))
    return tensor


def _merged_edges(graph: Graph, smaller: Graph, labels: Integers) -> sp.csr_array:
    """Return the matrix that adds each edge's dual to that of the edge which it has become."""
    heads, tails = labels[graph.heads], labels[graph.tails]
    kept = np.flatnonzero(heads != tails)
    heads, tails = heads[kept], tails[kept]
    keys = np.minimum(heads, tails) * smaller.n + np.maximum(heads, tails)
    merged = np.searchsorted(smaller.heads * smaller.n + smaller.tails, keys)
    signs = np.where(heads < tails, 1.0, -1.0)
    return sp.csr_array((signs, (merged, kept)), shape=(smaller.n_edges, graph.n_edges))


def contracted_duals(
    problem: Problem, smaller: Problem, labels: Labels, duals: Sequence[Array | None]
) -> list[Array | None]:
    """Return duals of `smaller` that pull on each block as `duals` do. They stay feasible."""
    result: list[Array | None] = [None] * len(labels)
    for mode in smaller.clustered:
        Z = duals[mode]
        assert Z is not None
        merging = _merged_edges(problem.graphs[mode], smaller.graphs[mode], labels[mode])
        Z = sparse_mode_product(Z, merging, mode) / problem.units.dual_scale
        result[mode] = averaged(Z, problem, smaller, labels, but=mode)
    return result
