"""The problem that is left, for q = 2 and the squared loss, once each cluster's slices are equal.

Its data are the blocks' weighted means in standard units, each times the root of its block's size.
In those variables the norm is the plain one again, and an entry's weight is its block's mean one.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Floats, Labels, expand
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
