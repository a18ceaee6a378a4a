"""What is left of a spreadsheet in a table, and tables that are tensors in the long form."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._warning import warn
from .dialects import Dialect
from .names import Names, listed

# What pandas and Polars call a column with no heading.
_UNNAMED = re.compile(r"Unnamed: \d+.*|_duplicated_\d+|")
# What pandas calls an index with no name, when it writes it as a column.
_STORED_INDEX = re.compile(r"__index_level_\d+__")
_SEPARATORS = (";", "\t", "|", ",")
_MOST_LONG_COLUMNS, _FEWEST_LONG_ROWS = 8, 8
# Totals are rounded when they are written.
_ROUNDED = 2e-3


def _is_unnamed(name: Any) -> bool:
    return isinstance(name, str) and bool(_UNNAMED.fullmatch(name))


def check_header(columns: Sequence[Any], others: Sequence[Any], dialect: Dialect) -> None:
    """For a table without numbers. `others` are the texts that a whole line may have gone into."""
    lines = [text for text in (*columns, *others) if isinstance(text, str)]
    found = [mark for line in lines for mark in _SEPARATORS if mark in line]
    if found and len(columns) < 2:
        raise ValueError(
            f"X has {'one column' if columns else 'no columns'}, and its names hold {found[0]!r}, "
            f"so its file has another separator. Read it with {dialect.separator.format(found[0])}."
        )


def _is_title(columns: Sequence[Any]) -> bool:
    return len(columns) > 2 and all(map(_is_unnamed, columns[1:]))


def _tensor_advice(table: str) -> str:
    return f"To make it a tensor, pass {table}.to_xarray(), which needs xarray."


def _long_keys(columns: Sequence[Sequence[Any]]) -> int:
    """Count the leading columns that repeat, and together name each row once, or return 0."""
    n = len(columns[0])
    for count in range(1, len(columns) if n >= _FEWEST_LONG_ROWS else 0):
        if 2 * len(set(columns[count - 1])) > n:
            break
        if len(set(zip(*columns[:count], strict=True))) == n:
            return count
    return 0


def long_table_advice(columns: Sequence[tuple[Any, Any]], dialect: Dialect) -> str:
    """For a table that has columns of text or dates. Return what to do, if it has a known form."""
    if _is_title([name for name, _ in columns]):
        return f"Its columns have no names, so a title may stand above them: use {dialect.skip}."
    if len(columns) > _MOST_LONG_COLUMNS:
        return ""
    cells = {name: list(map(str, column.to_list())) for name, column in columns}
    is_real = {name: "float" in str(column.dtype).lower() for name, column in columns}
    names = sorted(
        cells, key=lambda name: (is_real[name], 2 * len(set(cells[name])) > len(cells[name]))
    )
    if not (count := _long_keys([cells[name] for name in names])):
        return ""
    advice = _tensor_advice(f"{dialect.to_pandas}.set_index({names[:count]})[{names[-1]!r}]")
    return f"X looks like a long table, with one row an entry. {advice}"


def _warn_if_long(values: np.ndarray, names: Names, table: str) -> None:
    if getattr(names.indexes[0], "nlevels", 1) > 1 and values.size == len(values):
        advice = _tensor_advice(table if values.ndim == 1 else f"{table}.squeeze()")
        warn(f"X has a MultiIndex, but is clustered as one vector of values. {advice}")
    columns = names.indexes[-1]
    if values.ndim == 1 or columns is None or not 2 < len(columns) <= _MOST_LONG_COLUMNS:
        return
    # Keys that are numbers look like data, so they must fill their grid.
    keys = values[:, :-1].T
    is_whole = (keys[:, :100] % 1 == 0).all()
    is_grid = is_whole and math.prod(len(np.unique(key)) for key in keys) == len(values)
    if is_grid and _long_keys(values.T.tolist()) == len(keys):
        advice = _tensor_advice(f"{table}.set_index({columns[:-1].tolist()})[{columns[-1]!r}]")
        warn(f"X looks like a long table, but its keys are clustered as values. {advice}")


def _totals(rows: np.ndarray) -> int | None:
    """Return the first or the last row, if it is the sum of the others."""
    for place in (-1, 0) if len(rows) > 3 else ():
        own = rows[place].astype(float)
        if (is_given := np.nan_to_num(own) != 0).sum() < 2:
            continue
        # A few entries settle it for nearly all tables.
        for chosen in (np.flatnonzero(is_given)[:2], np.flatnonzero(~np.isnan(own))):
            others = np.nansum(rows[:, chosen], axis=0, dtype=float) - own[chosen]
            if not (np.abs(others - own[chosen]) <= _ROUNDED * np.abs(own[chosen])).all():
                break
        else:
            return place % len(rows)
    return None


def warn_of_leftovers(
    values: np.ndarray, names: Names, columns: Sequence[Any], dialect: Dialect
) -> None:
    if not values.size:
        return
    with np.errstate(all="ignore"):
        _warn_if_long(values, names, dialect.to_pandas)
        totals = [_totals(values), _totals(values.T)] if values.ndim == 2 else []
    for mode, place in enumerate(totals):
        if place is not None:
            name = [place] if names.indexes[mode] is None else names.indexes[mode][[place]]
            warn(
                f"X's {('row', 'column')[mode]} {listed(name)} is the sum of the others. A total "
                "is no data, and will stand out as a cluster or sway the rest. Drop it."
            )
    for place, name in enumerate(columns):
        if isinstance(name, str) and _STORED_INDEX.fullmatch(name):
            warn(
                f"X's column {name!r} is an index that pandas wrote to the file, and would be "
                "clustered as data. Drop it, or read the file with pandas or Arrow."
            )
        elif _is_unnamed(name) and not np.isnan(values[:, place].astype(float)).all():
            warn(
                f"X's column {name!r} had no heading in its file, so it may hold row numbers, "
                f"which would be clustered as data. If it does, {dialect.row_names}."
            )
            break
