"""Detect what a spreadsheet or a CSV file leaves in a table: totals, titles and row numbers."""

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
STORED_INDEX = re.compile(r"__index_level_\d+__")
_SEPARATORS = (";", "\t", "|", ",")
# The relative tolerance for a total, since numbers are rounded when they are written to a file.
_TOTAL_TOLERANCE = 2e-3


def _is_unnamed(name: Any) -> bool:
    return isinstance(name, str) and bool(_UNNAMED.fullmatch(name))


def check_header(columns: Sequence[Any], others: Sequence[Any], dialect: Dialect) -> None:
    """Raise an error if a table looks as if its file was read with the wrong separator.

    Each line then ends up as one text. `columns` has the columns' names, and `others` any further
    texts that may hold a whole line.
    """
    lines = [text for text in (*columns, *others) if isinstance(text, str)]
    found = [mark for line in lines for mark in _SEPARATORS if mark in line]
    if found and len(columns) < 2:
        raise ValueError(
            f"X has {'one column' if columns else 'no columns'}, and its names hold {found[0]!r}, "
            f"so its file has another separator. Read it with {dialect.separator.format(found[0])}."
        )


def _has_title_as_header(columns: Sequence[Any]) -> bool:
    """Return whether all columns but the first are unnamed, as when a title was the header."""
    return len(columns) > 2 and all(map(_is_unnamed, columns[1:]))


def long_table_advice(columns: Sequence[tuple[Any, Any]], dialect: Dialect) -> str:
    """Return advice for a table with columns of text or dates, or "" if there is none.

    It recognises a title above the header, and a long table.
    """
    if _has_title_as_header([name for name, _ in columns]):
        return f"Its columns have no names, so a title may stand above them: use {dialect.skip}."
    return tensor_advice(columns, dialect)


def _total_row(rows: np.ndarray) -> int | None:
    """Return the position of the last or first row if it is the sum of the others, or else None."""
    for place in (-1, 0) if len(rows) > 3 else ():
        candidate = rows[place].astype(float)
        if (is_given := np.nan_to_num(candidate) != 0).sum() < 2:
            continue
        # Test two columns first. Nearly all tables fail there, which saves a pass over the rest.
        for chosen in (np.flatnonzero(is_given)[:2], np.flatnonzero(~np.isnan(candidate))):
            others = np.nansum(rows[:, chosen], axis=0, dtype=float) - candidate[chosen]
            if not (
                np.abs(others - candidate[chosen]) <= _TOTAL_TOLERANCE * np.abs(candidate[chosen])
            ).all():
                break
        else:
            return place % len(rows)
    return None


def warn_of_leftovers(
    values: np.ndarray, names: Names, columns: Sequence[Any], dialect: Dialect
) -> None:
    """Warn of a long table, a row or column of totals, and a column of row numbers."""
    if not values.size:
        return
    with np.errstate(all="ignore"):
        warn_if_long(values, names, dialect.to_pandas)
        totals = [_total_row(values), _total_row(values.T)] if values.ndim == 2 else []
    for mode, place in enumerate(totals):
        if place is not None:
            name = [place] if names.indexes[mode] is None else names.indexes[mode][[place]]
            warn(
                f"X's {('row', 'column')[mode]} {listed(name)} is the sum of the others. A total "
                "is no data, and will stand out as a cluster or sway the rest. Drop it."
            )
    for place, name in enumerate(columns):
        if isinstance(name, str) and STORED_INDEX.fullmatch(name):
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
