"""The slices' names along an axis: all of them, or call-outs for those that matter most."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from .._core.arrays import Floats, Integers, evenly
from .._input.names import Names
from ._text import literal, text_inches, write

# The usual size of a name in points, and how many of that size sit well in an inch.
_SIZE, NAMES_PER_INCH = 8, 6.5
# Beyond the first of these many an inch the type shrinks, and beyond the second it is too small.
_MOST_AT_FULL_SIZE, _MOST_PER_INCH = 7.5, 9.5
# The length of a call-out's line, in points.
_LEADER = 12


def _middles(order: Integers) -> Floats:
    """Return each slice's place on the axis. One that fills several has their middle."""
    return np.bincount(order, np.arange(len(order))) / np.bincount(order)


def _spread(places: Floats, weights: Floats, gap: float, length: int) -> Floats:
    """Move rising places `gap` apart, within the axis. The heavier move less."""
    steps = gap * np.arange(len(places))
    moved = isotonic_regression(places - steps, weights=weights).x
    return moved.clip(-0.5, length - 0.5 - steps[-1]) + steps


def _call_outs(order: Integers, first: Sequence[int], most: int) -> tuple[Integers, Floats]:
    """Return the slices to name, and where: the `first`, then others where there is ample room."""
    middles, gap = _middles(order), len(order) / most
    slices = np.array(first[: max(2 * most // 3, 1)], np.int64)
    places: Floats = np.empty(0)
    if len(slices):
        ranks = np.argsort(middles[slices])
        slices = slices[ranks]
        places = _spread(middles[slices], 1 / (1.0 + ranks) ** 2, gap, len(order))
    for other in order[evenly(len(order), most // 2)]:
        if other not in slices and (np.abs(places - middles[other]) >= 1.5 * gap).all():
            slices, places = np.append(slices, other), np.append(places, middles[other])
    return slices[np.argsort(places)], np.sort(places)


def _draw_leaders(axis: Any, targets: Floats, places: Floats) -> None:
    """Join each name to its slice, under the x axis or at the right of the y axis."""
    axis.set_tick_params(length=0, pad=_LEADER + 1)
    line = {"arrowstyle": "-", "linewidth": 0.6, "color": "0.2", "shrinkA": 0, "shrinkB": 0}
    edge, offset, turn = (0, -_LEADER, 1) if axis.axis_name == "x" else (1, _LEADER, -1)
    for target, place in zip(targets, places, strict=True):
        axis.axes.annotate(
            "",
            xy=(target, edge)[::turn],
            xycoords=("data", "axes fraction")[::turn],
            xytext=(place, offset)[::turn],
            textcoords=("data", "offset points")[::turn],
            arrowprops=line,
            annotation_clip=False,
            in_layout=False,
        )


def all_names_fit(n: int, inches: float) -> bool:
    return n <= max(inches * _MOST_PER_INCH, 2)


def name_slices(
    axis: Any, names: Names, mode: int, order: Integers, inches: float, first: Sequence[int] = ()
) -> None:
    """Write the names along an axis, which has slice ``order[i]`` at i.

    If even small type has no room for all, those in `first` are named first, and in bold.
    """
    middles = _middles(order)
    n = len(middles)
    if all_names_fit(n, inches):
        slices: Integers = np.argsort(middles)
        places = middles[slices]
        # Widened clusters take room from the other slices, whose names may then have to move.
        lines = len(order) if all_names_fit(len(order), inches) else n
        if lines < len(order):
            places = _spread(places, np.ones(n), len(order) / n, len(order))
        size = _SIZE * min(_MOST_AT_FULL_SIZE * inches / lines, 1)
    else:
        slices, places = _call_outs(order, first, max(int(inches * NAMES_PER_INCH), 2))
        size = _SIZE
    texts, properties = literal(names.texts(mode, slices))
    closest = np.diff(places).min(initial=len(order)) / len(order) * inches
    if axis.axis_name == "x" and text_inches(texts) + 0.1 > closest:
        properties["rotation"] = 90
    axis.set_ticks(places, texts, fontsize=size, **properties)
    if not np.allclose(places, middles[slices], rtol=0) or (len(slices) < n and len(first)):
        _draw_leaders(axis, middles[slices], places)
    if len(slices) < n:
        for label, is_first in zip(axis.get_ticklabels(), np.isin(slices, first), strict=True):
            label.set_fontweight("bold" if is_first else "normal")
    thinned = f" ({len(slices)} of {n:,} named)" if len(slices) < n else ""
    write(axis.set_label_text, names.title(mode) + thinned)
