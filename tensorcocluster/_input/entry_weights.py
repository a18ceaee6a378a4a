"""Read the weights of the entries of X, and align them with X."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._core.arrays import (
    Array,
    all_to_host,
    beside,
    computing_on,
    library,
    namespace,
    strided,
    take,
)
from .data import Data, reread, unwrap
from .matching import Rules, covers, match
from .names import Names, is_named
from .numbers import floats
from .sparse import from_sparse, is_any_sparse

# The median weight is measured on about this many entries.
_SAMPLE = 1024
_RULES = Rules(may_add=True)


def _mode_with_names(index: Any, data: Data, usual: int) -> int:
    """Return the mode of X whose names an axis of the weights has, or else the `usual` one."""
    indexes = data.names.indexes
    # Integers may cover several modes. One that they cover exactly is the likeliest, and after it
    # one whose own numbers are more than the default.
    covered = [mode for mode, own in enumerate(indexes) if covers(index, own)]
    likeliest = [mode for mode in covered if len(index) == data.shape[mode]]
    if covered and (is_named(index) or len(index) not in (1, data.shape[usual])):
        likeliest = likeliest or [mode for mode in covered if is_named(indexes[mode])] or covered
    return usual if usual in likeliest or not likeliest else likeliest[0]


def _modes(weight_names: Names, data: Data) -> list[int]:
    """Return the mode of X for each axis of the weights: by name, or else as NumPy broadcasts."""
    names = data.names
    order = len(names.dims)
    count = len(weight_names.dims)
    if weight_names.container == names.container == "xarray":
        return [names.mode(dim, "entry_weights") for dim in weight_names.dims]
    trailing_modes = list(range(order - count, order))
    modes = []
    for dim, index, usual in zip(
        weight_names.dims, weight_names.indexes, trailing_modes, strict=True
    ):
        has_title = weight_names.container == "xarray" or getattr(index, "name", None) == dim
        is_titled_alike = has_title and dim in names.dims
        modes.append(
            names.dims.index(dim) if is_titled_alike else _mode_with_names(index, data, usual)
        )
    return modes if len(set(modes)) == count else trailing_modes


def _lined_up(entry_weights: Any, data: Data) -> Array:
    """Return the weights in X's library, with each mode as long as X's or of length 1."""
    weights, weight_names = unwrap(entry_weights, "entry_weights")
    weights = floats(
        from_sparse(weights, stays_sparse=False) if is_any_sparse(weights) else weights,
        "entry_weights",
    )
    names = data.names
    given = tuple(weights.shape)
    order = len(data.shape)
    shape = [1] * order
    modes = _modes(weight_names, data) if len(given) <= order else []
    for axis, mode in enumerate(modes):
        subject = f"Along {names.title(mode)!r}, entry_weights"
        places = match(weight_names.indexes[axis], names.indexes[mode], subject, _RULES)
        weights = weights if places is None else take(weights, places, axis)
        shape[mode] = weights.shape[axis]
    if len(given) > order or any(n not in (1, m) for n, m in zip(shape, data.shape, strict=True)):
        by_slice = (data.shape[0],) + (1,) * (order - 1)
        raise ValueError(
            f"entry_weights has the shape {given}, which does not broadcast to the shape of X, "
            f"{data.shape}. Give each mode the length of X or 1, such as {by_slice} for a weight "
            "on each slice of mode 0."
        )
    xp = namespace(weights)
    weights = xp.reshape(xp.permute_dims(weights, tuple(np.argsort(modes).tolist())), tuple(shape))
    return weights if library(weights) == library(data.values) else beside(data.values, weights)


def _check_range(lowest: float, highest: float) -> None:
    if lowest < 0:
        raise ValueError(
            f"entry_weights has negative entries, such as {lowest:g}. Zero leaves an entry out."
        )
    if highest == math.inf:
        raise ValueError(
            "entry_weights has infinite entries, as a standard error of zero would give. Cap them "
            "at a large finite weight."
        )


def read_entry_weights(entry_weights: Any, data: Data) -> tuple[Data, Array | None]:
    """Return the data with NaN wherever the weight is zero, and the weights.

    The median positive weight is recorded as the data's `units.weight`. If all positive weights are
    equal, that says everything, and None is returned for the weights.
    """
    if entry_weights is None:
        return data, None
    with computing_on(data.values):
        weights = _lined_up(entry_weights, data)
        values = data.values
        xp = namespace(weights)
        if bool(xp.any(is_unknown := xp.isnan(weights))):
            if bool(namespace(values).any(is_unknown & ~namespace(values).isnan(values))):
                raise ValueError(
                    "entry_weights is NaN where X is observed. Give those entries a weight, or "
                    "zero to leave them out."
                )
            weights = xp.where(is_unknown, 0.0, weights)
        sample, *numbers = all_to_host(strided(weights, _SAMPLE), xp.min(weights), xp.max(weights))
        lowest, highest = map(float, numbers)
        _check_range(lowest, highest)
        if lowest == 0:
            values = namespace(values).where(weights > 0, values, math.nan)
            if bool(namespace(values).all(namespace(values).isnan(values))):
                raise ValueError(
                    "entry_weights is zero on all observed entries of X. Make some positive."
                )
            data = dataclasses.replace(data, values=values, units=reread(values, data.names).units)
            lowest = float(xp.min(xp.where(weights > 0, weights, highest)))
    usual = float(np.median(sample[sample > 0])) if sample.any() else highest
    data = dataclasses.replace(data, units=dataclasses.replace(data.units, weight=usual))
    return data, None if lowest == highest else weights
