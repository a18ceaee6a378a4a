"""Modes that the data treat alike, as they do the two of a network."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, computable, namespace
from ..._input.data import Data

_EQUAL = 1e-6


def are_symmetric(data: Data, a: int, b: int) -> bool:
    """Say whether swapping two modes leaves the data as they are."""

    def holds(values: Array) -> bool:
        xp = namespace(values)
        swapped = xp.swapaxes(values, a, b)
        is_equal = xp.abs(values / 2 - swapped / 2) <= _EQUAL * data.units.scale / 2
        return bool(xp.all(is_equal | (xp.isnan(values) & xp.isnan(swapped))))

    if data.shape[a] != data.shape[b]:
        return False
    if not sp.issparse(values := computable(data.values)):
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
