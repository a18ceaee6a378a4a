"""Modes that the data treat alike, as they do the two of a network."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, computable, namespace
from ..._entries import Entries
from ..._input.data import Data

_EQUAL = 1e-6


def _is_mirrored(entries: Entries, a: int, b: int, tolerance: float) -> bool:
    if not np.array_equal(np.bincount(entries.coords[a]), np.bincount(entries.coords[b])):
        return False
    other = entries.transposed([{a: b, b: a}.get(j, j) for j in range(entries.ndim)])
    is_aligned = all(map(np.array_equal, entries.coords, other.coords))
    return is_aligned and np.allclose(entries.data, other.data, 0, tolerance, equal_nan=True)


def are_symmetric(data: Data, a: int, b: int) -> bool:
    """Say whether swapping two modes leaves the data as they are."""

    def holds(values: Array) -> bool:
        xp = namespace(values)
        swapped = xp.swapaxes(values, a, b)
        is_equal = xp.abs(values / 2 - swapped / 2) <= _EQUAL * data.units.scale / 2
        return bool(xp.all(is_equal | (xp.isnan(values) & xp.isnan(swapped))))

    if data.shape[a] != data.shape[b]:
        return False
    if isinstance(values := computable(data.values), Entries):
        return _is_mirrored(values, a, b, _EQUAL * data.units.scale)
    if not sp.issparse(values):
        # A corner settles it for nearly all data.
        return holds(values[(slice(8),) * values.ndim]) and holds(values)
    marked = values / data.units.scale
    marked.data[np.isnan(marked.data)] = 8  # beyond any entry of a matrix with zeros
    return bool(abs(marked - marked.T).max() <= _EQUAL)


def find_twins(
    data: Data, modes: Sequence[int], may_pair: Callable[[int, int], bool]
) -> dict[int, int]:
    """Return, for each mode that is like an earlier one of `modes`, that one."""
    twins: dict[int, int] = {}
    for a, b in itertools.combinations(modes, 2):
        if may_pair(a, b) and not {a, b} & set(twins) and are_symmetric(data, a, b):
            twins[b] = a
    return twins
