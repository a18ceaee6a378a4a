"""Bars of what else is known about the slices, beside a heatmap."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._convex.solve.solution import Solution
from .._core.arrays import Floats, Integers
from .._input.names import as_text, listed, places_in
from .._input.tables import foreign_columns, is_foreign_table
from ._axes import add_legend
from ._colours import MISSING, palette
from ._extra import matplotlib_module
from ._text import literal, text_inches

# A bar colours at most this many categories. So few distinct numbers count as categories too.
_MOST_LEVELS, _FEW_NUMBERS = 20, 6
_QUALITATIVE, _SEQUENTIAL = ("Set1", "Dark2", "Set3", "Accent"), ("Greens", "Purples", "Oranges")


class Bar(NamedTuple):
    name: str
    colours: Floats
    """An RGBA row for each slice."""
    key: list[tuple[str, Any]]
    """The legend's texts and colours."""


def _in_order(table: Any, index: Any, subject: str) -> Any:
    """Return the table's rows in the order of the slices, matched by name if both have names."""
    own = table.index
    if index is None or own.equals(index):
        return table
    if own.is_unique and index.isin(own).any():
        return table.reset_index(drop=True).reindex(places_in(own, index))
    if type(own).__name__ == "RangeIndex":
        return table
    raise ValueError(
        f"{subject} has names such as {listed(own[:3])}, which repeat or are not the slices', such "
        f"as {listed(index[:3])}. Index it by their names, or pass an array in their order."
    )


def _columns(given: Any, solution: Solution, mode: int) -> list[tuple[str, Any]]:
    names, n = solution._names, solution._shape[mode]
    subject = f"annotations[{names.dims[mode]!r}]"
    given = given.to_series() if hasattr(given, "dims") else given
    if getattr(getattr(given, "schema", None), "pandas_metadata", None):
        given = given.to_pandas()  # an Arrow table may hold an index
    if hasattr(given, "reindex") and hasattr(given, "iloc"):
        given = _in_order(given, names.indexes[mode], subject)
    if is_foreign_table(given):
        columns = foreign_columns(given)
    elif hasattr(given, "columns"):
        columns = list(given.items())
    elif np.ndim(given) == 2:
        columns = list(enumerate(np.asarray(given).T))
    else:
        columns = [(getattr(given, "name", None), given)]
    for _, values in columns:
        if np.ndim(values) != 1 or len(values) != n:
            raise ValueError(
                f"{subject} has the shape {np.shape(given)}, but the mode has {n} slices. Pass one "
                "value, or one row, for each."
            )
    return [(names.title(mode) if name is None else as_text(name), each) for name, each in columns]


def _is_missing(value: Any) -> bool:
    return value is None or (value == value) is not True


def _numbers_bar(name: str, numbers: Floats, place: int) -> Bar:
    cmap = matplotlib_module("pyplot").get_cmap(_SEQUENTIAL[place % len(_SEQUENTIAL)])
    finite = numbers[np.isfinite(numbers)]
    low, high = finite.min(), finite.max()
    colours = cmap(0.1 + 0.9 * (numbers - low) / (high - low or 1))
    shares, digits = np.linspace(1, 0, 4), 1 - int(np.floor(np.log10(high - low or 1)))
    return Bar(
        name,
        colours,
        [(as_text(round(low + s * (high - low), digits)), cmap(0.1 + 0.9 * s)) for s in shares],
    )


def _levels_bar(name: str, values: list[Any], levels: list[Any], place: int) -> Bar:
    counts = Counter(values)
    kept = set(sorted(levels, key=lambda level: -counts[level])[:_MOST_LEVELS])
    shown = [level for level in levels if level in kept]
    colours = palette(
        _QUALITATIVE[place % len(_QUALITATIVE)] if len(shown) <= 7 else "tab20b", len(shown)
    )
    key = [(as_text(level), colour) for level, colour in zip(shown, colours, strict=True)]
    key += [(f"{len(levels) - len(shown):,} others", "black")] * (len(shown) < len(levels))
    codes = {level: code for code, level in enumerate(shown)}
    return Bar(name, np.vstack([colours, [0, 0, 0, 1]])[[codes.get(v, -1) for v in values]], key)


def _bar(name: str, column: Any, place: int) -> Bar:
    values = column.tolist() if hasattr(column, "tolist") else list(column)
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    is_missing = np.array(list(map(_is_missing, values)))
    values = [None if gone else value for value, gone in zip(values, is_missing, strict=True)]
    found = dict.fromkeys(value for value in values if value is not None)
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    are_numbers = categories is None and all(isinstance(level, int | float) for level in found)
    if are_numbers and len(found) > _FEW_NUMBERS:
        bar = _numbers_bar(name, np.array(values, float), place)
    else:
        levels = sorted(found) if are_numbers else [*found] if categories is None else categories
        bar = _levels_bar(name, values, [level for level in levels if level in found], place)
    bar.colours[is_missing] = matplotlib_module("colors").to_rgba(MISSING)
    return bar._replace(key=bar.key + [("missing", MISSING)] * bool(is_missing.any()))


def read_annotations(given: Any, solution: Solution, shown: Sequence[int]) -> dict[int, list[Bar]]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"annotations must be a dict by mode, but its type is {type(given).__name__}. Pass one "
            "such as {0: status}."
        )
    bars: dict[int, list[Bar]] = {}
    for mode, entry in enumerate(solution._names.by_mode(given or {}, "annotations")):
        if entry is not None and mode not in shown:
            raise ValueError(
                f"annotations names mode {mode}, which is neither the rows nor the columns. Put it "
                "in `modes`, or leave it out."
            )
        for name, column in [] if entry is None else _columns(entry, solution, mode):
            place = sum(map(len, bars.values()))
            bars.setdefault(mode, []).append(_bar(name, column, place))
    return bars


def draw_bars(
    ax: Any, bars: Sequence[Bar], order: Integers, *, sideways: bool, named: bool
) -> None:
    image = np.array([bar.colours[order] for bar in bars])
    ax.imshow(image.swapaxes(0, 1) if sideways else image, aspect="auto", interpolation="nearest")
    ax.set(xticks=[], yticks=[], frame_on=False)
    if named:
        texts, properties = literal([bar.name for bar in bars])
        axis = ax.xaxis if sideways else ax.yaxis
        axis.set_ticks(range(len(bars)), texts, fontsize=8, rotation=90 * sideways, **properties)
        axis.set_tick_params(length=0)
        if not sideways:
            axis.tick_right()


def key_inches(bars: Sequence[Bar]) -> tuple[float, float]:
    """Return the width and the height of the legend."""
    texts = [text for bar in bars for text in (bar.name, *(entry for entry, _ in bar.key))]
    return (text_inches(texts) + 0.6, 0.19 * len(texts) + 0.3) if bars else (0.0, 0.0)


def add_key(figure: Any, bars: Sequence[Bar]) -> None:
    """One legend holds all the bars' keys, since several outside a figure would overlap."""
    entries = [entry for bar in bars for entry in [(bar.name, None), *bar.key]]
    patch = matplotlib_module("patches").Patch
    handles = [patch(visible=False) if c is None else patch(facecolor=c) for _, c in entries]
    style = {"loc": "outside right upper", "frameon": False, "handlelength": 1}
    legend = add_legend(figure, handles, [text for text, _ in entries], **style)
    for artist, (_, colour) in zip(legend.get_texts(), entries, strict=True):
        artist.set_fontweight("bold" if colour is None else "normal")
