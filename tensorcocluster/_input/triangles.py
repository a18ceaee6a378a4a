"""Warn if X holds only one triangle of what should be a symmetric matrix."""

import itertools

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Array, all_to_host, is_on_host, is_sparse, namespace, to_host
from .._core.warning import warn

# A triangle with fewer nonzero entries than this gives no warning.
_FEWEST_ENTRIES = 10
# At least this share of the slices in use must have entries both in their row and in their column.
# A single block off the diagonal is triangular too, but has no such slice.
_BOTH_WAYS = 0.25


def _filled_pairs(values: Array, a: int, b: int) -> sp.csr_array | None:
    """Return a matrix that marks where slices of modes a and b share a nonzero entry.

    Return None if a corner of dense data already shows entries in both triangles.
    """
    if is_sparse(values):
        entries = values.tocoo()
        is_filled = np.abs(entries.data) > 0
        places = entries.coords[a][is_filled], entries.coords[b][is_filled]
        return sp.csr_array((is_filled[is_filled], places), (values.shape[a],) * 2)
    values = to_host(values) if is_on_host(values) else values
    xp = namespace(values)
    others = tuple(set(range(values.ndim)) - {a, b})

    def pairs(part: Array) -> np.ndarray:
        is_filled = xp.abs(part) > 0
        return all_to_host(xp.any(is_filled, axis=others) if others else is_filled)[0]

    corner = pairs(values[(slice(32),) * values.ndim])
    is_whole = np.triu(corner, 1).any() and np.tril(corner, -1).any()
    return None if is_whole else sp.csr_array(pairs(values))


def warn_of_one_triangle(values: Array) -> None:
    for a, b in itertools.combinations(range(values.ndim), 2):
        if values.shape[a] != values.shape[b] or (pairs := _filled_pairs(values, a, b)) is None:
            continue
        rows, columns = pairs.nonzero()
        upper = np.sum(rows < columns)
        lower = np.sum(rows > columns)
        if min(upper, lower) or max(upper, lower) < _FEWEST_ENTRIES:
            continue
        rows, columns = rows[rows != columns], columns[rows != columns]
        if len(np.intersect1d(rows, columns)) >= _BOTH_WAYS * len(np.union1d(rows, columns)):
            mirrored = "X.T" if values.ndim == 2 else f"X.swapaxes({a}, {b})"
            warn(
                f"X has only its {'upper' if upper else 'lower'} triangle along modes {a} and {b}. "
                "The other is all zero or NaN, so the clusters will follow the order of the "
                "slices. If X holds distances, similarities or ties, mirror it: set NaN to 0, pass "
                f"X + {mirrored}, and halve the diagonal."
            )
