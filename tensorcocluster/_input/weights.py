"""Read the caller's weight and connectivity matrices as graphs."""

from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Floats, Integers
from .._core.compiled import kernel
from .._core.graph import Graph
from .graph_matrix import aligned_matrix, unwrap_matrix
from .names import Names

# The relative tolerance by bytes an entry. Computed weights are symmetric only up to rounding.
_SYMMETRY_TOLERANCE = {4: 1e-5, 8: 1e-9}


def _entries(matrix: Any) -> tuple[Integers, Integers, Any]:
    """Return the row starts, columns and values of a matrix, sorted, with no repeat or zero."""
    if not sp.issparse(matrix):
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
        return starts, np.ascontiguousarray(columns), matrix[rows, columns]
    matrix = matrix.tocsr()
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.tocsc().tocsr()  # a sorted copy, and quicker than sorting each row
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@kernel
def _upper_triangle(
    entries: tuple[Integers, Integers, Floats],
    tolerance: float,
    scratch: tuple[Integers, Integers],
    edges: tuple[Integers, Integers, Floats],
) -> int:
    """Write the entries above the diagonal to `edges`, and return their number.

    Return −1 if the matrix is not symmetric. The mirror of entry (i, j) is (j, i). `scratch` holds
    each row's first unmatched entry, initially its start, and room for each edge's mirror's index.
    """
    (starts, columns, values), (heads, tails, weights) = entries, edges
    unmatched, mirrors = scratch
    count = 0
    for row in range(len(starts) - 1):
        if unmatched[row] > starts[row + 1]:
            return -1
        for at in range(unmatched[row], starts[row + 1]):
            column = columns[at]
            if column == row:
                continue
            if column < row or count == len(heads):
                return -1
            heads[count], tails[count], weights[count] = row, column, values[at]
            mirrors[count] = unmatched[column]
            unmatched[column] += 1
            count += 1
    # The mirrors are scattered in memory. In a loop of their own, many are fetched at once.
    for edge in range(count):
        mirror, weight = mirrors[edge], weights[edge]
        if columns[mirror] != heads[edge] or abs(values[mirror] - weight) > tolerance * weight:
            return -1
    return count


def _check_form(matrix: Any, mode: int, shape: tuple[int, ...], subject: str) -> None:
    n = shape[mode]
    if matrix.shape != (n, n):
        fits = [other for other, length in enumerate(shape) if matrix.shape == (length, length)]
        hint = f" It would fit mode {fits[0]}: check the order of the list." if fits else ""
        raise ValueError(
            f"{subject} has the shape {matrix.shape}, but mode {mode} of X has {n} slices, so it "
            f"must be {(n, n)}.{hint}"
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{subject} must hold real numbers, not {matrix.dtype}.")


def _read_entries(
    graph: Any, mode: int, names: Names, shape: tuple[int, ...], subject: str
) -> tuple[Any, Any, Any]:
    """Return the `_entries` of a checked matrix, in the order of X's slices."""
    matrix = aligned_matrix(graph, names.indexes[mode], subject)
    _check_form(matrix, mode, shape, subject)
    starts, columns, values = _entries(matrix)
    if not np.isfinite(values).all():
        raise ValueError(f"{subject} has NaN or infinite entries. Use finite weights.")
    if (values < 0).any():
        raise ValueError(f"{subject} has negative entries. Weights must be non-negative.")
    return starts, columns, values


def _read_graph(
    matrix: Any, mode: int, names: Names, shape: tuple[int, ...], subject: str
) -> Graph:
    """Return the graph of a symmetric matrix of weights. Its diagonal is ignored."""
    starts, columns, values = _read_entries(matrix, mode, names, shape, subject)
    tolerance = _SYMMETRY_TOLERANCE[4 if values.dtype.itemsize <= 4 else 8]
    entries = starts, columns, np.require(values, np.float64, ["C", "W"])
    most = len(values) // 2
    heads, tails, weights = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    scratch = starts.copy(), np.empty(most, np.int64)
    count = _upper_triangle(entries, tolerance, scratch, (heads, tails, weights))
    if count < 0:
        raise ValueError(
            f"{subject} is not symmetric. Pass (W + W.T) / 2, or W + W.T for a triangle."
        )
    return Graph(shape[mode], heads[:count], tails[:count], weights[:count])


def read_single_graph(weights: Any) -> Graph:
    """Return the graph of one mode's weights, where there is no X to compare them with."""
    if weights is None:
        raise TypeError("weights is None, which has no edges. Skip a mode that is not clustered.")
    matrix, names = unwrap_matrix(weights, "weights")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"weights has the shape {matrix.shape}. Pass the square matrix of one mode, such as "
            "fusion_weights(X)[0]."
        )
    return _read_graph(weights, 0, names, matrix.shape, "weights")


def read_weights(weights: Any, names: Names, shape: tuple[int, ...]) -> list[Graph]:
    """Return a graph for each mode. A mode whose weights are None is not clustered."""
    return [
        Graph.unclustered(shape[mode])
        if matrix is None
        else _read_graph(matrix, mode, names, shape, f"weights[{mode}]")
        for mode, matrix in enumerate(names.by_mode(weights, "weights"))
    ]


def read_connectivity(
    connectivity: Any, names: Names, shape: tuple[int, ...], modes: Collection[int]
) -> dict[int, Graph]:
    """Return an unweighted graph for each mode that has a connectivity matrix.

    Two slices are neighbours if either of their two entries is positive. Its size does not matter.
    """
    if connectivity is None:
        return {}
    if hasattr(connectivity, "shape"):
        raise TypeError(
            "connectivity must be a dict from a mode to its adjacency matrix, not a bare matrix. "
            "For mode 0, pass {0: matrix}."
        )
    graphs = {}
    for mode, matrix in enumerate(names.by_mode(connectivity, "connectivity")):
        if matrix is None:
            continue
        if mode not in modes:
            raise ValueError(
                f"connectivity names mode {mode}, which `modes` or `weights` leaves unclustered. "
                "Cluster it, or leave it out of connectivity."
            )
        starts, columns, _ = _read_entries(matrix, mode, names, shape, f"connectivity[{mode}]")
        rows = np.repeat(np.arange(shape[mode]), np.diff(starts))
        graphs[mode] = Graph.from_pairs(shape[mode], rows, columns, np.ones(len(rows))).unweighted()
    return graphs
