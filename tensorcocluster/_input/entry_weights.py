"""Read the weights of the entries of X, and align them with X."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._core.arrays import (
    Array,
    Integers,
    all_to_host,
    beside,
    computing_on,
    library,
    namespace,
    strided,
    take,
)
from .data import Data, reread, unwrap
from .names import Names, as_text, is_named, listed, places_in
from .numbers import floats
from .sparse import from_sparse, is_any_sparse

# The median weight is measured on about this many entries.
_SAMPLE = 1024


def _covers(given: Any, wanted: Any) -> bool:
    """Return whether both indexes exist, and `given` has every name in `wanted`."""
    return given is not None and wanted is not None and bool(wanted.isin(given).all())


def _modes(weight_names: Names, names: Names) -> list[int]:
    """Return the mode of X for each axis of the weights: by name, or else as NumPy broadcasts."""
    order = len(names.dims)
    count = len(weight_names.dims)
    if weight_names.container == names.container == "xarray":
        return [names.mode(dim, "entry_weights") for dim in weight_names.dims]
    trailing_modes = list(range(order - count, order))
    if weight_names.container in ("array", "masked"):
        return trailing_modes
    modes = []
    for dim, index, usual in zip(
        weight_names.dims, weight_names.indexes, trailing_modes, strict=True
    ):
        matches = [j for j in range(order) if is_named(index) and _covers(index, names.indexes[j])]
        matches = matches or [
            j for j, each in enumerate(names.indexes)
            if _covers(index, each) and len(index) == len(each)
        ]  # fmt: skip
        if dim in names.dims and (
            weight_names.container == "xarray" or getattr(index, "name", None) == dim
        ):
            matches = [names.dims.index(dim)]
        modes.append(usual if usual in matches or not matches else matches[0])
    return modes if len(set(modes)) == count else trailing_modes


def _places(given: Any, wanted: Any, dim: Any) -> Integers | None:
    """Return the position of each of X's names among the weights', or None to match by position."""
    if given is None or wanted is None or given.equals(wanted):
        return None
    if not _covers(given, wanted):
        if not (is_named(given) and is_named(wanted)):
            return None
        raise ValueError(
            f"Along {as_text(dim)!r}, entry_weights lacks {listed(wanted[~wanted.isin(given)])}. "
            "Give it the names of X, or pass a bare array to go by position."
        )
    if not given.is_unique:
        raise ValueError(
            f"Along {as_text(dim)!r}, names of entry_weights repeat, so they cannot be matched "
            "with those of X. Put them in the order of X."
        )
    return places_in(given, wanted)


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
    modes = _modes(weight_names, names) if len(given) <= order else []
    for axis, mode in enumerate(modes):
        places = _places(weight_names.indexes[axis], names.indexes[mode], names.dims[mode])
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
