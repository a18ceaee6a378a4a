"""Find twins: two modes that can be swapped without changing the data.

The rows and the columns of a symmetric matrix are twins. Twins share one embedding and one set of
labels.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import Array, computable, namespace, to_host
from ..._core.entries import Entries
from ..._input.data import Data

# The relative difference up to which two entries are equal.
_TOLERANCE = 1e-6


def _are_close(values: Array, others: Array, typical: float) -> bool:
    """Return whether two arrays are equal up to rounding, with NaN equal to NaN.

    An entry's tolerance is relative to its own size plus the `typical` size. One relative to the
    largest entry would let a single huge entry make all others equal. The halving avoids overflow.
    """
    xp = namespace(values)
    is_equal = xp.abs(values / 2 - others / 2) <= _TOLERANCE * (xp.abs(values) / 2 + typical / 2)
    return bool(xp.all(is_equal | (xp.isnan(values) & xp.isnan(others))))


def _typical_size(entries: Array) -> float:
    """Return the median size of the entries that are neither zero nor NaN, or 0 if none is."""
    sizes = np.abs(to_host(entries), dtype=np.float64)
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0


def _are_entries_symmetric(entries: Entries, a: int, b: int) -> bool:
    if not np.array_equal(np.bincount(entries.coords[a]), np.bincount(entries.coords[b])):
        return False
    other = entries.transposed([{a: b, b: a}.get(j, j) for j in range(entries.ndim)])
    is_aligned = all(map(np.array_equal, entries.coords, other.coords))
    return is_aligned and _are_close(entries.data, other.data, _typical_size(entries.data))


def _are_symmetric(data: Data, a: int, b: int) -> bool:
    if data.shape[a] != data.shape[b]:
        return False
    if isinstance(values := computable(data.values), Entries):
        return _are_entries_symmetric(values, a, b)
    if sp.issparse(values):
        matrix, transposed = (each.tocsr().sorted_indices() for each in (values, values.T))
        matrix.eliminate_zeros()
        transposed.eliminate_zeros()
        is_aligned = all(map(np.array_equal, matrix.nonzero(), transposed.nonzero()))
        return is_aligned and _are_close(matrix.data, transposed.data, _typical_size(matrix.data))
    corner = values[(slice(8),) * values.ndim]
    xp = namespace(values)
    typical = _typical_size(corner)
    # Test a small corner first. Nearly all data fail there, which saves a pass over the rest.
    return all(_are_close(each, xp.swapaxes(each, a, b), typical) for each in (corner, values))


def find_twins(
    data: Data, modes: Sequence[int], may_pair: Callable[[int, int], bool]
) -> dict[int, int]:
    """Return a map from each mode that has a twin earlier in `modes` to that twin.

    Only pairs for which `may_pair` is true are tested.
    """
    twins: dict[int, int] = {}
    for a, b in itertools.combinations(modes, 2):
        if may_pair(a, b) and not {a, b} & set(twins) and _are_symmetric(data, a, b):
            twins[b] = a
    return twins
