"""Annotations in Matplotlib: a colour for each slice, each cluster's shares, and their key."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Floats, Integers
from .._input.names import as_text
from ._annotations import Annotation, decimals_for
from ._axes import add_legend
from ._colours import text_colour_on
from ._extra import matplotlib_module
from ._text import literal, text_inches, write

# In inches: the length of a cluster's stacked bar, and the part of it that a percentage needs.
SHARES_INCHES, _PERCENTAGE = 1.3, 0.27
# A stacked bar's share of its row or column.
_THICKNESS = 0.7
# In characters: what fits along a stacked bar.
_LONGEST_NAME = 20


def draw_bars(
    ax: Any, bars: Sequence[Annotation], order: Integers, *, sideways: bool, named: bool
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


def _shares(annotation: Annotation, cells: Integers) -> Floats:
    """Return a row for each cluster, with its share of each colour of the palette."""
    counts = np.zeros((cells.max() + 1, len(annotation.palette)))
    np.add.at(counts, (cells[cells >= 0], annotation.shades[cells >= 0]), 1)
    return counts / counts.sum(axis=1, keepdims=True)


def _medians(annotation: Annotation, cells: Integers) -> list[str]:
    numbers = np.array(annotation.values, float)
    known = (numbers[(cells == cell) & np.isfinite(numbers)] for cell in range(cells.max() + 1))
    decimals = decimals_for(numbers) + 1
    return [f"median {as_text(np.median(x).round(decimals))}" if len(x) else "" for x in known]


def draw_shares(ax: Any, annotation: Annotation, cells: Integers, *, sideways: bool) -> None:
    """Draw a stacked bar for each row or column. `cells` has that of each slice, or −1."""
    shares, turn = _shares(annotation, cells), -1 if sideways else 1
    cell, shade = np.nonzero(shares)
    lengths, ends = shares[cell, shade], shares.cumsum(axis=1)[cell, shade]
    along = cell[:, None] + np.array([-1, 1, 1, -1]) * _THICKNESS / 2
    across = ends[:, None] - np.outer(lengths, [1, 1, 0, 0])
    boxes = matplotlib_module("collections").PolyCollection(
        np.stack([along, across][::turn], axis=-1),
        facecolors=annotation.palette[shade],
        linewidths=0,
        antialiased=False,  # or pale seams would show between the steps of a scale
    )
    ax.add_collection(boxes, autolim=False)
    style = {"ha": "center", "va": "center", "fontsize": 7, "rotation": 0 if sideways else 90}
    if annotation.is_scale:
        backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        for place, text in enumerate(_medians(annotation, cells)):
            ax.text(*(place, 0.5)[::turn], text, color="black", bbox=backing, **style)
    else:
        for each in np.flatnonzero(lengths * SHARES_INCHES >= _PERCENTAGE):
            middle = cell[each], ends[each] - lengths[each] / 2
            colour = text_colour_on(annotation.palette[shade[each]])
            # Rounding must not make a cluster with an exception look pure.
            share = lengths[each] if lengths[each] == 1 else min(lengths[each], 0.99)
            ax.text(*middle[::turn], f"{share:.0%}", color=colour, **style)
    span = -0.5, len(shares) - 0.5
    ax.set(xlim=(0, 1) if sideways else span, ylim=span[::-1] if sideways else (0, 1))
    ax.set(xticks=[], yticks=[], frame_on=False)


def name_shares(ax: Any, annotation: Annotation, *, sideways: bool) -> None:
    name = as_text(annotation.name, _LONGEST_NAME)
    write(ax.set_xlabel if sideways else ax.set_ylabel, name, fontsize=8)


def key_inches(bars: Sequence[Annotation]) -> tuple[float, float]:
    """Return the width and the height of the legend."""
    texts = [text for bar in bars for text in (bar.name, *(entry for entry, _ in bar.key))]
    return (text_inches(texts) + 0.6, 0.19 * len(texts) + 0.3) if bars else (0.0, 0.0)


def add_key(figure: Any, bars: Sequence[Annotation]) -> None:
    """One legend holds all the bars' keys, since several outside a figure would overlap."""
    entries: list[tuple[str, Any]] = []
    for bar in bars:
        entries += [(bar.name, None), *((text, bar.palette[shade]) for text, shade in bar.key)]
    patch = matplotlib_module("patches").Patch
    handles = [patch(visible=False) if c is None else patch(facecolor=c) for _, c in entries]
    style = {"loc": "outside right upper", "frameon": False, "handlelength": 1}
    legend = add_legend(figure, handles, [text for text, _ in entries], **style)
    for artist, (_, colour) in zip(legend.get_texts(), entries, strict=True):
        artist.set_fontweight("bold" if colour is None else "normal")
