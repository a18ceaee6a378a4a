"""The default weights of the R package clustRviz, for comparing with published results."""

import bisect

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ..._core.arrays import Floats
from ..._core.graph import Graph
from ..._core.memory import require_memory


def _squared_distances(rows: Floats) -> Floats:
    """Return them in condensed form. With missing entries, scale up those that a pair shares."""
    if not np.isnan(rows).any():
        return pdist(rows, "sqeuclidean")
    from sklearn.metrics.pairwise import nan_euclidean_distances

    squares = squareform(
        nan_euclidean_distances(rows - np.nanmean(rows), squared=True), checks=False
    )
    return np.where(np.isnan(squares), np.nanmax(squares, initial=0.0), squares)


def clustrviz_graph(rows: Floats, n_neighbors: int | None) -> Graph:
    n = len(rows)
    require_memory(
        48 * n**2,
        f"method='clustrviz' compares all pairs of {n:,} slices, so it",
        "Use method='auto'.",
    )
    if n == 1:
        return Graph.edgeless(1)
    pairs = _squared_distances(rows)
    rates = 10.0 ** np.arange(-10, 11)
    rate = rates[np.argmax([np.exp(-rate * pairs).var() for rate in rates])]
    squares = squareform(pairs)
    np.fill_diagonal(squares, np.inf)
    ranked = np.sort(squares, axis=1)

    def within(k: int) -> Graph:
        is_near = squares <= ranked[:, k - 1 : k]
        heads, tails = np.nonzero(np.triu(is_near | is_near.T, 1))
        return Graph(n, heads, tails, squares[heads, tails])

    if n_neighbors is None:
        n_neighbors = 1 + bisect.bisect(
            range(1, n), False, key=lambda k: not within(k).components().any()
        )
    linked = within(min(n_neighbors, n - 1))
    # The recipe lets a weight underflow, which would cut the graph.
    weights = np.maximum(np.exp(-rate * (linked.weights - linked.weights.min())), 1e-300)
    return Graph(n, linked.heads, linked.tails, weights / weights.sum() / np.sqrt(n))
