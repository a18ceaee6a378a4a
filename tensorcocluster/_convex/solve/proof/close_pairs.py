"""Whether any two clusters lie too close together, without comparing all pairs."""

import math

import numpy as np

from ...._core.arrays import Floats, Integers
from ..precision import DOUBLE

# Among more clusters than this, a k-d tree on so many directions first sets most of them aside.
_MANY_CLUSTERS, _DIRECTIONS = 1000, 5


def _keys(rows: Floats, column_sizes: Floats, count: int) -> Floats:
    """Return the slices' components along some scattered unit directions."""
    directions = np.cos(np.arange(count * len(column_sizes)) ** 2.0).reshape(count, -1)
    directions /= np.sqrt(np.sum(directions * directions, axis=1, keepdims=True))
    return np.einsum("ij,kj->ik", rows, directions * np.sqrt(column_sizes))  # type: ignore[no-any-return]


def _suspects(keys: Floats, window: float) -> Integers:
    """Return the rows that have another within the window in every key."""
    from scipy.spatial import KDTree

    distances = KDTree(keys).query(keys, k=[2], p=math.inf, distance_upper_bound=2 * window)[0]
    return np.flatnonzero(distances[:, 0] <= window)


def close_pair(
    rows: Floats, column_sizes: Floats, sizes: Integers, reach: float
) -> tuple[int, int] | None:
    """Return two clusters whose slices are within `reach` √(1/n_a + 1/n_b), if there are any.

    A column of `rows` stands for `column_sizes` entries of a slice. The rows are sorted along one
    direction, and only those that are close along it are compared.
    """

    def lengths(some: Floats) -> Floats:
        return np.sqrt(np.einsum("ij,ij,j->i", some, some, column_sizes))  # type: ignore[no-any-return]

    rounding = 4 * (len(column_sizes) + 4) * DOUBLE
    window = math.sqrt(2) * reach + rounding * (reach + lengths(rows).max())
    if not window < math.inf:
        return 0, 1
    keys = _keys(rows, column_sizes, _DIRECTIONS if len(rows) > _MANY_CLUSTERS else 1)
    suspects = _suspects(keys, window) if len(rows) > _MANY_CLUSTERS else np.arange(len(rows))
    order = suspects[np.argsort(keys[suspects, 0])]
    ranked, places = keys[order, 0], np.arange(len(order))
    for offset in range(1, len(order)):
        places = places[places + offset < len(order)]
        places = places[ranked[places + offset] - ranked[places] <= window]
        if not len(places):
            break
        a, b = order[places], order[places + offset]
        is_apart = lengths(rows[a] - rows[b]) > reach * np.sqrt(1 / sizes[a] + 1 / sizes[b])
        if not is_apart.all():
            return int(a[is_apart.argmin()]), int(b[is_apart.argmin()])
    return None
