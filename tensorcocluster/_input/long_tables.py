"""Recognise a long table, which has one row for each entry of a tensor, and say how to pivot it.

Its keys are the columns that together give an entry's position.
"""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats, Integers
from .._core.entries import sort_keys
from .._core.warning import warn
from .dialects import Dialect
from .names import Names

# A table with more columns than this is not tested.
_MOST_COLUMNS = 8
# Nor is one with fewer rows than this.
_FEWEST_ROWS = 8
# A column of numbers counts as a key only if an unrelated column with the same values would be
# expected to leave this many pairs of rows with equal keys.
_TELLING_TIES = 5
# Repeated keys are sought among this many rows first, which rejects most candidates cheaply.
_FIRST_ROWS = 2000


class _Column(NamedTuple):
    """A column, with its distinct values numbered in `codes`."""

    name: Any
    codes: Integers
    n_distinct: int
    numbers: Floats | None
    """None for text, dates and categories."""

    @classmethod
    def of(cls, name: Any, column: Any) -> "_Column":
        cells = column.to_list()
        codes = dict[str, int]()
        numbered = np.array([codes.setdefault(str(cell), len(codes)) for cell in cells])
        is_real = [isinstance(cell, numbers.Real) for cell in cells]
        has_text = any(isinstance(cell, str) for cell in cells)
        if has_text or not any(is_real) or "categor" in str(column.dtype).lower():
            return cls(name, numbered, len(codes), None)
        reals = [cell if real else math.nan for cell, real in zip(cells, is_real, strict=True)]
        return cls(name, numbered, len(codes), np.array(reals, float))


def _tied_pairs(keys: Sequence[_Column], n: int) -> int:
    """Return how many pairs among the first n rows agree in all these columns."""
    if not keys:
        return math.comb(n, 2)
    cells = sort_keys([key.codes[:n] for key in keys], [key.n_distinct for key in keys])
    counts = np.unique_counts(cells).counts
    return int(counts @ (counts - 1)) // 2


def _are_keys(keys: Sequence[_Column], n: int) -> bool:
    """Return whether these columns identify each of the n rows, and not just by chance.

    A measurement with few distinct values can happen to tell the rows apart. So unless the keys
    fill their whole grid, each numeric one must pass the test of `_TELLING_TIES`.
    """
    size = math.prod(key.n_distinct for key in keys)
    if size < n or _tied_pairs(keys, min(n, _FIRST_ROWS)) or _tied_pairs(keys, n):
        return False
    return size == n or all(
        _tied_pairs([*keys[:place], *keys[place + 1 :]], n) * _tied_pairs([key], n)
        >= _TELLING_TIES * math.comb(n, 2)
        for place, key in enumerate(keys)
        if key.numbers is not None
    )


def _advice(series: str, values: Floats) -> str:
    """Return how to pivot the pandas expression `series`. Counts get zeros for absent rows."""
    with np.errstate(invalid="ignore"):
        are_counts = bool(((values >= 0) & (values % 1 == 0)).all())
    if not are_counts:
        return f"To make it a tensor, pass {series}.to_xarray(), which needs xarray."
    return (
        f"To make it a tensor, pass {series}.to_xarray().fillna(0), which needs xarray. An absent "
        "row then counts as zero; if it means unmeasured, leave out the fillna."
    )


def tensor_advice(named_columns: Sequence[tuple[Any, Any]], dialect: Dialect) -> str:
    """Return how to make a long table a tensor, or "" if the table is not a long one.

    It is for a table that was refused because some columns hold text or dates.
    """
    if len(named_columns) > _MOST_COLUMNS or (n := len(named_columns[0][1])) < _FEWEST_ROWS:
        return ""
    columns = [_Column.of(*each) for each in named_columns]
    repeating = [column for column in columns if 2 * column.n_distinct <= n]
    subsets = (
        keys for size in range(2, len(columns)) for keys in itertools.combinations(repeating, size)
    )
    for keys in sorted(subsets, key=lambda keys: sum(key.numbers is not None for key in keys)):
        names = [key.name for key in keys]
        measured = [
            (c.name, c.numbers) for c in columns if c.numbers is not None and c.name not in names
        ]
        if measured and _are_keys(keys, n):
            name, values = measured[-1]
            advice = _advice(f"{dialect.to_pandas}.set_index({names})[{name!r}]", values)
            return f"X looks like a long table, with one row an entry. {advice}"
    return ""


def warn_if_long(values: np.ndarray, names: Names, table: str) -> None:
    """Warn if a table of numbers looks like a long one. `table` is how the advice spells X."""
    if getattr(names.indexes[0], "nlevels", 1) > 1 and values.size == len(values):
        advice = _advice(table if values.ndim == 1 else f"{table}.squeeze()", values)
        warn(f"X has a MultiIndex, but is clustered as one vector of values. {advice}")
    columns = names.indexes[-1]
    n = len(values)
    if values.ndim == 1 or columns is None or not 2 < len(columns) <= _MOST_COLUMNS:
        return
    # Numeric keys look like data, so require that every combination of them occurs exactly once.
    keys = values[:, :-1]
    if n < _FEWEST_ROWS or not (keys[:100] % 1 == 0).all():
        return
    lengths = [len(np.unique(key)) for key in keys.T]
    if math.prod(lengths) == n and max(lengths) < n and len(np.unique(keys, axis=0)) == n:
        series = f"{table}.set_index({columns[:-1].tolist()})[{columns[-1]!r}]"
        advice = _advice(series, values[:, -1])
        warn(f"X looks like a long table, but its keys are clustered as values. {advice}")
