"""Bars of what else is known about the slices, beside a heatmap."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._convex.solve.solution import Solution
from .._core.arrays import Floats, Integers
from .._input.columns import Column, read_columns
from .._input.matching import Rules
from .._input.names import as_text
from ._axes import add_legend
from ._colours import MISSING, palette
from ._extra import matplotlib_module
from ._text import literal, text_inches

# A bar colours at most this many categories. So few distinct numbers count as categories too.
_MOST_LEVELS, _FEW_NUMBERS = 20, 6
_QUALITATIVE, _SEQUENTIAL = ("Set1", "Dark2", "Set3", "Accent"), ("Greens", "Purples", "Oranges")
_RULES = Rules(may_lack=True, may_add=True)


class Bar(NamedTuple):
    name: str
    colours: Floats
    """An RGBA row for each slice."""
    key: list[tuple[str, Any]]
    """The legend's texts and colours."""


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


def _bar(name: str, column: Column, place: int) -> Bar:
    is_missing = column.is_missing
    # In a list, NumPy's finest times would become integers.
    cells = column.cells.astype(str) if column.cells.dtype.kind in "mM" else column.cells
    values = [value.item() if isinstance(value, np.generic) else value for value in cells.tolist()]
    values = [None if gone else value for value, gone in zip(values, is_missing, strict=True)]
    found = dict.fromkeys(value for value in values if value is not None)
    categories = column.order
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
    names, bars = solution._names, dict[int, list[Bar]]()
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
