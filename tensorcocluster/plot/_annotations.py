"""What else is known about the slices: one reading and one set of colours for every picture."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._convex.solve.solution import Solution
from .._core.arrays import Floats, Integers
from .._input.columns import Column, read_columns
from .._input.matching import Rules
from .._input.names import as_text
from ._colours import MISSING, palette
from ._extra import matplotlib_module

# A key lists at most this many categories. So few distinct numbers count as categories too.
_MOST_LEVELS, _FEW_NUMBERS = 20, 6
# The steps of a scale of numbers, and how many of them its key shows.
_STEPS, _STEPS_IN_KEY = 31, 4
_QUALITATIVE, _SEQUENTIAL = ("Set1", "Dark2", "Set3", "Accent"), ("Greens", "Purples", "Oranges")
# These change in hue as well as in lightness, so that neighbouring categories can be told apart.
_ORDERED = ("RdPu", "YlGnBu", "YlOrBr")
_RULES = Rules(may_lack=True, may_add=True)


class Annotation(NamedTuple):
    name: str
    values: list[Any]
    """Each slice's value, or None if it is missing."""
    is_scale: bool
    """Whether the values are numbers on a scale, and not categories."""
    palette: Floats
    """RGBA rows, in the order of the values. The last is for missing ones."""
    shades: Integers
    """Each slice's row of the palette."""
    key: list[tuple[str, int]]
    """The legend's texts, with their rows of the palette."""

    @property
    def colours(self) -> Floats:
        return self.palette[self.shades]


class _Colouring(NamedTuple):
    """The colours of the values that are not missing, with fields as in an `Annotation`."""

    palette: Floats
    shades: Integers
    key: list[tuple[str, int]]


def _light_to_dark(names: Sequence[str], place: int, count: int) -> Floats:
    cmap = matplotlib_module("pyplot").get_cmap(names[place % len(names)])
    return np.array(cmap(np.linspace(0.1, 1, count)))


def _from_end_to_end(count: int, most: int) -> list[int]:
    return np.rint(np.linspace(0, count - 1, min(count, most))).astype(int).tolist()


def decimals_for(numbers: Floats) -> int:
    """Return the decimals that give the range of the numbers two digits."""
    return 1 - int(np.floor(np.log10(np.ptp(numbers[np.isfinite(numbers)]) or 1)))


def _on_a_scale(numbers: Floats, place: int) -> _Colouring:
    finite = numbers[np.isfinite(numbers)]
    low, span = finite.min(), np.ptp(finite) or 1.0
    shades = np.rint(np.clip((numbers - low) / span, 0, 1) * (_STEPS - 1)).astype(int)
    digits, shown = decimals_for(numbers), _from_end_to_end(_STEPS, _STEPS_IN_KEY)[::-1]
    key = [(as_text(round(low + span * step / (_STEPS - 1), digits)), step) for step in shown]
    return _Colouring(_light_to_dark(_SEQUENTIAL, place, _STEPS), shades, key)


def _in_order(codes: Integers, levels: list[Any], place: int) -> _Colouring:
    """Colour every level. Of too many, the key shows some, as that of a scale does."""
    shown = _from_end_to_end(len(levels), _MOST_LEVELS)
    key = [(as_text(levels[code]), code) for code in shown]
    return _Colouring(_light_to_dark(_ORDERED, place, len(levels)), codes, key)


def _in_no_order(codes: Integers, levels: list[Any], place: int) -> _Colouring:
    """Colour the commonest levels, and make the others black."""
    shown = np.sort(np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS])
    name = _QUALITATIVE[place % len(_QUALITATIVE)] if len(shown) <= 7 else "tab20b"
    key = [(as_text(levels[code]), shade) for shade, code in enumerate(shown)]
    key += [(f"{len(levels) - len(shown):,} others", len(shown))] * (len(shown) < len(levels))
    shades = np.full(len(levels), len(shown))
    shades[shown] = np.arange(len(shown))
    return _Colouring(np.vstack([palette(name, len(shown)), [0, 0, 0, 1]]), shades[codes], key)


def _values(column: Column, subject: str) -> list[Any]:
    # In a list, NumPy's finest times would become integers.
    cells = column.cells.astype(str) if column.cells.dtype.kind in "mM" else column.cells
    values = [value.item() if isinstance(value, np.generic) else value for value in cells.tolist()]
    values = [None if gone else each for each, gone in zip(values, column.is_missing, strict=True)]
    try:
        set(values)
    except TypeError as error:
        raise TypeError(
            f"{subject} has cells that hold several values ({error}). Pass one number or category "
            "for each slice, or a table with a column for each."
        ) from error
    return values


def _annotation(name: str, column: Column, subject: str, place: int) -> Annotation:
    values = _values(column, subject)
    known = [value for value in values if value is not None]
    found, categories = dict.fromkeys(known), column.order
    are_numbers = categories is None and all(isinstance(level, int | float) for level in found)
    if is_scale := are_numbers and len(found) > _FEW_NUMBERS:
        colouring = _on_a_scale(np.array(known, float), place)
    else:
        levels = sorted(found) if are_numbers else [*found] if categories is None else categories
        code_of = {level: code for code, level in enumerate(filter(found.__contains__, levels))}
        codes = np.array([code_of[value] for value in known], np.int64)
        colouring = (_in_order if column.is_ordered else _in_no_order)(codes, [*code_of], place)
    colours = np.vstack([colouring.palette, matplotlib_module("colors").to_rgba(MISSING)])
    shades = np.full(len(values), len(colours) - 1)
    shades[[value is not None for value in values]] = colouring.shades
    key = colouring.key + [("missing", len(colours) - 1)] * (len(known) < len(values))
    return Annotation(name, values, is_scale, colours, shades, key)


def read_annotations(
    given: Any, solution: Solution, shown: Sequence[int]
) -> dict[int, list[Annotation]]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"annotations must be a dict by mode, but its type is {type(given).__name__}. Pass one "
            "such as {0: status}."
        )
    names, found = solution._names, dict[int, list[Annotation]]()
    entries = enumerate(names.by_mode(given or {}, "annotations"))
    tables = {mode: table for mode, table in entries if table is not None}
    for mode in tables:
        if mode not in shown:
            raise ValueError(
                f"annotations names mode {mode}, which is neither the rows nor the columns. Put it "
                "in `modes`, or leave it out."
            )
        subject = f"annotations[{names.dims[mode]!r}]"
        for column in read_columns(tables, mode, names, solution._shape[mode], subject, _RULES):
            name = names.title(mode) if column.name is None else as_text(column.name)
            place = sum(map(len, found.values()))
            found.setdefault(mode, []).append(_annotation(name, column, subject, place))
    return found
