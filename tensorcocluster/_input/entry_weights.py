"""A caller's weights for the entries of X, lined up with it."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._core.arrays import (
    Array,
    Integers,
    all_to_host,
    beside,
    double_precision,
    library,
    namespace,
    strided,
    take,
)
from .data import Data, reread, unwrap
from .names import Names, as_text, is_named, listed, places_in
from .numbers import floats
from .sparse import from_sparse, is_any_sparse

_SAMPLE = 1024


def _covers(given: Any, wanted: Any) -> bool:
    return given is not None and wanted is not None and bool(wanted.isin(given).all())


def _modes(own: Names, names: Names) -> list[int]:
    """Return the mode of X for each axis of the weights: by name, or else as NumPy broadcasts."""
    order, count = len(names.dims), len(own.dims)
    if own.container == names.container == "xarray":
        return [names.mode(dim, "entry_weights") for dim in own.dims]
    last = list(range(order - count, order))
    if own.container in ("array", "masked"):
        return last
    modes = []
    for dim, index, usual in zip(own.dims, own.indexes, last, strict=True):
        fits = [j for j in range(order) if is_named(index) and _covers(index, names.indexes[j])]
        fits = fits or [
            j for j, each in enumerate(names.indexes)
            if _covers(index, each) and len(index) == len(each)
        ]  # fmt: skip
        if dim in names.dims and (own.container == "xarray" or getattr(index, "name", None) == dim):
            fits = [names.dims.index(dim)]
        modes.append(usual if usual in fits or not fits else fits[0])
    return modes if len(set(modes)) == count else last


def _places(given: Any, wanted: Any, dim: Any) -> Integers | None:
    """Return where each of X's names is among the weights', or None to go by position."""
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
    """Return an array of X's order and library, each of whose modes is X's length or 1."""
    weights, own = unwrap(entry_weights, "entry_weights")
    weights = floats(
        from_sparse(weights, False) if is_any_sparse(weights) else weights, "entry_weights"
    )
    names, given, order = data.names, tuple(weights.shape), len(data.shape)
    shape, modes = [1] * order, _modes(own, names) if len(given) <= order else []
    for axis, mode in enumerate(modes):
        places = _places(own.indexes[axis], names.indexes[mode], names.dims[mode])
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
    """Return the data, missing where their weight is zero, and the weights unless they are equal.

    The usual weight goes into the data's units.
    """
    if entry_weights is None:
        return data, None
    with double_precision(data.values):
        weights, values = _lined_up(entry_weights, data), data.values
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
