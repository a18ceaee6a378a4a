"""The grid of a heatmap: its panels, with their trees, bars and names."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Floats, Integers, evenly
from ._annotations import Bar, draw_bars, key_inches
from ._axes import NAMES_PER_INCH, name_slices, new_figure
from ._colours import MISSING
from ._dendrogram import draw_tree
from ._extra import matplotlib_module
from ._panels import Panels
from ._subject import Subject
from ._text import literal, text_inches, write

_MOST_BOUNDARIES = 60
_TREE, _COLOUR_BAR, _LINE, _BAR = 0.9, 1.2, 0.17, 0.2  # inches


@dataclass(frozen=True)
class Side:
    """The mode along the rows or the columns. The one column of a vector has `mode` None."""

    mode: int | None
    order: Integers
    labels: Integers
    tree: Floats | None
    bars: list[Bar]

    @classmethod
    def of(cls, subject: Subject, mode: int | None, bars: dict[int, list[Bar]]) -> "Side":
        if mode is None:
            return cls(None, np.zeros(1, int), np.zeros(1, int), None, [])
        labels, tree = subject.solution.labels[mode], subject.tree(mode)
        order = subject.order(mode)
        return cls(mode, order, labels[order], tree, bars.get(mode, []))

    def cells(self, most: int) -> Integers:
        n = len(self.order)
        return np.argsort(self.order) * min(n, most) // n

    def edges(self) -> Floats:
        """Return the ends of the clusters, or nothing where lines would only make a grid."""
        n, starts = len(self.order), np.flatnonzero(np.diff(self.labels)) + 1
        if len(starts) == n - 1 or len(starts) > _MOST_BOUNDARIES:
            return np.empty(0)
        return np.concatenate([[0], starts, [n]]) - 0.5

    def wanted_inches(self, panels: int, most: float) -> float:
        """Return the length of one of `panels`: room for every name, if `most` in all allows it."""
        if self.mode is None:
            return 1.0
        each = max(1.1 * len(self.order) / NAMES_PER_INCH, 3.5 / panels, 1.0)
        return min(each, max(most / panels, 2.2 if panels < 6 else 1.9))

    def margin_inches(self, subject: Subject) -> float:
        """Return the room that the tree, the names and the axis label take."""
        if self.mode is None:
            return 0.0
        some = self.order[evenly(len(self.order), 100)]
        names = subject.solution._names.texts(self.mode, some)
        return text_inches(names) + 3 * _LINE + sum(self.strips(_TREE))

    def strips(self, tree_inches: float) -> list[float]:
        """Return the inches of what lies before the panels: the tree, then the bars."""
        return [tree_inches] * (self.tree is not None) + [_BAR * len(self.bars)] * bool(self.bars)


def _read_figure(fig: Any, size: tuple[float, float]) -> Any:
    if fig is None:
        return new_figure(size)
    if not isinstance(fig, matplotlib_module("figure").FigureBase):
        raise TypeError(
            f"fig must be a Matplotlib Figure or SubFigure, but its type is {type(fig).__name__}. "
            "The heatmap makes several axes: pass an empty figure, or None for a new one."
        )
    return fig


def _annotate(
    axis: Any, subject: Subject, side: Side, inches: float, *, named: bool, numbered: bool
) -> None:
    """Put the cluster numbers on the side of the tree, and the names opposite."""
    is_rows = axis.axis_name == "y"
    if is_rows:
        axis.tick_right()
        axis.set_label_position("right")
    axis.set_ticks([])
    if named and side.mode is not None:
        names = subject.solution._names
        # Beside bars that tell of every slice, a few of the names would only be clutter.
        if side.bars and len(side.order) > inches * NAMES_PER_INCH:
            write(axis.set_label_text, f"{names.title(side.mode)} ({len(side.order):,})")
        else:
            name_slices(axis, names, side.mode, side.order, inches)
    if numbered and len(edges := side.edges()) > 2:
        roomy = np.diff(edges) / len(side.order) * inches >= 0.5 / NAMES_PER_INCH
        middles = ((edges[:-1] + edges[1:]) / 2)[roomy]
        axis.remove_overlapping_locs = False
        axis.set_ticks(middles, side.labels[middles.astype(int)], minor=True)
        axis.set_tick_params(
            "minor", length=0, pad=2, labelsize=8, label1On=is_rows, label2On=not is_rows
        )


def _draw_panel(ax: Any, image: Floats, rows: Side, columns: Side, style: dict) -> Any:
    left, right, bottom, top = extent = (
        -0.5,
        len(columns.order) - 0.5,
        len(rows.order) - 0.5,
        -0.5,
    )
    drawn = ax.imshow(
        image, extent=extent, origin="upper", aspect="auto", interpolation="nearest", **style
    )
    # NaN is transparent in every colour map, so the background shows what is missing.
    ax.set_facecolor(MISSING)
    ax.grid(False)
    line = "0.1" if min(style["cmap"](0.5)[:3]) > 0.7 else "white"  # on a map with a pale middle
    ax.hlines(rows.edges()[1:-1], left, right, color=line, linewidth=1.3)
    ax.vlines(columns.edges()[1:-1], bottom, top, color=line, linewidth=1.3)
    return drawn


class Layout:
    """A grid of panels, with the trees and the bars at its left and its top."""

    def __init__(
        self, subject: Subject, rows: Side, columns: Side, panels: Panels, fig: Any
    ) -> None:
        self._subject, self._rows, self._columns, self._panels = subject, rows, columns, panels
        self._titles = titles = panels.titles()
        width = max(
            columns.wanted_inches(panels.across, 8), *(1.1 * text_inches(t) for t in titles)
        )
        height, key = rows.wanted_inches(panels.down, 6), key_inches(rows.bars + columns.bars)
        margins = (
            rows.margin_inches(subject) + _COLOUR_BAR + key[0],
            columns.margin_inches(subject) + _LINE * (max(map(len, titles)) + 1) * panels.down,
        )
        size = width * panels.across + margins[0], max(height * panels.down + margins[1], key[1])
        self.figure = figure = _read_figure(fig, size)
        widths = rows.strips(_TREE) + [width] * panels.across
        heights = columns.strips(0.7 * _TREE) + [height] * panels.down
        self._grid = figure.add_gridspec(
            len(heights), len(widths), width_ratios=widths, height_ratios=heights
        )
        self._left, self._above = len(widths) - panels.across, len(heights) - panels.down
        inches = np.maximum(figure.bbox.size / figure.dpi - margins, 1)
        self._inches = inches / (panels.across, panels.down)

    def _add_strips(self, side: Side, places: list[Any], sideways: bool, named: bool) -> list[Any]:
        added = []
        if side.mode is not None and side.tree is not None:
            added.append(self.figure.add_subplot(places[0], label="tree"))
            draw_tree(added[0], self._subject, side.mode, side.tree, side.order, sideways=sideways)
            added[0].set_axis_off()
        if side.bars:
            added.append(self.figure.add_subplot(places[-1], label="annotations"))
            draw_bars(added[-1], side.bars, side.order, sideways=sideways, named=named)
        return added

    def add_panel(self, index: int, image: Floats, style: dict) -> Any:
        subject, rows, columns, panels = self._subject, self._rows, self._columns, self._panels
        (i, j), grid = divmod(index, panels.across), self._grid
        ax = self.figure.add_subplot(grid[self._above + i, self._left + j], label="panel")
        drawn, above = _draw_panel(ax, image, rows, columns, style), []
        lowest = index + panels.across >= panels.count
        rightmost = j == panels.across - 1 or index == panels.count - 1
        _annotate(ax.xaxis, subject, columns, self._inches[0], named=lowest, numbered=i == 0)
        _annotate(ax.yaxis, subject, rows, self._inches[1], named=rightmost, numbered=j == 0)
        if j == 0:
            self._add_strips(
                rows, [grid[self._above + i, k] for k in range(self._left)], True, lowest
            )
        if i == 0:
            places = [grid[k, self._left + j] for k in range(self._above)]
            above = self._add_strips(columns, places, False, rightmost)
        lines, properties = literal(self._titles[index])
        (above[0] if above else ax).set_title("\n".join(lines), fontsize=9, **properties)
        return drawn
