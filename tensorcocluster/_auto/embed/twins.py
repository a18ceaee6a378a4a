"""Modes that the data treat alike, as they do the two of a network."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import Array, computable, namespace, to_host
from ..._core.entries import Entries
from ..._input.data import Data

_EQUAL = 1e-6


def _are_close(values: Array, others: Array, typical: float) -> bool:
    """Each entry is judged by its own size, so that one huge entry makes no others equal."""
    xp = namespace(values)
    is_equal = xp.abs(values / 2 - others / 2) <= _EQUAL * (xp.abs(values) / 2 + typical / 2)
    return bool(xp.all(is_equal | (xp.isnan(values) & xp.isnan(others))))


def _typical(entries: Array) -> float:
    sizes = np.abs(to_host(entries), dtype=np.float64)
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0


def _is_mirrored(entries: Entries, a: int, b: int) -> bool:
    if not np.array_equal(np.bincount(entries.coords[a]), np.bincount(entries.coords[b])):
        return False
    other = entries.transposed([{a: b, b: a}.get(j, j) for j in range(entries.ndim)])
    is_aligned = all(map(np.array_equal, entries.coords, other.coords))
    return is_aligned and _are_close(entries.data, other.data, _typical(entries.data))


def are_symmetric(data: Data, a: int, b: int) -> bool:
    """Say whether swapping two modes leaves the data as they are."""
    if data.shape[a] != data.shape[b]:
        return False
    if isinstance(values := computable(data.values), Entries):
        return _is_mirrored(values, a, b)
    if sp.issparse(values):
        own, other = (each.tocsr().sorted_indices() for each in (values, values.T))
        own.eliminate_zeros()
        other.eliminate_zeros()
        is_aligned = all(map(np.array_equal, own.nonzero(), other.nonzero()))
        return is_aligned and _are_close(own.data, other.data, _typical(own.data))
    corner, xp = values[(slice(8),) * values.ndim], namespace(values)
    typical = _typical(corner)
    # The corner settles it for nearly all data.
    return all(_are_close(each, xp.swapaxes(each, a, b), typical) for each in (corner, values))


def find_twins(
    data: Data, modes: Sequence[int], may_pair: Callable[[int, int], bool]
) -> dict[int, int]:
    """Return, for each mode that is like an earlier one of `modes`, that one."""
    twins: dict[int, int] = {}
    for a, b in itertools.combinations(modes, 2):
        if may_pair(a, b) and not {a, b} & set(twins) and are_symmetric(data, a, b):
            twins[b] = a
    return twins
