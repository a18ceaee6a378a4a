"""Proofs that clusters of a mode stay fused from some λ on, for q = 2 and the plain loss.

Take any feasible duals of the problem with those clusters contracted, and share each among the
edges that it stands for, by their weights. To give the same bound G on the whole problem, the edges
within a cluster must carry flows that spread two things evenly over it: the data, and the pull of
each neighbouring cluster.

If the data load an edge with a times its weight, and the strongest possible pulls with λ b times,
its dual is within its ball for all λ ≥ a / (1 − b). From there on the two problems have the same
optimum, and a gap of the small one is a gap of the whole.
"""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, is_on_host, namespace, to_host, unfold
from ..._core.graph import Graph
from ..._core.partition import n_groups, renumber
from ..problem import Problem
from .currents import LONGEST_DENSE_MODE, Currents

# A long mode's currents are found a column at a time, which pays only for this many columns.
_MOST_COLUMNS_IF_LONG = 16


class Proof(NamedTuple):
    labels: Integers
    lam: float
    """The clusters are fused at the optimum for this λ and all above."""


def _pulls(graph: Graph, labels: Integers, most: int) -> Floats | None:
    """Return each node's weight of edges to each cluster next to its own, a column for each.

    Every cluster numbers its own neighbours. Returns None if one has more than `most`.
    """
    nodes, others = np.append(graph.heads, graph.tails), np.append(graph.tails, graph.heads)
    own, other, count = labels[nodes], labels[others], n_groups(labels)
    leaves = (own != other) & (np.bincount(labels)[own] > 1)
    pairs, pair = np.unique(own[leaves] * count + other[leaves], return_inverse=True)
    columns = np.arange(len(pairs)) - np.searchsorted(pairs, pairs // count * count)
    if (width := int(columns.max(initial=-1)) + 1) > most:
        return None
    places, weights = nodes[leaves] * width + columns[pair], np.tile(graph.weights, 2)[leaves]
    return np.bincount(places, weights, graph.n * width).astype(np.float64).reshape(graph.n, width)


def _rows_on_host(problem: Problem, mode: int) -> Floats:
    """Return a mode's slices in standard units, or rows with the same lengths and angles.

    The proof needs only those. So a device first turns wide slices into n entries each.
    """
    rows = unfold(problem.units.standardise(problem.values), mode)
    if not is_on_host(rows) and rows.shape[1] > rows.shape[0]:
        rows = namespace(rows).linalg.qr(rows.T)[1].T
    return to_host(rows)


def _thresholds(problem: Problem, mode: int, labels: Integers, is_rough: bool = False) -> Floats:
    """Return the λ from which each cluster stays fused if all others do. It may be ∞ or NaN."""
    # Squares of the potentials would underflow if the weights were huge.
    strongest = problem.graphs[mode].weights.max()
    graph = problem.graphs[mode].reweighted(1 / strongest)
    is_long = graph.n > LONGEST_DENSE_MODE
    room = _MOST_COLUMNS_IF_LONG - problem.size // graph.n if is_long else graph.n
    if (pulls := _pulls(graph, labels, room)) is None:
        return np.where(np.bincount(labels) > 1, np.inf, 0.0)
    currents = Currents(graph, labels, is_rough)
    clusters, thresholds = labels[currents.edges.heads], np.zeros(n_groups(labels))
    spare = 1 - currents.loads(pulls, 1)
    thresholds[clusters[~(spare > 0)]] = np.inf
    if not thresholds.any():
        loads = currents.loads(_rows_on_host(problem, mode) * np.sqrt(graph.sizes)[:, None], 2)
        np.maximum.at(thresholds, clusters, loads / spare / strongest * problem.units.dual_scale)
    return thresholds


def prove_lasting(
    problem: Problem, mode: int, labels: Integers, latest: float, most: float
) -> Proof | None:
    """Prove that some of a mode's clusters stay fused, from some λ below `latest` on.

    The others are broken into their nodes. Returns None if that leaves over `most` clusters.
    """
    graph = problem.graphs[mode]
    labels = graph.components(labels[graph.heads] == labels[graph.tails])
    while n_groups(labels) <= most:
        with np.errstate(all="ignore"):
            # In a long mode most tries fail, and an estimate shows that far sooner.
            is_long = graph.n > LONGEST_DENSE_MODE
            thresholds = _thresholds(problem, mode, labels, is_rough=is_long)
            if is_long and (thresholds < latest).all():
                thresholds = _thresholds(problem, mode, labels)
        if (is_proved := thresholds < latest).all():
            return Proof(labels, float(thresholds.max()))
        labels = renumber(np.where(is_proved[labels], labels, graph.n + np.arange(graph.n)))
    return None
