"""Read X, in any supported container, as a floating-point array with NaN for missing entries."""

import math
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.arrays import Array, Integers, computable, is_sparse, library, take
from .._core.memory import require_memory
from .._core.units import Units
from .covariates import Covariates, of_slices, read_covariates
from .gradients import refuse_traced
from .names import Names
from .numbers import floats, require_room
from .sparse import SOLVE_COPIES, from_sparse, is_any_sparse
from .stacking import stacked
from .tables import from_foreign_table, from_pandas, is_foreign_table, is_instance
from .triangles import warn_of_one_triangle


@dataclass(frozen=True, eq=False)
class Data:
    """The checked values of X, with their names and their units."""

    values: Array
    """float32 or float64, and sparse only if that was allowed.

    It may be the caller's own array: never write to it.
    """
    names: Names
    units: Units
    came_sparse: bool = False
    """Whether the caller's X was sparse. `values` may be dense all the same."""
    _like: Array = None
    covariates: Covariates = field(default_factory=dict)

    @property
    def like(self) -> Array:
        """An array of the library that results are returned in.

        That is `values`, except for a sparse PyTorch tensor, whose values are held in NumPy arrays.
        """
        return self.values if self._like is None else self._like

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def dense(self, purpose: str, remedy: str) -> "Data":
        """Return the data with dense values. `purpose` and `remedy` word a MemoryError."""
        if not is_sparse(self.values):
            return self
        needed = SOLVE_COPIES * math.prod(self.shape) * self.values.dtype.itemsize
        require_memory(needed, f"{purpose} makes the sparse X dense, and", remedy)
        dense = reread(self.values, self.names, stays_sparse=False)
        return replace(dense, _like=self._like, covariates=self.covariates)


def _xarray_names(X: Any) -> Names:
    indexes = tuple(X.indexes.get(dim) for dim in X.dims)
    levels = {
        name for index in indexes if index is not None and index.nlevels > 1 for name in index.names
    }
    coords = tuple(
        (name, coord.dims, coord.data)
        for name, coord in X.coords.items()
        if name not in levels and not (name in X.dims and name in X.indexes)
    )
    return Names("xarray", X.dims, indexes, X.name, coords)


def _has_names(X: Any) -> bool:
    """Return whether X, or the first item of its nested lists, is a table or a DataArray."""
    while isinstance(X, list | tuple) and X:
        X = X[0]
    kinds = ("pandas", "DataFrame"), ("pandas", "Series"), ("xarray", "DataArray")
    return is_foreign_table(X) or any(is_instance(X, *kind) for kind in kinds)


def _from_sequences(X: Any) -> np.ndarray:
    try:
        if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
            return _unwrap(np.ma.stack(X))[0]
        return np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "X is ragged: its nested sequences differ in length. Pad the short ones with NaN."
        ) from error


def _from_anndata(X: Any) -> tuple[Array, Names]:
    if (values := X.X) is None:
        raise ValueError("X is an AnnData with no .X. Set that to one of its layers.")
    values = values.to_memory() if hasattr(values, "to_memory") else values
    return _unwrap(values)[0], Names("frame", ("obs", "var"), (X.obs_names, X.var_names))


def _dense_chunk(chunk: Any) -> np.ndarray:
    return np.asarray(chunk.todense() if hasattr(chunk, "todense") else chunk)


def _from_dask(X: Array) -> Array:
    """Return a Dask array with plain dense chunks, and NaN for masked entries."""
    if isinstance(X._meta, np.ma.MaskedArray):
        return sys.modules["dask.array"].ma.filled(floats(X), np.nan)
    if not hasattr(X._meta, "todense"):
        return X
    if sys.modules["dask"].config.get("scheduler", None) != "dask.distributed":
        require_memory(
            8 * math.prod(X.shape),
            "X is a Dask array whose sparse chunks are made dense, and without a cluster that",
            "Pass X.compute(), which the default fit keeps sparse.",
        )
    return X.map_blocks(_dense_chunk, meta=np.empty((0,) * X.ndim, X.dtype))


def _on_one_device(X: Array) -> Array:
    """Return a JAX array on a single device, since the engines keep their arrays on that of X."""
    devices = X.devices()
    return (
        X
        if len(devices) == 1
        else sys.modules["jax"].device_put(X, min(devices, key=lambda d: d.id))
    )


def unwrap(array: Any, argument: str) -> tuple[Array, Names]:
    """Return the array and the names of another argument, which may come in any container of X.

    Errors name `argument` in the place of X.
    """
    try:
        return _unwrap(array, is_data=False)
    except (TypeError, ValueError) as error:
        raise type(error)(re.sub(r"\bX\b", argument, str(error))) from error


def _unwrap(X: Any, is_data: bool = True) -> tuple[Array, Names]:
    """Return the bare array in a container, and its names. A sparse array stays sparse.

    If `is_data`, a table is also checked for totals and other leftovers of a spreadsheet.
    """
    if is_instance(X, "xarray", "DataArray"):
        return _unwrap(X.data)[0], _xarray_names(X)
    if is_instance(X, "xarray", "Dataset"):
        raise TypeError("X is an xarray Dataset. Pass one of its variables, or X.to_dataarray().")
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "pandas", "Series"):
        return from_pandas(X, is_data)
    if is_foreign_table(X):
        return from_foreign_table(X, is_data)
    if is_instance(X, "anndata", "AnnData"):
        return _from_anndata(X)
    if isinstance(X, list | tuple) and _has_names(X):
        return stacked([_unwrap(item, is_data) for item in X])
    if is_instance(X, "dask.dataframe", "DataFrame"):
        raise TypeError("X is a Dask DataFrame. Pass X.to_dask_array(lengths=True).")
    if isinstance(X, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(X)
        values = np.asarray(X.data)
        values = values if values.dtype.kind == "O" else floats(values)
        return np.where(mask, np.nan, values), Names.anonymous(X.ndim, "masked")
    refuse_traced("X", X)
    if library(X) == "torch":
        X = X.detach()
    elif library(X) == "jax":
        X = _on_one_device(X)
    elif library(X) == "dask":
        X = _from_dask(X)
    elif library(X) != "cupy" and not is_any_sparse(X):
        X = _from_sequences(X)
    return X, Names.anonymous(X.ndim)


def _check_shape(shape: tuple[Any, ...]) -> None:
    if not shape:
        raise ValueError("X must be an array with at least one mode, not a single value.")
    if any(math.isnan(n) for n in shape):
        raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
    if 0 in shape:
        # The words in brackets are those that scikit-learn's checks look for.
        what = "feature(s)" if shape[0] else "sample(s)"
        raise ValueError(
            f"X is empty along mode {shape.index(0)}: it has 0 {what} (shape={shape}) while a "
            "minimum of 1 is required. Every mode needs at least one slice."
        )


def reread(
    array: Array,
    names: Names,
    stays_sparse: bool = True,
    check_size: Callable[[Array], None] | None = None,
    may_be_empty: bool = False,
) -> Data:
    """Return the `Data` of a bare array, after checking it and measuring its units.

    Unlike `read_data`, it gives no warnings, so it suits values that were derived from data already
    read.
    """
    _check_shape(tuple(array.shape))
    like = None
    if came_sparse := is_any_sparse(array):
        like = (
            sys.modules["torch"].empty(0, device=array.device)
            if library(array) == "torch"
            else None
        )
        array = from_sparse(array, stays_sparse)
    if check_size is not None:
        check_size(array)
    if isinstance(array, np.ndarray):
        # A broadcast view or a memory map may have far more entries than would fit in memory.
        require_room(array.shape, 4)
    values = array if is_sparse(array) else floats(array)
    units = Units.of(values)
    if units.n_missing == math.prod(values.shape):
        if not may_be_empty:
            raise ValueError("X has no observed entry: all are missing (NaN). Pass some data.")
        units = Units(centre=0.0, scale=1.0, lowest=0.0, highest=0.0, n_missing=units.n_missing)
    if math.isinf(units.lowest) or math.isinf(units.highest):
        raise ValueError(
            "X contains infinite values. Replace them with finite ones, or with NaN to mark "
            "them as missing."
        )
    return Data(values, names, units, came_sparse, like)


def read_data(
    X: Any,
    stays_sparse: bool = False,
    check_size: Callable[[Array], None] | None = None,
    may_be_empty: bool = False,
    covariates: Any = None,
) -> Data:
    """Return the checked `Data` of X.

    `stays_sparse` lets a sparse X stay so. `check_size` is called before the array is converted and
    measured, and may refuse it. `may_be_empty` allows X to have no observed entry.
    """
    data = reread(
        *_unwrap(X), stays_sparse=stays_sparse, check_size=check_size, may_be_empty=may_be_empty
    )
    warn_of_one_triangle(data.values)
    return replace(data, covariates=read_covariates(covariates, data.names, data.shape))


def with_only(data: Data, slices: Mapping[int, Integers]) -> Data:
    """Return the data and their covariates with only these `slices` of some modes."""
    if not slices:
        return data
    values, covariates = computable(data.values), data.covariates
    for mode, kept in slices.items():
        covariates = of_slices(covariates, mode, kept)
        values = take(values, kept, mode)
    return replace(reread(values, data.names), covariates=covariates)
