"""Read the tables of pandas, Polars and Arrow as arrays with names."""

import importlib.util
import re
import sys
from typing import Any

import numpy as np

from . import arrow
from .dialects import ARROW, PANDAS, POLARS, Dialect
from .names import Names, is_missing_cell
from .numbers import KINDS, REMEDY, floats, from_objects
from .spreadsheets import check_header, long_table_advice, warn_of_leftovers


def is_instance(value: Any, module: str, kind: str) -> bool:
    """Return whether a value has the type `module.kind`, without importing that module."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def is_arrow(X: Any) -> bool:
    return type(X).__module__.startswith("pyarrow.")


def is_foreign_table(X: Any) -> bool:
    """Return whether X is a table or a column of Polars or Arrow."""
    return is_arrow(X) or type(X).__module__.startswith("polars.")


def _dialect(foreign: Any) -> Dialect:
    return ARROW if is_arrow(foreign) else POLARS


def _from_column(column: Any, subject: str) -> np.ndarray:
    if isinstance(column.dtype, np.dtype):
        return floats(column.to_numpy(), subject, column.index)
    if column.dtype.kind in "biuf":
        stored = getattr(column.dtype, "subtype", column.dtype)  # that of a sparse column
        narrow = stored.kind == "f" and getattr(stored, "itemsize", 8) <= 4
        return column.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    if column.dtype.kind in "mM":
        raise ValueError(f"{subject} holds {KINDS[column.dtype.kind]}, not real numbers. {REMEDY}")
    return from_objects(column.to_numpy(object), subject, column.index)


def _from_foreign_column(column: Any, subject: str) -> np.ndarray:
    import narwhals as nw

    native = column.to_native()
    # Not every narwhals knows of float16.
    kind = str(native.type if is_arrow(native) else native.dtype)
    is_narrow = kind in ("halffloat", "float", "Float16", "Float32")
    if is_narrow or column.dtype.is_numeric() or column.dtype == nw.Boolean:
        if is_arrow(native):
            return arrow.column_floats(native, is_narrow)
        return column.cast(nw.Float32 if is_narrow else nw.Float64).to_numpy()
    if column.dtype.is_temporal() or column.dtype.is_nested():
        kind = "nested values" if column.dtype.is_nested() else "dates or times"
        raise ValueError(f"{subject} holds {kind}, not real numbers. {REMEDY}")
    return from_objects(np.array(column.to_list(), object), subject, None, _dialect(native))


def _stacked(columns: list[tuple[Any, Any]], read: Any, dialect: Dialect) -> np.ndarray:
    """Return the columns side by side, each converted by `read`.

    If one is refused, the error gives advice for the whole table where there is any, such as how to
    make a long table a tensor.
    """
    arrays = []
    errors = []
    for name, column in columns:
        try:
            arrays.append(read(column, f"X's column {name!r}"))
        except (TypeError, ValueError) as error:
            errors.append(error)
    if errors:
        check_header([name for name, _ in columns], [], dialect)
        advice = long_table_advice(columns, dialect)
        cause = re.split(r", not (?:real )?numbers", str(errors[0]))[0]
        raise ValueError(f"{cause}. {advice}") if advice else errors[0]
    return np.column_stack(arrays)


def _dims(axes: Any) -> tuple[Any, ...]:
    """Return the axes' names as the modes' names, with defaults for missing or repeated ones."""
    # An axis is named NaN if its header came from a row whose first cell was empty.
    names = [getattr(axis, "name", None) for axis in axes]
    dims = tuple(f"mode_{j}" if is_missing_cell(name) else name for j, name in enumerate(names))
    return dims if len(set(dims)) == len(dims) else ("mode_0", "mode_1")


def _pandas_names(X: Any) -> Names:
    if X.ndim == 1:
        return Names("series", _dims(X.axes), tuple(X.axes), X.name)
    return Names("frame", _dims(X.axes), tuple(X.axes))


def from_pandas(X: Any, is_data: bool) -> tuple[np.ndarray, Names]:
    """Return a Series' or DataFrame's values and names. `is_data` warns of leftovers too."""
    if X.ndim == 1:
        values = _from_column(X, "X")
    else:
        if not len(X.columns):
            check_header([], [X.index.name, *X.index[:1]], PANDAS)
        is_plain = all(isinstance(t, np.dtype) and t.kind in "iuf" for t in set(X.dtypes))
        values = X.to_numpy() if is_plain else _stacked(list(X.items()), _from_column, PANDAS)
    names = _pandas_names(X)
    if is_data:
        warn_of_leftovers(values, names, X.columns if X.ndim == 2 else (), PANDAS)
    return values, names


def from_foreign_table(X: Any, is_data: bool) -> tuple[np.ndarray, Names]:
    """Return the values and names of a Polars or Arrow container.

    Results for it are returned as NumPy arrays. Names are held as pandas indexes, so there are none
    unless pandas is installed.
    """
    import narwhals as nw

    X = arrow.as_table_or_column(X) if is_arrow(X) else X
    rows = None
    if is_instance(X, "pyarrow", "Table"):
        X, rows = arrow.without_index(X)
    table = nw.from_native(X, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError("X is a lazy table. Pass X.collect().")
    if isinstance(table, nw.Series):
        return _from_foreign_column(table, "X"), Names.anonymous(1)
    if not isinstance(table, nw.DataFrame):
        return (values := np.asarray(X)), Names.anonymous(values.ndim)
    columns = [(name, table[name]) for name in table.columns]
    names = Names.anonymous(2)
    values = _stacked(columns, _from_foreign_column, _dialect(X)) if columns else np.empty((0, 0))
    if importlib.util.find_spec("pandas"):
        indexes = rows, importlib.import_module("pandas").Index(table.columns)
        names = Names("array", _dims(indexes), indexes)
    if is_data:
        warn_of_leftovers(values, names, table.columns, _dialect(X))
    return values, names
