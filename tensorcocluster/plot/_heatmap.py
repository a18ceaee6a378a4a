"""The clustered heatmap."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats, Integers, evenly
from .._solve.solution import Solution
from ._axes import NAMES_PER_INCH, name_slices, new_figure
from ._cells import cell_means, colour_limits
from ._dendrogram import draw_tree
from ._extra import matplotlib_module
from ._order import slice_order
from ._panels import Panels
from ._subject import Subject, read_subject
from ._text import as_text, literal, slice_names, text_inches, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from .._estimator import ConvexCoClustering

_MOST_CELLS = 1000  # along a side of the figure: about its pixels
_MOST_BOUNDARIES = 60
_MISSING = "0.8"
_TREE, _COLOUR_BAR, _LINE = 0.9, 1.2, 0.17  # inches


@dataclass(frozen=True)
class _Side:
    """The mode along the rows or the columns. The one column of a vector has `mode` None."""

    mode: int | None
    order: Integers
    labels: Integers
    tree: Floats | None

    @classmethod
    def of(cls, subject: Subject, mode: int | None) -> "_Side":
        if mode is None:
            return cls(None, np.zeros(1, int), np.zeros(1, int), None)
        labels, tree = subject.solution.labels[mode], subject.tree(mode)
        order = slice_order(labels, tree)
        return cls(mode, order, labels[order], tree)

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
        names = slice_names(subject.solution._names, self.mode, some)
        return text_inches(names) + 3 * _LINE + _TREE * (self.tree is not None)


def _read_modes(subject: Subject, modes: Any) -> list[int]:
    if modes is None:
        return subject.longest_modes()
    keys = [modes] if isinstance(modes, str) or not np.iterable(modes) else list(modes)
    found = [subject.solution._names.mode(key, "modes") for key in keys]
    if len(found) not in (1, 2) or len(set(found)) < len(found):
        raise ValueError(
            f"modes must name the rows and the columns, each once, but it is {modes!r}. Pass two "
            "different modes, such as (0, 1), or one for a single column."
        )
    return found


def _read_figure(fig: Any, size: tuple[float, float]) -> Any:
    if fig is None:
        return new_figure(size)
    if not isinstance(fig, matplotlib_module("figure").FigureBase):
        raise TypeError(
            f"fig must be a Matplotlib Figure or SubFigure, but its type is {type(fig).__name__}. "
            "The heatmap makes several axes: pass an empty figure, or None for a new one."
        )
    return fig


def _images(subject: Subject, rows: _Side, columns: _Side, panels: Panels) -> Floats:
    """Return one matrix a panel."""
    sides = {
        side.mode: side.cells(_MOST_CELLS // count)
        for side, count in ((rows, panels.down), (columns, panels.across))
        if side.mode is not None
    }
    cells = [sides[j] if j in sides else panels.cells(j) for j in range(len(subject.shape))]
    means = np.moveaxis(cell_means(subject, cells), list(sides), range(-len(sides), 0))
    return means.reshape(panels.count, means.shape[-len(sides)], -1)


def _annotate(
    axis: Any, subject: Subject, side: _Side, inches: float, *, named: bool, numbered: bool
) -> None:
    """Put the cluster numbers on the side of the tree, and the names opposite."""
    is_rows = axis.axis_name == "y"
    if is_rows:
        axis.tick_right()
        axis.set_label_position("right")
    axis.set_ticks([])
    if named and side.mode is not None:
        name_slices(axis, subject.solution._names, side.mode, side.order, inches)
    if numbered and len(edges := side.edges()) > 2:
        roomy = np.diff(edges) / len(side.order) * inches >= 0.5 / NAMES_PER_INCH
        middles = ((edges[:-1] + edges[1:]) / 2)[roomy]
        axis.remove_overlapping_locs = False
        axis.set_ticks(middles, side.labels[middles.astype(int)], minor=True)
        axis.set_tick_params(
            "minor", length=0, pad=2, labelsize=8, label1On=is_rows, label2On=not is_rows
        )


def _draw_panel(ax: Any, image: Floats, rows: _Side, columns: _Side, norm: Any) -> Any:
    left, right, bottom, top = extent = (
        -0.5,
        len(columns.order) - 0.5,
        len(rows.order) - 0.5,
        -0.5,
    )
    drawn = ax.imshow(
        image, norm=norm, extent=extent, origin="upper", aspect="auto", interpolation="nearest"
    )
    # NaN is transparent in every colour map, so the background shows what is missing.
    ax.set_facecolor(_MISSING)
    ax.grid(False)
    ax.hlines(rows.edges()[1:-1], left, right, color="white", linewidth=1.3)
    ax.vlines(columns.edges()[1:-1], bottom, top, color="white", linewidth=1.3)
    return drawn


def _add_tree(figure: Any, place: Any, subject: Subject, side: _Side, sideways: bool) -> Any:
    assert side.mode is not None and side.tree is not None
    ax = figure.add_subplot(place, label="tree")
    draw_tree(ax, subject, side.mode, side.tree, side.order, sideways=sideways)
    ax.set_axis_off()
    return ax


def _add_keys(figure: Any, subject: Subject, panels: Panels, images: Floats, drawn: list) -> None:
    norm, name = drawn[0].norm, subject.solution._names.name
    beyond = int((images < norm.vmin).any()) + 2 * int((images > norm.vmax).any())
    inches = figure.bbox.width / figure.dpi
    bar = figure.colorbar(
        drawn[0], ax=[image.axes for image in drawn], shrink=0.6, aspect=30, pad=0.25 / inches,
        extend=("neither", "min", "max", "both")[beyond],
    )  # fmt: skip
    what = "centroid" if subject.values is None else "value" if name is None else as_text(name)
    write(bar.set_label, what)
    if np.isnan(images).any():
        patch = matplotlib_module("patches").Patch(facecolor=_MISSING, edgecolor="0.4")
        bar.ax.legend(
            [patch], ["missing"], loc="upper left", bbox_to_anchor=(0, -0.06), frameon=False,
            fontsize="small", borderpad=0, borderaxespad=0, handlelength=1,
        )  # fmt: skip
    if panels.count < panels.total:
        figure.suptitle(f"{panels.count} of {panels.total:,} panels: those of the largest clusters")


def heatmap(
    result: "ConvexCoClustering | Solution",
    modes: Any = None,
    *,
    fig: "Figure | SubFigure | None" = None,
) -> "Figure | SubFigure":
    """Draw the data in the order of their clusters, with trees, cluster boundaries and names.

    Two modes are the rows and the columns. Each combination of clusters of the other modes is a
    panel, which shows the mean of its observed entries. Grey marks where there are none. Of more
    than 36 panels, those of the largest clusters are drawn.

    Parameters
    ----------
    result : ConvexCoClustering or Solution
        A fitted model. A solution has no data or trees, and shows its centroids.
    modes : pair of int or str, optional
        The rows and the columns, by number or dimension name. One mode gives a single column.
        The default is the two longest modes.
    fig : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to draw on, best with ``layout="constrained"``. The default is a new one.

    Returns
    -------
    matplotlib.figure.Figure or SubFigure

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((20, 12, 10), (3, 2, 2), noise=0.3, random_state=0)
    >>> fig = tcc.plot.heatmap(tcc.ConvexCoClustering().fit(X), modes=(0, 1))
    >>> sum(len(ax.images) for ax in fig.axes)  # one panel for each cluster of mode 2
    2
    """
    subject = read_subject(result, "result", Solution)
    shown = _read_modes(subject, modes)
    rows, columns = (_Side.of(subject, mode) for mode in [*shown, None][:2])
    panels = Panels(subject.solution, [j for j in range(len(subject.shape)) if j not in shown])
    left, above = int(rows.tree is not None), int(columns.tree is not None)
    titles = panels.titles()
    width = max(columns.wanted_inches(panels.across, 8), *(1.1 * text_inches(t) for t in titles))
    height = rows.wanted_inches(panels.down, 6)
    margins = (
        rows.margin_inches(subject) + _COLOUR_BAR,
        columns.margin_inches(subject) + _LINE * (len(titles[0]) + 1) * panels.down,
    )
    figure = _read_figure(
        fig, (width * panels.across + margins[0], height * panels.down + margins[1])
    )
    grid = figure.add_gridspec(
        above + panels.down,
        left + panels.across,
        width_ratios=[_TREE] * left + [width] * panels.across,
        height_ratios=[0.7 * _TREE] * above + [height] * panels.down,
    )
    inches = np.maximum(figure.bbox.size / figure.dpi - margins, 1) / (panels.across, panels.down)

    images, drawn = _images(subject, rows, columns, panels), []
    norm = matplotlib_module("colors").Normalize(*colour_limits(images))
    for index, (image, title) in enumerate(zip(images, titles, strict=True)):
        i, j = divmod(index, panels.across)
        ax = titled = figure.add_subplot(grid[above + i, left + j], label="panel")
        drawn.append(_draw_panel(ax, image, rows, columns, norm))
        lowest = index + panels.across >= panels.count
        rightmost = j == panels.across - 1 or index == panels.count - 1
        _annotate(ax.xaxis, subject, columns, inches[0], named=lowest, numbered=i == 0)
        _annotate(ax.yaxis, subject, rows, inches[1], named=rightmost, numbered=j == 0)
        if left and j == 0:
            _add_tree(figure, grid[above + i, 0], subject, rows, sideways=True)
        if above and i == 0:
            titled = _add_tree(figure, grid[0, left + j], subject, columns, sideways=False)
        lines, properties = literal(title)
        titled.set_title("\n".join(lines), fontsize=9, **properties)
    _add_keys(figure, subject, panels, images, drawn)
    return figure
