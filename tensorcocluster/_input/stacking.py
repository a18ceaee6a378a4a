"""Stack a list of tables into one tensor, matching their rows and columns by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.warning import warn
from .matching import Rules, are_same, comparable, match, places_in
from .names import Names, listed
from .numbers import floats

_RULES = Rules(may_lack=True, needs_names=True, owner="the first")


def _union_of_names(indexes: Sequence[Any], lengths: Sequence[int], axis: int) -> Any:
    """Return the union of the tables' names along an axis, or None to match by position.

    The first table's names come first.
    """
    first = indexes[0]
    if any(index is None for index in indexes):
        return None
    if all(are_same(index, first) for index in indexes):
        return first
    indexes = comparable(indexes)
    if not all(index.is_unique for index in indexes):
        raise ValueError(
            f"The tables in X have other names along axis {axis}, and some repeat, so they cannot "
            "be matched. Give all the same names in the same order, or pass arrays."
        )
    union = indexes[0].append(list(indexes[1:])).unique()
    if len(union) == sum(lengths) and len(set(lengths)) == 1:
        warn(
            f"The tables in X share no name along axis {axis}, so they are stacked by position. "
            "Give them the same names, or pass arrays."
        )
        return None
    if len(union) > min(lengths):
        lacking = union[places_in(indexes[int(np.argmin(lengths))], union) < 0]
        warn(
            f"Some tables in X lack names along axis {axis}, such as {listed(lacking[:3])}. Those "
            "entries count as missing. Reindex the tables to choose otherwise."
        )
    return first if len(union) == len(first) else union


def stacked(parts: Sequence[tuple[Any, Names]]) -> tuple[np.ndarray, Names]:
    """Return the tables stacked along a new mode 0, and its names. Absent entries are NaN."""
    dims = parts[0][1].dims
    arrays = []
    indexes = []
    for values, names in parts:
        if len(names.dims) != len(dims):
            raise ValueError("X is ragged: its items differ in their number of modes. Pass alike.")
        has_same_dims = set(names.dims) == set(dims)
        axes = [names.dims.index(dim) for dim in dims] if has_same_dims else range(len(dims))
        arrays.append(floats(np.asarray(values)).transpose(axes))
        indexes.append([names.indexes[axis] for axis in axes])
    common = []
    for axis, axis_indexes in enumerate(zip(*indexes, strict=True)):
        common.append(
            union := _union_of_names(axis_indexes, [array.shape[axis] for array in arrays], axis)
        )
        for item, index in enumerate(axis_indexes):
            places = match(index, union, f"Along axis {axis}, table {item} in X", _RULES)
            if places is not None and not np.array_equal(places, np.arange(len(index))):
                arrays[item] = arrays[item].take(places, axis)
                np.moveaxis(arrays[item], axis, 0)[places < 0] = np.nan
    if len({array.shape for array in arrays}) > 1:
        raise ValueError("X is ragged: its items differ in shape. Pad the short ones with NaN.")
    defaults = Names.anonymous(len(dims) + 1).dims
    kept = [new if dim in defaults else dim for dim, new in zip(dims, defaults[1:], strict=True)]
    return np.stack(arrays), Names("array", (defaults[0], *kept), (None, *common))
