"""The grid of the picture of blocks: its panels, with their captions and their clusters' shares."""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Integers
from ._annotations import Annotation
from ._bars import SHARES_INCHES, draw_shares, key_inches, name_shares
from ._panels import Grid
from ._text import literal, text_inches, write

# In inches: the usual and the least side of a cell, and the side that all together aim to fit in.
_CELL, _LEAST_CELL, _MOST_INCHES = 0.62, 0.45, 13
# In inches: the colour bar, and the space between two axes.
_COLOUR_BAR, _GAP = 1.3, 0.1


class Clusters(NamedTuple):
    """The clusters along one side of the picture, in the order of the heatmap."""

    cells: Integers
    """For each slice, the row or column of its cluster, or −1 if that is not drawn."""
    captions: list[list[str]]
    title: str
    annotations: list[Annotation]


def _label_axis(axis: Any, clusters: Clusters) -> None:
    texts = ["\n".join(literal(lines)[0]) for lines in clusters.captions]
    properties = literal([line for lines in clusters.captions for line in lines])[1]
    if axis.axis_name == "x":
        properties |= {"rotation": 90, "multialignment": "right"}
    axis.set_ticks(range(len(texts)), texts, fontsize=8, **properties)
    axis.set_tick_params(length=0)
    write(axis.set_label_text, clusters.title)


def _panel_size(
    grid: Grid, rows: Clusters, columns: Clusters, titles: list[list[str]]
) -> tuple[float, float]:
    counts = np.multiply((len(columns.captions), len(rows.captions)), grid)
    width, height = counts * np.clip(_MOST_INCHES / counts, _LEAST_CELL, _CELL)
    title_width = 1.15 * text_inches([line for title in titles for line in title])
    return max(width, title_width * grid.across, 1.5) / grid.across, max(height, 1.5) / grid.down


def figure_size(
    grid: Grid, rows: Clusters, columns: Clusters, titles: list[list[str]]
) -> tuple[float, float]:
    width, height = np.multiply(_panel_size(grid, rows, columns, titles), grid)
    beside, above_and_below = (
        max(map(text_inches, side.captions)) + 0.6 + (SHARES_INCHES + _GAP) * len(side.annotations)
        for side in (rows, columns)
    )
    title_height = 0.2 * (max(map(len, titles)) + 0.5)
    key_width, key_height = key_inches(rows.annotations + columns.annotations)
    return (
        width + beside + _COLOUR_BAR + key_width,
        max(height + above_and_below + title_height * grid.down, key_height),
    )


def _add_shares(
    figure: Any, places: list[Any], clusters: Clusters, *, sideways: bool, named: bool
) -> list[Any]:
    added = [figure.add_subplot(place, label="shares") for place in places]
    for ax, annotation in zip(added, clusters.annotations, strict=True):
        draw_shares(ax, annotation, clusters.cells, sideways=sideways)
        if named:
            name_shares(ax, annotation, sideways=sideways)
    return added


def add_panels(
    figure: Any, grid: Grid, rows: Clusters, columns: Clusters, titles: list[list[str]]
) -> list[Any]:
    """Return empty panels, with their captions, and with the shares at the left and on top."""
    left, above = len(rows.annotations), len(columns.annotations)
    width, height = _panel_size(grid, rows, columns, titles)
    widths = [SHARES_INCHES] * left + [width] * grid.across
    heights = [SHARES_INCHES] * above + [height] * grid.down
    places = figure.add_gridspec(
        len(heights), len(widths), width_ratios=widths, height_ratios=heights
    )
    added = []
    for index, title in enumerate(titles):
        (i, j), is_lowest = divmod(index, grid.across), index + grid.across >= len(titles)
        added.append(ax := figure.add_subplot(places[above + i, left + j], label="panel"))
        ax.set(xticks=[], yticks=[])
        if j == 0:
            at_left = [places[above + i, k] for k in range(left)]
            shares = _add_shares(figure, at_left, rows, sideways=True, named=is_lowest)
            _label_axis([*shares, ax][0].yaxis, rows)
        if is_lowest:
            _label_axis(ax.xaxis, columns)
        if i == 0:
            on_top = [places[k, left + j] for k in range(above)]
            ax = [*_add_shares(figure, on_top, columns, sideways=False, named=j == 0), ax][0]
        lines, properties = literal(title)
        ax.set_title("\n".join(lines), fontsize=9, **properties)
    return added
