"""What is left of a spreadsheet in a table."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.warning import warn
from .dialects import Dialect
from .long_tables import tensor_advice, warn_if_long
from .names import Names, listed

# What pandas and Polars call a column with no heading.
_UNNAMED = re.compile(r"Unnamed: \d+.*|_duplicated_\d+|")
# What pandas calls an index with no name, when it writes it as a column.
_STORED_INDEX = re.compile(r"__index_level_\d+__")
_SEPARATORS = (";", "\t", "|", ",")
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


def long_table_advice(columns: Sequence[tuple[Any, Any]], dialect: Dialect) -> str:
    """For a table that has columns of text or dates. Return what to do, if it has a known form."""
    if _is_title([name for name, _ in columns]):
        return f"Its columns have no names, so a title may stand above them: use {dialect.skip}."
    return tensor_advice(columns, dialect)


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
        warn_if_long(values, names, dialect.to_pandas)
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
