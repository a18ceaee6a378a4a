"""Read a table of what is known of the slices, such as covariates or annotations, as columns."""

import numbers
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core.arrays import Integers, library, namespace, to_host
from .._core.warning import warn
from . import arrow
from .matching import Rules, covers, is_title, match
from .names import Names, is_missing_cell, listed
from .numbers import floats
from .sparse import from_sparse, is_any_sparse
from .tables import is_arrow, is_foreign_table, is_instance


class Column(NamedTuple):
    name: Any
    """None for a bare vector."""
    cells: np.ndarray
    is_missing: np.ndarray
    kind: Literal["numbers", "categories", "other"]
    """Text and booleans are categories. Dates and complex numbers are "other"."""
    order: Sequence[Any] | None = None
    """The categories, if the column's type lists them."""
    is_ordered: bool = False
    """Whether the type says that `order` runs from the least to the greatest."""

    def taken(self, rows: Integers) -> "Column":
        """Return some rows. The row −1 is a missing value."""
        return self._replace(cells=self.cells[rows], is_missing=self.is_missing[rows] | (rows < 0))


class Table(NamedTuple):
    columns: list[Column]
    index: Any = None
    """The names of the rows."""
    dim: Any = None
    """The xarray dimension that the rows lie along."""
    may_be_stale: bool = False
    """Whether the index is a range that Arrow kept, whatever happened to the rows since."""


def _from_cells(name: Any, cells: np.ndarray) -> Column:
    """Objects are categories, unless all of them are numbers."""
    if cells.dtype.kind in "bSU":
        return Column(name, cells, np.zeros(len(cells), bool), "categories")
    if cells.dtype.kind not in "OT":
        kind: Any = "other" if cells.dtype.kind in "mMc" else "numbers"
        return Column(name, cells, cells != cells, kind)
    cells = cells.astype(object, copy=False)
    is_missing = np.array([is_missing_cell(cell) for cell in cells], bool)
    types = set(map(type, cells[~is_missing]))
    is_numeric = all(issubclass(each, numbers.Number) and each is not bool for each in types)
    if any(issubclass(each, complex | np.complexfloating) for each in types):
        return Column(name, cells, is_missing, "other")
    return Column(name, cells, is_missing, "numbers" if is_numeric else "categories")


def _from_list(name: Any, items: list[Any]) -> Column:
    return _from_cells(name, np.fromiter(items, object, len(items)))


def _from_arrow(name: Any, column: Any) -> Column:
    read = _from_list(name, column.to_pylist())
    if not sys.modules["pyarrow"].types.is_dictionary(column.type):
        return read
    order = [each for chunk in column.chunks for each in chunk.dictionary.to_pylist()]
    order = list(dict.fromkeys(order))
    return read._replace(kind="categories", order=order, is_ordered=column.type.ordered)


def _from_polars(column: Any) -> Column:
    read = _from_list(column.name or None, column.to_list())
    is_enum = isinstance(column.dtype, sys.modules["polars"].Enum)
    return read._replace(order=list(column.dtype.categories), is_ordered=True) if is_enum else read


def _from_pandas(name: Any, series: Any) -> Column:
    is_missing = series.isna().to_numpy()
    if series.dtype.name == "category":
        # The series' own values would turn integers into floats if any is missing.
        order = series.cat.categories.tolist()
        cells = np.fromiter([*order, None], object, len(order) + 1)[series.cat.codes.to_numpy()]
        return Column(name, cells, is_missing, "categories", order, bool(series.cat.ordered))
    if series.dtype.kind in "mM":
        return Column(name, series.to_numpy(object), is_missing, "other")
    if hasattr(series.dtype, "pyarrow_dtype"):
        return _from_arrow(name, series.array.__arrow_array__())
    if isinstance(series.dtype, np.dtype):
        return _from_cells(name, series.to_numpy())
    return _from_cells(name, np.where(is_missing, np.array(None), series.to_numpy(object)))


def _from_variable(name: Any, variable: Any) -> Column:
    pandas = sys.modules["pandas"]
    if isinstance(variable.dtype, np.dtype):
        values = variable.values
        is_time = values.dtype.kind in "mM"
        return _from_pandas(name, pandas.Series(values)) if is_time else _from_cells(name, values)
    return _from_pandas(name, pandas.Series(getattr(variable.data, "array", variable.data)))


def _from_data_array(array: Any, subject: str, wanted_dim: Any) -> Table:
    _require_one_or_two_axes(array, subject)
    dim = wanted_dim if is_title(wanted_dim) and wanted_dim in array.dims else array.dims[0]
    if array.ndim == 1:
        return Table([_from_variable(array.name, array)], array.indexes.get(dim), dim)
    (other,) = (each for each in array.dims if each != dim)
    names = array.get_index(other)
    columns = [_from_variable(name, array.isel({other: j})) for j, name in enumerate(names)]
    return Table(columns, array.indexes.get(dim), dim)


def _from_dataset(dataset: Any, subject: str, kept: Collection[str]) -> Table:
    """Coordinates come along with any selection of variables, so they are no columns."""
    if len(dataset.sizes) != 1:
        raise ValueError(
            f"{subject} is a Dataset along {list(dataset.sizes)}. Select the variables that lie "
            'along one dimension, as with dataset[["site", "age"]].'
        )
    (dim,) = dataset.sizes
    coordinates = [name for name, each in dataset.coords.items() if each.dims and name != dim]
    names = [*dataset.data_vars, *(name for name in dataset.coords if str(name) in kept)]
    if not names and len(names := coordinates) > 1:
        warn(
            f"{subject} is a Dataset without variables, so all its coordinates are used: "
            f"{listed(names, len(names))}. Choose among them with reset_coords()[[…]]."
        )
    variables = (dataset[name].variable.set_dims(dict(dataset.sizes)) for name in names)
    return Table(list(map(_from_variable, names, variables)), dataset.indexes.get(dim), dim)


def _from_foreign(table: Any, kept: Collection[str]) -> Table:
    if not is_arrow(table):
        is_column = is_instance(table, "polars", "Series")
        return Table(list(map(_from_polars, [table] if is_column else table.lazy().collect())))
    table = arrow.as_table_or_column(table)
    if not is_instance(table, "pyarrow", "Table"):
        return Table([_from_arrow(None, table)])
    data, index = arrow.without_index(table)
    columns = [
        _from_arrow(name, column)
        for name, column in zip(table.column_names, table.columns, strict=True)
        if name in data.column_names or name in kept
    ]
    if index is None:
        return Table(columns, arrow.stored_range(table), may_be_stale=True)
    return Table(columns, index)


def _require_one_or_two_axes(array: Any, subject: str) -> None:
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{subject} must be a Series, a table or an array with a row for each slice, but it "
            f"has {array.ndim} dimensions."
        )


def _from_array(array: Any, subject: str) -> Table:
    array = array.detach() if library(array) == "torch" else array
    if is_any_sparse(array):
        array = from_sparse(array, stays_sparse=False)
    if isinstance(array, np.ma.MaskedArray) and not array.dtype.names:
        array = np.where(np.ma.getmaskarray(array), np.array(None), array.data)
    elif library(array) == "torch":
        # NumPy has no bfloat16, and booleans must stay booleans.
        is_float = namespace(array).isdtype(array.dtype, "real floating")
        array = to_host(floats(array) if is_float else array)
    elif library(array) != "numpy":
        array = to_host(array)
    cells = np.asarray(array) if isinstance(array, np.ndarray) else np.array(array, object)
    _require_one_or_two_axes(cells, subject)
    if cells.dtype.names:
        columns = (_from_array(array[name], subject).columns[0] for name in cells.dtype.names)
        named = zip(cells.dtype.names, columns, strict=True)
        return Table([column._replace(name=name) for name, column in named])
    if cells.ndim == 1:
        return Table([_from_cells(None, cells)])
    return Table([_from_cells(place, column) for place, column in enumerate(cells.T)])


def _read_table(table: Any, subject: str, wanted_dim: Any, kept: Collection[str]) -> Table:
    if is_instance(table, "xarray", "Dataset"):
        return _from_dataset(table, subject, kept)
    if is_instance(table, "xarray", "DataArray"):
        return _from_data_array(table, subject, wanted_dim)
    if any(is_instance(table, "dask.dataframe", kind) for kind in ("DataFrame", "Series")):
        table = table.compute()
    if is_instance(table, "pandas", "Series") or is_instance(table, "pandas", "DataFrame"):
        items = table.items() if table.ndim == 2 else [(table.name, table)]
        return Table([_from_pandas(name, series) for name, series in items], table.index)
    if type(table).__module__.startswith("pandas"):  # an Index or a Categorical
        series = sys.modules["pandas"].Series(table)
        return Table([_from_pandas(series.name, series)])
    return _from_foreign(table, kept) if is_foreign_table(table) else _from_array(table, subject)


def _require_own_dimension(
    table: Table, tables: Mapping[int, Any], names: Names, mode: int, subject: str
) -> None:
    """Refuse a table that lies along another dimension of X.

    The two dimensions may hold the same things, as those of a network do. That shows in names that
    are no mere numbers, or in one table being given for both.
    """
    if not is_title(table.dim) or table.dim not in names.dims:
        return
    is_for_both = tables.get(names.dims.index(table.dim)) is tables[mode]
    has_own_names = covers(table.index, names.indexes[mode]) and table.index.dtype.kind not in "iu"
    if not (is_for_both or has_own_names):
        raise ValueError(
            f"{subject} lies along {table.dim!r}, but is taken for {names.dims[mode]!r}. Pass it "
            f"in a dict, as {{{table.dim!r}: table}}, or rename its dimension."
        )


def read_columns(
    tables: Mapping[int, Any],
    mode: int,
    names: Names,
    n: int,
    subject: str,
    rules: Rules,
    kept: Collection[str] = (),
) -> list[Column]:
    """Return the columns of one mode's table, with a cell for each of the mode's n slices.

    `tables` has all of the argument's tables, by mode. What names the rows, such as a stored index
    or a coordinate, is no column unless it is among the `kept`.
    """
    table = _read_table(tables[mode], subject, names.dims[mode], kept)
    if not table.columns:
        raise ValueError(f"{subject} has no column. Pass at least one, or leave it out.")
    _require_own_dimension(table, tables, names, mode, subject)
    length, index, wanted = len(table.columns[0].cells), table.index, names.indexes[mode]
    if table.may_be_stale and length == n and not covers(index, wanted):
        index = None
    if (rows := match(index, wanted, subject, rules)) is not None:
        return [column.taken(rows) for column in table.columns]
    if length != n:
        raise ValueError(
            f"{subject} has {length:,} rows, but {names.title(mode)} has {n:,} slices. Pass one "
            "row for each slice, or index the rows by the slices' names. For another mode, use a "
            "dict by mode."
        )
    return table.columns
