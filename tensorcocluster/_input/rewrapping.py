"""Put new values into the kind of container that the caller's data came in."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Array
from . import arrow
from .data import Data
from .sparse import is_any_sparse, sparse_like
from .tables import is_arrow, is_foreign_table, is_instance


def _polars_like(X: Any, values: Array) -> Any:
    """Return `values` as a Polars container like X, with null for NaN except where X had NaN."""
    polars = sys.modules["polars"]
    if isinstance(X, polars.DataFrame):
        return polars.DataFrame([_polars_like(*pair) for pair in zip(X, values.T, strict=True)])
    is_null = np.isnan(values)
    if X.dtype.is_float():
        is_null &= ~X.is_nan().fill_null(False).to_numpy()
    return polars.Series(X.name, values).scatter(np.flatnonzero(is_null), None)


def like(X: Any, values: Array, data: Data) -> Any:
    """Return `values` in a container like X, with its names.

    `data` is what was read from X. A list of DataFrames comes back as a list of DataFrames, all
    with the aligned names.
    """
    if is_any_sparse(X):
        return sparse_like(X, values)
    if is_instance(X, "anndata", "AnnData"):
        copy = X.to_memory(copy=True) if X.isbacked else X.copy()
        copy.X = type(copy.X)(values) if sp.issparse(copy.X) else values
        return copy
    if is_arrow(X):
        return arrow.with_values(X, values)
    if is_foreign_table(X):
        return _polars_like(X, values)
    if is_instance(X, "xarray", "DataArray"):
        return X.copy(data=sparse_like(X.data, values) if is_any_sparse(X.data) else values)
    if isinstance(X, list | tuple) and all(is_instance(x, "pandas", "DataFrame") for x in X):
        return [type(X[0])(each, *data.names.indexes[1:]) for each in values]
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.masked_invalid(values, copy=False)
    return data.names.wrap(values)
