"""X, in whatever form it is held, to a floating-point array with NaN for missing entries."""

import dataclasses
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, library, namespace
from .._memory import require_memory
from .._problem.units import Units
from .names import Names

_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}
# No solve or weights get by with fewer copies of X, so refuse before the first is made.
_SOLVE_COPIES = 6
_REMEDY = "Drop it, move it to the index, or encode it as numbers."


@dataclass(frozen=True, eq=False)
class Data:
    values: Array
    """float32 or float64, and sparse only if that was allowed.

    It may be the caller's own array: never write to it.
    """
    names: Names
    units: Units

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def dense(self, purpose: str, remedy: str) -> "Data":
        if not sp.issparse(self.values):
            return self
        needed = _SOLVE_COPIES * math.prod(self.shape) * self.values.dtype.itemsize
        require_memory(needed, f"{purpose} makes the sparse X dense, and", remedy)
        return dataclasses.replace(read_data(self.values), names=self.names)


def _is(value: Any, module: str, kind: str) -> bool:
    """Test for an optional library's type without importing it."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _complex_error(subject: str) -> ValueError:
    # scikit-learn's checks look for these first words.
    return ValueError(
        f"Complex data not supported: {subject} has complex values. Pass their magnitudes, or "
        "stack the real and imaginary parts as one more mode."
    )


def _from_objects(array: np.ndarray, subject: str) -> np.ndarray:
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        example = next(value for value in array.flat if isinstance(value, str | bytes))
        raise ValueError(f"{subject} holds text, such as {example!r}, not numbers. {_REMEDY}")
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise _complex_error(subject)
    if sys.modules.get("pandas"):
        array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise type(error)(f"{subject} holds a value that is no real number: {error}") from error


def _floats(array: Array, subject: str = "X") -> Array:
    """Keep float32, widen narrower floats to it, and make everything else float64."""
    xp = namespace(array)
    if library(array) in ("torch", "jax"):
        if xp.isdtype(array.dtype, "complex floating"):
            raise _complex_error(subject)
        if array.dtype in (xp.float32, xp.float64):
            return array
        is_float = xp.isdtype(array.dtype, "real floating")
        wide = sys.modules["jax"].config.jax_enable_x64 if library(array) == "jax" else True
        return xp.astype(array, xp.float64 if wide and not is_float else xp.float32)
    kind = array.dtype.kind
    if kind == "c":
        raise _complex_error(subject)
    if kind in _KINDS:
        raise ValueError(f"{subject} holds {_KINDS[kind]}, not real numbers. {_REMEDY}")
    if kind == "O" and library(array) == "numpy":
        return _from_objects(array, subject)
    dtype = np.dtype(np.float32 if kind == "f" and array.dtype.itemsize <= 4 else np.float64)
    if array.dtype == dtype:
        return array
    if library(array) == "numpy":
        _require_room(array.shape, dtype.itemsize)
    with np.errstate(over="ignore"):  # a long double that overflows is refused as infinite
        return array.astype(dtype)


def _require_room(shape: tuple[int, ...], itemsize: int, copies: int = 1) -> None:
    require_memory(
        math.prod(shape) * itemsize * copies,
        f"X has the shape {shape}, and work on it as a dense floating-point array",
        "Pass fewer slices, or a Dask array with a cluster. The default fit of ConvexCoClustering "
        "also takes a sparse matrix as it is.",
    )


def _from_column(column: Any, subject: str) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return _floats(column.to_numpy(), subject)
    if column.dtype.kind in "biuf":
        narrow = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) <= 4
        return column.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    if column.dtype.kind in "mM":
        raise ValueError(
            f"{subject} holds {_KINDS[column.dtype.kind]}, not real numbers. {_REMEDY}"
        )
    return _from_objects(column.to_numpy(object), subject)


def _from_frame(frame: Any) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(frame.dtypes)):
        return frame.to_numpy()
    columns = [_from_column(column, f"X's column {name!r}") for name, column in frame.items()]
    return np.column_stack(columns)


def _pandas_names(X: Any) -> Names:
    dims = tuple(f"mode_{j}" if axis.name is None else axis.name for j, axis in enumerate(X.axes))
    if X.ndim == 1:
        return Names("series", dims, tuple(X.axes), X.name)
    return Names("frame", dims if dims[0] != dims[1] else ("mode_0", "mode_1"), tuple(X.axes))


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


def _from_sequences(X: Any) -> np.ndarray:
    try:
        if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
            return _unwrap(np.ma.stack(X))[0]
        return np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "X is ragged: its nested sequences differ in length. Pad the short ones with NaN."
        ) from error


def _from_sparse(X: Any, stays_sparse: bool) -> Array:
    # With fewer zeros it would save no memory, and its mean could dwarf its spread.
    if stays_sparse and X.ndim == 2 and 2 * X.nnz < math.prod(X.shape):
        matrix = sp.csr_array(X)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return sp.csr_array((_floats(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    _require_room(X.shape, X.dtype.itemsize, _SOLVE_COPIES)
    return X.toarray()


def _unwrap(X: Any, stays_sparse: bool = False) -> tuple[Array, Names]:
    if _is(X, "xarray", "DataArray"):
        return _unwrap(X.data)[0], _xarray_names(X)
    if _is(X, "xarray", "Dataset"):
        raise TypeError("X is an xarray Dataset. Pass one of its variables, or X.to_dataarray().")
    if _is(X, "pandas", "DataFrame"):
        return _from_frame(X), _pandas_names(X)
    if _is(X, "pandas", "Series"):
        return _from_column(X, "X"), _pandas_names(X)
    if _is(X, "dask.dataframe", "DataFrame"):
        raise TypeError("X is a Dask DataFrame. Pass X.to_dask_array(lengths=True).")
    if isinstance(X, np.ma.MaskedArray):
        mask, values = np.ma.getmaskarray(X), np.asarray(X.data)
        values = values if values.dtype.kind == "O" else _floats(values)
        return np.where(mask, np.nan, values), Names.anonymous(X.ndim, "masked")
    if sp.issparse(X):
        X = _from_sparse(X, stays_sparse)
    elif library(X) == "torch":
        X = X.detach().to_dense()
    elif library(X) == "numpy":
        X = _from_sequences(X)
    elif library(X) == "dask" and isinstance(X._meta, np.ma.MaskedArray):
        X = sys.modules["dask.array"].ma.filled(_floats(X), np.nan)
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


def read_data(
    X: Any, stays_sparse: bool = False, check_size: Callable[[Array], None] | None = None
) -> Data:
    """`check_size` can refuse the array before any pass over it."""
    array, names = _unwrap(X, stays_sparse)
    _check_shape(tuple(array.shape))
    if check_size is not None:
        check_size(array)
    if isinstance(array, np.ndarray):
        # A view, such as a broadcast or a memory map, may be far larger than the memory it has.
        _require_room(array.shape, 4)
    values = _floats(array)
    units = Units.of(values)
    if units.n_missing == math.prod(values.shape):
        raise ValueError("X has no observed entry: all are missing (NaN). Pass some data.")
    if math.isinf(units.lowest) or math.isinf(units.highest):
        raise ValueError(
            "X contains infinite values. Replace them with finite ones, or with NaN to mark "
            "them as missing."
        )
    return Data(values, names, units)
