"""How well each cluster comes back when the fit is repeated on other slices (Hennig, 2007)."""

import dataclasses
import math
import warnings

import numpy as np

from ..._convex.options import Options
from ..._convex.solve.progress import one_stage
from ..._core.arrays import Floats, Integers, Labels, computable, take
from ..._core.clustering.counts import exactly, up_to
from ..._core.graph import Graph
from ..._core.partition import n_groups
from ..._core.regions import among, owners
from ..._core.units import Units
from ..._input.covariates import of_slices
from ..._input.data import Data
from ..pipeline import find_labels
from ..request import Request
from ..selection import select

REFITS = 5
_FOLDS_LEFT_OUT = 2


def _best_jaccard(labels: Integers, others: Integers, count: int) -> Floats:
    """Return each of `count` clusters' Jaccard index with its best match in `others`, or 0."""
    keys, shared = np.unique_counts(labels * n_groups(others) + others)
    cluster, match = np.divmod(keys, n_groups(others))
    unions = np.bincount(labels)[cluster] + np.bincount(others)[match] - shared
    best = np.zeros(count)
    np.maximum.at(best, cluster, shared / unions)
    return best


def _weights_among(graph: Graph, kept: Integers) -> Graph:
    """Return a graph on the `kept` slices in which a slice is pulled as hard as before.

    The edges of a slice that is left out pass to its nearest kept one, so no cluster comes apart.
    """
    merged = graph.contract(owners(graph, kept))
    factor = graph.weights.sum() / graph.n * len(kept) / (merged.weights.sum() or 1.0)
    return Graph(len(kept), merged.heads, merged.tails, factor * merged.weights)


def _request_for(request: Request, mode: int, kept: Integers, n: int) -> Request:
    """Return the same request for only the `kept` of a mode's n slices."""
    task, counts = request.task, list(request.task.counts)
    if wish := counts[mode]:
        counts[mode] = up_to(wish, len(kept)) or exactly(len(kept))
    task = task._replace(
        counts=counts,
        connectivity={j: among(g, kept) if j == mode else g for j, g in task.connectivity.items()},
        least_sizes={
            j: m * len(kept) // n if j == mode else m for j, m in task.least_sizes.items()
        },
        is_strict=False,
    )
    graphs = request.graphs and [
        _weights_among(graph, kept) if j == mode else graph
        for j, graph in enumerate(request.graphs)
    ]
    return dataclasses.replace(request, task=task, graphs=graphs)


def _refitted(data: Data, request: Request, options: Options) -> Labels:
    if not request.is_convex:
        return find_labels(data, request.task, options.n_threads).labels
    # Its warnings would be of counts and clusters that the caller never sees.
    with warnings.catch_warnings(action="ignore"):
        return select(data, request, options).solution.labels


def stabilities(
    data: Data, mode: int, labels: Integers, request: Request, options: Options
) -> Floats:
    """Return each cluster's mean Jaccard index with its best match in refits by `request`.

    A bootstrap would repeat slices, and the repeats would be tight clusters of their own. So each
    refit has three fifths of the slices, about as many as a bootstrap has distinct ones, and every
    slice is in equally many refits. The folds have a fixed seed, so that no verdict varies.
    """
    folds, count = np.zeros(len(labels), np.int64), n_groups(labels)
    draws = np.random.default_rng(0).random(len(labels))
    folds[np.lexsort((draws, labels))] = np.arange(len(labels)) % REFITS
    sums, refits = np.zeros(count), np.zeros(count)
    for refit in range(REFITS):
        with one_stage(f"refitting mode {mode}"):
            kept = np.flatnonzero((folds - refit) % REFITS >= _FOLDS_LEFT_OUT)
            if not len(kept):
                continue
            values = take(computable(data.values), kept, mode)
            covariates = of_slices(data.covariates, mode, kept)
            part = dataclasses.replace(
                data, values=values, units=Units.of(values), covariates=covariates
            )
            if part.units.n_missing < math.prod(part.shape):
                found = _refitted(part, _request_for(request, mode, kept, len(labels)), options)
                sums += _best_jaccard(labels[kept], found[mode], count)
                refits += np.bincount(labels[kept], minlength=count) > 0
    return sums / np.maximum(refits, 1)
