"""The grid of a heatmap: its panels, with their trees, bars and names."""

from typing import Any

import numpy as np

from .._core.arrays import Floats
from ._annotations import draw_bars, key_inches
from ._axes import NAMES_PER_INCH, name_slices, read_figure
from ._colours import MISSING
from ._panels import Panels
from ._side import LINE, TREE, Side
from ._split_tree import draw_split_tree
from ._subject import Subject
from ._text import literal, text_inches, write

_COLOUR_BAR = 1.2  # inches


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
        if side.bars and side.n > inches * NAMES_PER_INCH:
            write(axis.set_label_text, f"{names.title(side.mode)} ({side.n:,})")
        else:
            name_slices(axis, names, side.mode, side.order, inches)
        if side.is_widened:
            axis.label.set_text(f"{axis.label.get_text()}\nsmall clusters are widened")
    if numbered and len(edges := side.edges()) > 2:
        roomy = np.diff(edges) / len(side.order) * inches >= 0.4 / NAMES_PER_INCH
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
        self._subject, self._panels = subject, panels
        self._titles = titles = panels.titles()
        width = max(
            columns.wanted_inches(panels.across, 8), *(1.1 * text_inches(t) for t in titles)
        )
        height, key = rows.wanted_inches(panels.down, 6), key_inches(rows.bars + columns.bars)
        margins = (
            rows.margin_inches(subject) + _COLOUR_BAR + key[0],
            columns.margin_inches(subject) + LINE * (max(map(len, titles)) + 1) * panels.down,
        )
        size = width * panels.across + margins[0], max(height * panels.down + margins[1], key[1])
        self.figure = figure = read_figure(fig, size)
        widths = rows.strips(TREE) + [width] * panels.across
        heights = columns.strips(0.7 * TREE) + [height] * panels.down
        self._grid = figure.add_gridspec(
            len(heights), len(widths), width_ratios=widths, height_ratios=heights
        )
        self._left, self._above = len(widths) - panels.across, len(heights) - panels.down
        inches = np.maximum(figure.bbox.size / figure.dpi - margins, 1)
        self._inches = inches / (panels.across, panels.down)
        self.rows, self.columns = rows.widened(self._inches[1]), columns.widened(self._inches[0])

    def _add_strips(self, side: Side, places: list[Any], sideways: bool, named: bool) -> list[Any]:
        added = []
        if side.mode is not None and side.tree is not None:
            added.append(self.figure.add_subplot(places[0], label="tree"))
            labels, inches = self._subject.solution.labels[side.mode], self._inches[int(sideways)]
            draw_split_tree(added[0], side.tree, labels, side.order, inches, sideways=sideways)
        if side.bars:
            added.append(self.figure.add_subplot(places[-1], label="annotations"))
            draw_bars(added[-1], side.bars, side.order, sideways=sideways, named=named)
        return added

    def add_panel(self, index: int, image: Floats, style: dict) -> Any:
        subject, rows, columns, panels = self._subject, self.rows, self.columns, self._panels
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
