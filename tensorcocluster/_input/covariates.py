"""Covariates: what is known of a mode's slices, and is not to be clustered on."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Integers, library, to_host
from .._core.warning import warn
from .names import Names, as_text, is_missing_cell, is_named, listed, places_in
from .tables import foreign_columns, is_foreign_table, is_instance


class Covariate(NamedTuple):
    """One column, with a value for each slice. Files and pickles hold these fields."""

    name: str
    values: np.ndarray
    """Numbers, or for a batch each slice's place among the `levels`. A new level has −1."""
    levels: Sequence[str] | None
    """The batches, as text, or None for a numeric covariate."""


Covariates = Mapping[int, Sequence[Covariate]]
"""By mode."""


class _Column(NamedTuple):
    name: str
    cells: np.ndarray
    is_missing: np.ndarray
    is_batch: bool

    @property
    def title(self) -> str:
        return f"The column {self.name!r} of covariates"


def of_slices(covariates: Covariates, mode: int, slices: Integers) -> Covariates:
    """Return the covariates that remain if only some slices of a mode are kept."""
    if mode not in covariates:
        return covariates
    kept = [each._replace(values=each.values[slices]) for each in covariates[mode]]
    return {**covariates, mode: kept}


def _from_cells(name: str, cells: np.ndarray) -> _Column:
    """Text and booleans are batches. Objects are too, unless all of them are numbers."""
    if cells.dtype.kind != "O":
        return _Column(name, cells, cells != cells, cells.dtype.kind in "bSU")
    is_missing = np.array([is_missing_cell(cell) for cell in cells], bool)
    kinds = set(map(type, cells[~is_missing]))
    is_numeric = all(issubclass(kind, numbers.Number) and kind is not bool for kind in kinds)
    return _Column(name, cells, is_missing, not is_numeric)


def _with_none(cells: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    return np.where(is_missing, np.array(None), cells) if is_missing.any() else cells


def _from_pandas(name: str, series: Any) -> _Column:
    is_missing = series.isna().to_numpy()
    if series.dtype.name == "category":
        return _Column(name, series.to_numpy(object), is_missing, is_batch=True)
    if series.dtype.kind in "mM":
        return _Column(name, series.to_numpy(), is_missing, is_batch=False)
    cells = series.to_numpy() if series.dtype.kind in "biufc" else series.to_numpy(object)
    return _from_cells(name, _with_none(cells, is_missing))


def _columns(table: Any) -> tuple[list[_Column], Any]:
    """Also return the pandas index that names the rows, if there is one."""
    if is_instance(table, "xarray", "Dataset") or is_instance(table, "xarray", "DataArray"):
        name, table = getattr(table, "name", None), table.to_pandas()
        table = table.rename(name) if table.ndim == 1 else table
    if is_instance(table, "pandas", "Series") or is_instance(table, "pandas", "DataFrame"):
        items = table.items() if table.ndim == 2 else [(table.name or 0, table)]
        return [_from_pandas(str(name), series) for name, series in items], table.index
    if type(table).__module__.startswith("pandas"):  # an Index or a Categorical
        import pandas

        return _columns(pandas.Series(table).reset_index(drop=True))
    if is_foreign_table(table):
        return [_from_cells(str(name or 0), cells) for name, cells in foreign_columns(table)], None
    if isinstance(table, np.ma.MaskedArray):
        table = _with_none(table.data, np.ma.getmaskarray(table))
    elif library(table) != "numpy":
        table = to_host(table)
    cells = table if isinstance(table, np.ndarray) else np.array(table, object)
    if cells.dtype.names:
        return [_from_cells(name, cells[name]) for name in cells.dtype.names], None
    if cells.ndim not in (1, 2):
        raise ValueError(
            "covariates must be a Series, a table or an array with a row for each slice, or a dict "
            f"of those by mode, but this {type(table).__name__} has {cells.ndim} dimensions."
        )
    columns = cells[:, None].T if cells.ndim == 1 else cells.T
    return [_from_cells(str(place), column) for place, column in enumerate(columns)], None


def _rows_by_name(index: Any, slices: Any, subject: str) -> Integers | None:
    """Return the row of each slice, or None if the rows go by position."""
    if not is_named(index) or slices is None or index.equals(slices):
        return None
    is_listed = slices.isin(index)
    if not (is_named(slices) or is_listed.all()):
        return None
    if not is_listed.all():
        raise ValueError(
            f"{subject} has no row for {listed(slices[~is_listed])}, which X has. Give it the "
            "names of X, or pass it without names, in the order of X."
        )
    if not index.is_unique:
        raise ValueError(
            f"{subject} repeats some names, so its rows cannot be matched to those of X. Put it "
            "in the order of X."
        )
    return places_in(index, slices)


def _aligned(table: Any, names: Names, mode: int, n: int) -> list[_Column]:
    """Return the columns, with one cell for each of the mode's n slices."""
    columns, index = _columns(table)
    if not columns:
        raise ValueError("covariates has no column. Pass at least one, or leave it out.")
    subject = f"covariates, with the column {listed([each.name for each in columns])},"
    if len({each.name for each in columns}) < len(columns):
        raise ValueError(f"{subject} uses one name twice. Give each column its own.")
    if (rows := _rows_by_name(index, names.indexes[mode], subject)) is not None:
        columns = [c._replace(cells=c.cells[rows], is_missing=c.is_missing[rows]) for c in columns]
    if len(columns[0].cells) != n:
        raise ValueError(
            f"{subject} has {len(columns[0].cells):,} rows, but {names.title(mode)} has {n:,} "
            "slices. Pass one row for each slice. For another mode, use covariates={mode: table}."
        )
    for column in columns:
        if column.is_missing.any():
            places = np.flatnonzero(column.is_missing)
            raise ValueError(
                f"{column.title} has a missing value for {listed(names.texts(mode, places))}. "
                'Fill it in, as with a batch named "unknown", or drop those slices.'
            )
    return columns


def _numbers(column: _Column) -> np.ndarray:
    if column.cells.dtype.kind in "mMc" or column.is_batch:
        raise ValueError(
            f"{column.title} must hold real numbers, but starts with {column.cells[0]!r}. Convert "
            "it to numbers, or in a fit to text, if its values are batches."
        )
    values = column.cells.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"{column.title} has an infinite value. Replace it with a finite one.")
    return values


def _batches(column: _Column) -> tuple[list[str], Integers]:
    levels, codes = np.unique(column.cells.astype(str), return_inverse=True)
    return levels.tolist(), codes.astype(np.int64)


def _for_fit(column: _Column) -> Covariate:
    if not column.is_batch:
        return Covariate(column.name, _numbers(column), None)
    levels, codes = _batches(column)
    if len(levels) == len(codes) > 1:
        raise ValueError(
            f"{column.title} has a level for each of the {len(codes):,} slices, so taking it out "
            "would leave nothing. Leave it out, or pass numbers if it is a measurement."
        )
    return Covariate(column.name, codes, levels)


def _by_mode(given: Any, names: Names, default_mode: int) -> dict[int, Any]:
    if not isinstance(given, Mapping) or is_instance(given, "xarray", "Dataset"):
        return {} if given is None else {default_mode: given}
    try:
        tables = names.by_mode(given, "covariates")
    except ValueError as error:
        raise ValueError(f"{error} A dict is by mode: pass columns as a DataFrame.") from error
    return {mode: table for mode, table in enumerate(tables) if table is not None}


def read_covariates(given: Any, names: Names, shape: Sequence[int]) -> Covariates:
    """Read the argument of a fit. A bare table is for mode 0."""
    return {
        mode: [_for_fit(column) for column in _aligned(table, names, mode, shape[mode])]
        for mode, table in _by_mode(given, names, 0).items()
    }


def _as_fitted(column: _Column, fitted: Covariate) -> Covariate:
    if fitted.levels is None:
        return fitted._replace(values=_numbers(column))
    levels, codes = _batches(column)
    places = {level: place for place, level in enumerate(fitted.levels)}
    if new := [as_text(level) for level in levels if level not in places]:
        warn(
            f"{column.title} has {listed(new)}, which the fit did not. The effect of a new batch "
            "is unknown, so its slices are treated as from an average one. Fit again with them, if "
            "they may differ."
        )
    return fitted._replace(values=np.array([places.get(level, -1) for level in levels])[codes])


def read_new_covariates(
    given: Any, fitted: Covariates, names: Names, mode: int, n: int
) -> Covariates:
    """Read those of n new slices of a mode. The other modes keep their fitted ones."""
    table = _by_mode(given, names, mode).get(mode)
    if mode not in fitted:
        if table is not None:
            raise ValueError(
                f"covariates were given, but the model was fitted with none for "
                f"{names.title(mode)}. Leave them out."
            )
        return fitted
    wanted = [each.name for each in fitted[mode]]
    if table is None:
        raise ValueError(
            f"The model was fitted with the covariates {listed(wanted)} for {names.title(mode)}, "
            "so new slices need them too. Pass covariates=, with a row for each new slice."
        )
    if is_instance(table, "pandas", "DataFrame") and set(wanted) <= set(map(str, table.columns)):
        table = table.loc[:, [str(name) in wanted for name in table.columns]]
    columns = _aligned(table, names, mode, n)
    by_name, numbered = {each.name: each for each in columns}, list(map(str, range(len(wanted))))
    if numbered in (list(by_name), wanted) and len(columns) == len(wanted):
        by_name = dict(zip(wanted, columns, strict=True))  # one side has no names
    if lacking := [name for name in wanted if name not in by_name]:
        raise ValueError(
            f"covariates lacks the column {listed(lacking)}, which the model was fitted with. "
            f"Pass the columns {listed(wanted, len(wanted))}."
        )
    return {**fitted, mode: [_as_fitted(by_name[each.name], each) for each in fitted[mode]]}
