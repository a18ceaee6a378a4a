"""Read and rebuild Arrow's containers. Their tables may hold a pandas index as columns."""

import importlib.util
import json
import sys
from typing import Any

import numpy as np


def as_table_or_column(X: Any) -> Any:
    """Return an Array as a ChunkedArray and a RecordBatch as a Table, and others unchanged."""
    arrow = sys.modules["pyarrow"]
    if isinstance(X, arrow.Array):
        return arrow.chunked_array([X])
    return arrow.table(X) if isinstance(X, arrow.RecordBatch) else X


def _index_columns(table: Any) -> list[str]:
    """Return the names of the columns that hold a pandas index.

    A RangeIndex has no column: see `stored_range`.
    """
    listed = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in listed if isinstance(name, str) and name in table.column_names]


def without_index(table: Any) -> tuple[Any, Any]:
    """Return the columns that are data, and the rows' names or None."""
    if not (columns := _index_columns(table)):
        return table, None
    has_pandas = importlib.util.find_spec("pandas")
    names = table.select(columns).to_pandas().index if has_pandas else None
    return table.drop_columns(columns), names


def stored_range(table: Any) -> Any:
    """Return the RangeIndex that pandas would give a table, or None.

    Only its ends are stored, and they stay when Arrow sorts the rows. So it never names those of X.
    """
    listed = (table.schema.pandas_metadata or {}).get("index_columns", [])
    if len(listed) != 1 or isinstance(listed[0], str) or not importlib.util.find_spec("pandas"):
        return None
    ends = (listed[0][key] for key in ("start", "stop", "step"))
    index = importlib.import_module("pandas").RangeIndex(*ends, name=listed[0]["name"])
    return index if len(index) == len(table) else None


def column_floats(column: Any, is_narrow: bool) -> np.ndarray:
    """Return a column as float32 if `is_narrow`, and otherwise as float64.

    The cast is unsafe, because a safe one would refuse to round an integer beyond 2⁵³.
    """
    return column.cast("float32" if is_narrow else "float64", safe=False).to_numpy()  # type: ignore[no-any-return]


def _column_like(old: Any, values: np.ndarray) -> Any:
    """Return `values` as an Arrow array, with null for NaN except where `old` had NaN too."""
    arrow = sys.modules["pyarrow"]
    is_null = np.isnan(values)
    if arrow.types.is_floating(old.type):
        is_null &= ~np.isnan(np.asarray(old.cast("float64").fill_null(0)))
    return arrow.array(values, mask=is_null)


def with_values(X: Any, values: np.ndarray) -> Any:
    """Return a container like X, with `values` in the place of its data."""
    arrow = sys.modules["pyarrow"]
    if values.ndim == 1:
        column = _column_like(X, values)
        return column if isinstance(X, arrow.Array) else arrow.chunked_array([column])
    kept = _index_columns(X)
    new = iter(values.T)
    metadata = dict(X.schema.metadata or {})
    columns = [
        X[name] if name in kept else _column_like(X[name], next(new)) for name in X.column_names
    ]
    if described := X.schema.pandas_metadata:  # pandas would cast the values to their old types
        described["columns"] = [c for c in described["columns"] if c.get("field_name") in kept]
        metadata[b"pandas"] = json.dumps(described).encode()
    return type(X).from_arrays(columns, names=X.column_names, metadata=metadata)
