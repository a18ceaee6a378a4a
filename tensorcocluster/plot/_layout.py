"""The grid of a heatmap: its panels, with their trees, bars and names."""

import functools
from typing import Any

import numpy as np

from .._core.arrays import Floats
from ._axes import read_figure
from ._bars import draw_bars, key_inches
from ._colours import MISSING
from ._names import all_names_fit, name_slices
from ._notable import notable_slices
from ._panels import Grid, Panels
from ._side import LINE, TREE, Side
from ._split_tree import draw_split_tree
from ._subject import Subject
from ._text import literal, text_inches, write

# In inches: the colour bar, and the size that all panels together aim to fit in.
_COLOUR_BAR, _WIDTH, _HEIGHT = 1.2, 8, 6
# The label of an axis shorter than this is set in small type.
_NARROW = 2.5
# In inches: the height of a cluster's number, and the width of one digit.
_NUMBER_HEIGHT, _DIGIT = 0.115, 0.072


def _numbered(side: Side, inches: float, is_rows: bool) -> Floats:
    """Return the middles of the clusters whose numbers have room. The widest come first."""
    edges = side.edges()
    middles = (edges[:-1] + edges[1:]) / 2
    digits = np.char.str_len(side.labels[middles.astype(int)].astype(str))
    extents = np.full(len(middles), _NUMBER_HEIGHT) if is_rows else _DIGIT * (digits + 0.7)
    reaches = extents / 2 * len(side.order) / inches
    kept: list[int] = []
    for each in np.argsort(-np.diff(edges), kind="stable"):
        if (np.abs(middles[kept] - middles[each]) >= reaches[kept] + reaches[each]).all():
            kept.append(each)
    return middles[sorted(kept)]


def _number_clusters(axis: Any, side: Side, inches: float) -> None:
    """Put the clusters' numbers on the side of the tree, opposite the names."""
    if len(side.edges()) <= 2:
        return
    is_rows = axis.axis_name == "y"
    middles = _numbered(side, inches, is_rows)
    axis.remove_overlapping_locs = False
    axis.set_ticks(middles, side.labels[middles.astype(int)], minor=True)
    axis.set_tick_params(
        "minor", length=0, pad=2, labelsize=8, label1On=is_rows, label2On=not is_rows
    )


def _draw_panel(ax: Any, image: Floats, rows: Side, columns: Side, style: dict) -> Any:
    left, right = -0.5, len(columns.order) - 0.5
    top, bottom = -0.5, len(rows.order) - 0.5
    extent = left, right, bottom, top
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
        self._subject, self._panels, self._titles = subject, panels, panels.titles()
        self.rows, self.columns = rows, columns
        self._notable = functools.cache(functools.partial(notable_slices, subject))
        self._title_width = 1.1 * text_inches([line for title in self._titles for line in title])
        self._key = key_inches(rows.bars + columns.bars)
        self._beside = rows.margin_inches(subject) + _COLOUR_BAR + self._key[0]
        self._above_and_below = columns.margin_inches(subject)

        self.grid = grid = panels.grid(self._figure_size)
        self.figure = figure = read_figure(fig, self._figure_size(grid))
        width, height = self._wanted_panel_size(grid)
        widths = rows.strips(TREE) + [width] * grid.across
        heights = columns.strips(0.7 * TREE) + [height] * grid.down
        self._places = figure.add_gridspec(
            len(heights), len(widths), width_ratios=widths, height_ratios=heights
        )
        self._left, self._above = len(widths) - grid.across, len(heights) - grid.down
        # The caller's figure may give a panel another size than it wanted.
        self._inches = np.maximum(figure.bbox.size / figure.dpi - self._margins(grid), 1) / grid
        self.rows, self.columns = rows.widened(self._inches[1]), columns.widened(self._inches[0])

    def _wanted_panel_size(self, grid: Grid) -> tuple[float, float]:
        width = max(self.columns.wanted_inches(grid.across, _WIDTH), self._title_width)
        return width, self.rows.wanted_inches(grid.down, _HEIGHT)

    def _margins(self, grid: Grid) -> tuple[float, float]:
        titles = LINE * (max(map(len, self._titles)) + 1) * grid.down
        return self._beside, self._above_and_below + titles

    def _figure_size(self, grid: Grid) -> tuple[float, float]:
        width, height = np.multiply(self._wanted_panel_size(grid), grid) + self._margins(grid)
        return width, max(height, self._key[1])

    def _name(self, axis: Any, side: Side, inches: float, panels: int) -> None:
        if side.mode is None:
            return
        names, do_all_fit = self._subject.solution._names, all_names_fit(side.n, inches)
        first = [] if do_all_fit else self._notable(side.mode)
        # Beside bars that tell of every slice, names picked at even steps would only be clutter.
        if side.bars and not do_all_fit and not first:
            write(axis.set_label_text, f"{names.title(side.mode)} ({side.n:,}, not named)")
        else:
            name_slices(axis, names, side.mode, side.order, inches, first)
        axis.label.set_text("\n".join([axis.label.get_text(), *side.remarks(panels)]))
        if inches < _NARROW:
            axis.label.set_fontsize(8)

    def _add_strips(self, side: Side, places: list[Any], sideways: bool, named: bool) -> list[Any]:
        added = []
        if side.mode is not None and side.tree is not None:
            added.append(self.figure.add_subplot(places[0], label="tree"))
            labels, inches = self._subject.solution.labels[side.mode], self._inches[int(sideways)]
            # Beside a legend, a cluster's colour would be read as an annotation's.
            is_coloured = not (self.rows.bars or self.columns.bars)
            style = {"sideways": sideways, "is_coloured": is_coloured}
            merges = self._subject.merges(side.mode)
            draw_split_tree(added[0], side.tree, merges, labels, side.order, inches, **style)
        if side.bars:
            added.append(self.figure.add_subplot(places[-1], label="annotations"))
            draw_bars(added[-1], side.bars, side.order, sideways=sideways, named=named)
        return added

    def add_panel(self, index: int, image: Floats, style: dict) -> Any:
        rows, columns, grid, places = self.rows, self.columns, self.grid, self._places
        (i, j), (width, height) = divmod(index, grid.across), self._inches
        ax = self.figure.add_subplot(places[self._above + i, self._left + j], label="panel")
        drawn, above = _draw_panel(ax, image, rows, columns, style), []
        ax.set(xticks=[], yticks=[])
        ax.yaxis.tick_right()
        ax.yaxis.set_label_position("right")
        if is_lowest := index + grid.across >= self._panels.count:
            self._name(ax.xaxis, columns, width, grid.across)
        if is_rightmost := j == grid.across - 1 or index == self._panels.count - 1:
            self._name(ax.yaxis, rows, height, grid.down)
        if j == 0:
            _number_clusters(ax.yaxis, rows, height)
            at_left = [places[self._above + i, k] for k in range(self._left)]
            self._add_strips(rows, at_left, sideways=True, named=is_lowest)
        if i == 0:
            _number_clusters(ax.xaxis, columns, width)
            on_top = [places[k, self._left + j] for k in range(self._above)]
            above = self._add_strips(columns, on_top, sideways=False, named=is_rightmost)
        lines, properties = literal(self._titles[index])
        (above[0] if above else ax).set_title("\n".join(lines), fontsize=9, **properties)
        return drawn
