"""The problem that is left, for q = 2 and the squared loss, once each cluster's slices are equal.

Its data are the blocks' weighted means in standard units, each times the root of its block's size.
In those variables the norm is the plain one again, and an entry's weight is its block's mean one.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import Floats, Integers, Labels, cluster_sums, expand, unfold
from ..._core.graph import Graph
from ..._core.partition import block_sums
from ..._core.units import Units
from .problem import Problem


def root_sizes(graphs: Sequence[Graph]) -> Floats:
    return functools.reduce(np.multiply.outer, [np.sqrt(graph.sizes) for graph in graphs])


def contracted(problem: Problem, labels: Labels) -> Problem:
    roots, units = root_sizes(problem.graphs), problem.units
    entries, counts = units.standardise(problem.values) / roots, roots * roots
    if problem.entry_weights is not None:
        counts *= problem.entry_weights / units.weight
    if units.n_missing:
        is_missing = np.isnan(entries)
        entries[is_missing] = counts[is_missing] = 0
    graphs = tuple(
        graph.contract(groups) for graph, groups in zip(problem.graphs, labels, strict=True)
    )
    roots = root_sizes(graphs)
    totals = roots * roots if problem.is_plain else block_sums(counts, labels)
    means = block_sums(counts * entries, labels) / np.where(totals > 0, totals, 1)
    entries -= expand(means, labels)
    middle, spread = (units.middle - units.centre) / units.scale, units.spread / units.scale
    n_missing = int(np.sum(totals == 0))
    return Problem(
        np.where(totals > 0, means * roots, np.nan),
        Units(0.0, 1.0, *units.box, n_missing, units.is_wide, middle=middle, spread=spread),
        graphs,
        problem.norm,
        constant=problem.constant + float(np.sum(counts * entries * entries)) / 2,
        entry_weights=None if problem.is_plain else totals / roots**2,
    )


def averaged(
    tensor: Floats, problem: Problem, smaller: Problem, labels: Labels, but: int | None = None
) -> Floats:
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
    problem: Problem, smaller: Problem, labels: Labels, duals: Sequence[Floats | None]
) -> list[Floats | None]:
    """Return duals of `smaller` that pull on each block as `duals` do. They stay feasible."""
    result: list[Floats | None] = [None] * len(labels)
    for mode in smaller.clustered:
        Z = duals[mode]
        assert Z is not None
        merging = _merged_edges(problem.graphs[mode], smaller.graphs[mode], labels[mode])
        rows = merging @ unfold(Z, mode) / problem.units.dual_scale
        Z = np.moveaxis(rows.reshape(-1, *np.delete(problem.shape, mode)), 0, mode)
        result[mode] = averaged(Z, problem, smaller, labels, but=mode)
    return result
