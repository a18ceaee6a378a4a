"""Read a graph, in any container, as a matrix in the order of the slices of X."""

from typing import Any

import scipy.sparse as sp

from .._core.arrays import Integers, library, take, to_host
from .._core.warning import warn
from .data import unwrap
from .matching import Rules, match, places_in
from .names import Names, is_named, listed
from .numbers import floats
from .sparse import from_sparse, is_any_sparse


def unwrap_matrix(graph: Any, subject: str) -> tuple[Any, Names]:
    """Return a SciPy sparse or NumPy array, and the names that came with it."""
    matrix, names = unwrap(graph, subject)
    if is_any_sparse(matrix) and not sp.issparse(matrix):
        matrix = from_sparse(matrix, stays_sparse=matrix.ndim == 2)
    if sp.issparse(matrix):
        return matrix, names
    # SciPy has no bfloat16 or 8-bit floats.
    if library(matrix) in ("torch", "jax") or matrix.dtype.kind in "OV":
        matrix = floats(matrix, subject)
    return to_host(matrix), names


def _places(given: Any, wanted: Any, subject: str) -> Integers | None:
    """Return `match` of one axis, or None if it has none of the wanted names."""
    if given is None or (places_in(given, wanted) < 0).all():
        return None
    return match(given, wanted, subject, Rules())


def aligned_matrix(graph: Any, index: Any, subject: str) -> Any:
    """Return a graph's matrix with its rows and columns in the order of `index`.

    `index` has the names of X's slices, or is None. If only one axis of the matrix has those names,
    the other axis is reordered in the same way.
    """
    matrix, names = unwrap_matrix(graph, subject)
    if index is None or matrix.ndim != 2:
        return matrix
    rows, columns = (_places(axis_names, index, subject) for axis_names in names.indexes)
    if rows is None and columns is None:
        if is_named(index) and (
            named := [axis_names for axis_names in names.indexes if is_named(axis_names)]
        ):
            warn(
                f"{subject} has names such as {listed(named[0][:2])} and X such as "
                f"{listed(index[:2])}. They share none, so they are matched by position. Give it "
                "the names of X, or pass a bare array."
            )
        return matrix
    if matrix.shape != (len(index), len(index)):
        # The caller raises the error for a wrong shape.
        return matrix
    matrix = matrix.tocsr() if sp.issparse(matrix) else matrix
    matrix = take(matrix, columns if rows is None else rows, 0)  # type: ignore[arg-type]
    return take(matrix, rows if columns is None else columns, 1)  # type: ignore[arg-type]
