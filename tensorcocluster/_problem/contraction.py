"""The problem that is left, for q = 2, once the slices of each cluster must be equal.

Its data are the blocks' observed means in standard units, each times the root of its block's size.
In those variables the norm is the plain one again, and the loss weighs an entry by the share of
its block that is observed.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Floats, Labels, expand
from .graph import Graph
from .partition import block_sums
from .problem import Problem
from .units import Units


def root_sizes(graphs: Sequence[Graph]) -> Floats:
    return functools.reduce(np.multiply.outer, [np.sqrt(graph.sizes) for graph in graphs])


def contracted(problem: Problem, labels: Labels) -> Problem:
    roots, units = root_sizes(problem.graphs), problem.units
    entries, counts = units.standardise(problem.values) / roots, roots * roots
    is_complete = problem.shares is None and not units.n_missing
    if not is_complete:
        counts *= ~np.isnan(entries) if problem.shares is None else problem.shares
        entries[counts == 0] = 0
    graphs = tuple(graph.contract(own) for graph, own in zip(problem.graphs, labels, strict=True))
    roots = root_sizes(graphs)
    totals = roots * roots if is_complete else block_sums(counts, labels)
    means = block_sums(counts * entries, labels) / np.maximum(totals, 0.5)
    entries -= expand(means, labels)
    constant = problem.constant + float(np.sum(counts * entries * entries)) / 2
    values = np.where(totals > 0, means * roots, np.nan)
    # The kernels read complete data within their range. An empty block lies within that of X.
    box = (float(values.min()), float(values.max())) if is_complete else units.box
    units = Units(0.0, 1.0, *box, int(np.sum(totals == 0)), units.is_wide)
    return Problem(
        values, units, graphs, problem.norm, constant, None if is_complete else totals / roots**2
    )


def shared_loss(problem: Problem, labels: Labels, means: Floats) -> float:
    """Return the loss of a problem with `shares` at some block means."""
    errors = problem.values - expand(means, labels) * root_sizes(problem.graphs)
    return float(np.nansum(problem.shares * errors * errors)) / 2


def shared_terms(problem: Problem) -> Callable[[Floats, slice], tuple[float, float]]:
    """Return the two terms of G on a flat run of entries, for a problem with `shares`."""
    assert problem.shares is not None
    values, shares, roots = (
        T.ravel() for T in (problem.values, problem.shares, root_sizes(problem.graphs))
    )
    lowest, highest = problem.units.box

    def terms(P: Floats, run: slice) -> tuple[float, float]:
        is_seen = shares[run] > 0
        seen, unseen = P[is_seen], P[~is_seen] * roots[run][~is_seen]
        observed = np.sum(seen * (values[run][is_seen] - seen / (2 * shares[run][is_seen])))
        return float(observed), float(np.sum(np.minimum(lowest * unseen, highest * unseen)))

    return terms
