"""Tables of pandas, Polars and Arrow to arrays with names."""

import importlib.util
import re
import sys
from typing import Any

import numpy as np

from .names import Names
from .numbers import KINDS, REMEDY, floats, from_objects
from .spreadsheets import check_header, long_table_advice, warn_of_leftovers


def is_instance(value: Any, module: str, kind: str) -> bool:
    """Test for an optional library's type without importing it."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def is_foreign_table(X: Any) -> bool:
    return type(X).__module__.partition(".")[0] in ("polars", "pyarrow")


def _from_column(column: Any, subject: str) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return floats(column.to_numpy(), subject, column.index)
    if column.dtype.kind in "biuf":
        narrow = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) <= 4
        return column.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    if column.dtype.kind in "mM":
        raise ValueError(f"{subject} holds {KINDS[column.dtype.kind]}, not real numbers. {REMEDY}")
    return from_objects(column.to_numpy(object), subject, column.index)


def _from_foreign_column(column: Any, subject: str) -> np.ndarray:
    import narwhals as nw

    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return column.cast(nw.Float32 if column.dtype == nw.Float32 else nw.Float64).to_numpy()
    if column.dtype.is_temporal() or column.dtype.is_nested():
        kind = "nested values" if column.dtype.is_nested() else "dates or times"
        raise ValueError(f"{subject} holds {kind}, not real numbers. {REMEDY}")
    return from_objects(np.array(column.to_list(), object), subject)


def _stacked(columns: list[tuple[Any, Any]], read: Any, conversion: str) -> np.ndarray:
    """Read each column. A long table is told how to become a tensor, whatever its keys are."""
    arrays, errors = [], []
    for name, column in columns:
        try:
            arrays.append(read(column, f"X's column {name!r}"))
        except (TypeError, ValueError) as error:
            errors.append(error)
    if errors:
        check_header([name for name, _ in columns], [])
        advice = long_table_advice(columns, conversion)
        cause = re.split(r", not (?:real )?numbers", str(errors[0]))[0]
        raise ValueError(f"{cause}. {advice}") if advice else errors[0]
    return np.column_stack(arrays)


def _pandas_names(X: Any) -> Names:
    dims = tuple(f"mode_{j}" if axis.name is None else axis.name for j, axis in enumerate(X.axes))
    if X.ndim == 1:
        return Names("series", dims, tuple(X.axes), X.name)
    return Names("frame", dims if dims[0] != dims[1] else ("mode_0", "mode_1"), tuple(X.axes))


def from_pandas(X: Any) -> tuple[np.ndarray, Names]:
    if X.ndim == 1:
        values = _from_column(X, "X")
    else:
        if not len(X.columns):
            check_header([], [X.index.name, *X.index[:1]])
        is_plain = all(isinstance(t, np.dtype) and t.kind in "iuf" for t in set(X.dtypes))
        values = X.to_numpy() if is_plain else _stacked(list(X.items()), _from_column, "X")
    warn_of_leftovers(values, names := _pandas_names(X), "X")
    return values, names


def from_foreign_table(X: Any) -> tuple[np.ndarray, Names]:
    """Results come back as NumPy arrays. Names are pandas indexes, so they need it installed."""
    import narwhals as nw

    if is_instance(X, "pyarrow", "Array") or is_instance(X, "pyarrow", "RecordBatch"):
        arrow = sys.modules["pyarrow"]
        X = arrow.chunked_array([X]) if isinstance(X, arrow.Array) else arrow.table(X)
    table = nw.from_native(X, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError("X is a lazy table. Pass X.collect().")
    if isinstance(table, nw.Series):
        return _from_foreign_column(table, "X"), Names.anonymous(1)
    if not isinstance(table, nw.DataFrame):
        return (values := np.asarray(X)), Names.anonymous(values.ndim)
    columns, names = [(name, table[name]) for name in table.columns], Names.anonymous(2)
    values = (
        _stacked(columns, _from_foreign_column, "X.to_pandas()") if columns else np.empty((0, 0))
    )
    if importlib.util.find_spec("pandas"):
        index = importlib.import_module("pandas").Index(table.columns)
        names = Names("array", names.dims, (None, index))
    warn_of_leftovers(values, names, "X.to_pandas()")
    return values, names
