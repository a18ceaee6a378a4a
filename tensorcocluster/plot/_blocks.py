"""The picture of the blocks alone."""

import math
import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._auto.summary.descriptions import Phrase, marks, members_in_words
from .._convex.solve.solution import Solution
from .._core.arrays import Floats, Integers
from .._core.partition import first_members
from .._input.options import read_flag
from ._axes import read_figure
from ._cells import panel_means
from ._colours import MISSING, Scale
from ._keys import add_keys
from ._panels import Grid, Panels
from ._subject import Subject, read_subject
from ._text import literal, text_inches, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from .._auto.estimator import ConvexCoClustering

_MOST_CLUSTERS, _MARKERS, _CAPTION_WIDTH = 30, 2, 24
# With more cells than this, their means are not written in them.
_MOST_WRITTEN = 1000
# A mean that needs more decimals than this is written with an exponent.
_MOST_DECIMALS = 4
# A mean under this share of the largest is zero but for rounding.
_ROUNDING = 1e-13
# In inches: the usual and the least side of a cell, and the side that all together aim to fit in.
_CELL, _LEAST_CELL, _MOST_INCHES = 0.62, 0.45, 13
_COLOUR_BAR = 1.3


class _Clusters(NamedTuple):
    """The clusters along one side of the picture, in the order of the heatmap."""

    cells: Integers
    """For each slice, the row or column of its cluster, or −1 if that is not drawn."""
    captions: list[list[str]]
    title: str


def _caption(subject: Subject, mode: int, cluster: int, phrases: list[Phrase]) -> list[str]:
    """Name a cluster by its range or its few members, and otherwise by its markers."""
    is_run = mode in subject.modes_in_runs
    members = members_in_words(subject.solution, mode, cluster, 2 * _CAPTION_WIDTH, is_run)
    lines = textwrap.wrap(members, _CAPTION_WIDTH) or [each.text for each in phrases[:_MARKERS]]
    return [f"{cluster} (n = {np.sum(subject.solution.labels[mode] == cluster):,})", *lines]


def _clusters(subject: Subject, mode: int | None) -> _Clusters:
    if mode is None:
        return _Clusters(np.zeros(1, int), [[""]], "")
    labels, count = subject.solution.labels[mode], subject.solution.n_clusters[mode]
    kept = np.argsort(-np.bincount(labels), kind="stable")[:_MOST_CLUSTERS]
    kept = kept[np.argsort(first_members(labels[subject.order(mode)])[kept])]
    found = marks(subject.solution, subject.clustered, mode, kept, subject.modes_in_runs)
    places = np.full(count, -1)
    places[kept] = np.arange(len(kept))
    title = f"{subject.solution._names.title(mode)} clusters"
    title += f" (the largest {len(kept)} of {count:,})" * (len(kept) < count)
    captions = [_caption(subject, mode, c, own) for c, own in zip(kept, found, strict=True)]
    return _Clusters(places[labels], captions, title)


def _label_axis(axis: Any, clusters: _Clusters, is_shown: bool) -> None:
    axis.set_ticks([])
    if is_shown:
        texts = ["\n".join(literal(lines)[0]) for lines in clusters.captions]
        properties = literal([line for lines in clusters.captions for line in lines])[1]
        if axis.axis_name == "x":
            properties |= {"rotation": 90, "multialignment": "right"}
        axis.set_ticks(range(len(texts)), texts, fontsize=8, **properties)
        axis.set_tick_params(length=0)
        write(axis.set_label_text, clusters.title)


def _decimals(means: Floats) -> int:
    """Return the decimals that the smaller means need, however large the others are."""
    sizes = np.abs(means[np.isfinite(means)])
    sizes = sizes[sizes > _ROUNDING * sizes.max(initial=0)]
    small = np.quantile(sizes, 0.25, method="lower") if sizes.size else 1.0
    # One small mean among ordinary ones is simply near zero.
    return 2 if small >= 0.02 or 0.1 <= np.median(sizes) < 10 else 1 - math.floor(math.log10(small))


def _written(mean: float, decimals: int) -> str:
    """Return a mean with three digits, but with no more than `decimals` decimals."""
    if abs(mean) <= 0.5 * 10.0**-decimals:
        return f"{0:.{decimals}f}" if decimals <= _MOST_DECIMALS else "0"
    power = math.floor(math.log10(abs(mean)))
    decimals = max(min(decimals, 2 - power), 0)
    return f"{mean:.{decimals}f}" if decimals <= _MOST_DECIMALS and power < 5 else f"{mean:.1e}"


def _draw_panel(ax: Any, means: Floats, style: dict[str, Any], decimals: int | None) -> Any:
    drawn = ax.imshow(means, aspect="auto", interpolation="nearest", **style)
    ax.set_facecolor(MISSING)
    ax.grid(False)
    for (i, j), mean in np.ndenumerate(means):
        if decimals is not None and not np.isnan(mean):
            is_dark = np.dot(drawn.to_rgba(mean)[:3], (0.3, 0.59, 0.11)) < 0.5
            colour = "white" if is_dark else "black"
            text = _written(float(mean), decimals)
            ax.text(j, i, text, ha="center", va="center", fontsize=8, color=colour)
    return drawn


def _repeated_by_size(means: Floats, rows: _Clusters, columns: _Clusters) -> Floats:
    """Repeat each mean by the root of its block's size, so that no tiny block sets the colours."""
    roots = np.sqrt(np.outer(*(np.bincount(c.cells[c.cells >= 0]) for c in (rows, columns))))
    return means.reshape(len(means), -1).repeat(
        np.ceil(50 * roots / roots.max()).astype(int).ravel(), 1
    )


def _figure_size(
    grid: Grid, rows: _Clusters, columns: _Clusters, titles: list[list[str]]
) -> tuple[float, float]:
    counts = np.multiply((len(columns.captions), len(rows.captions)), grid)
    width, height = counts * np.clip(_MOST_INCHES / counts, _LEAST_CELL, _CELL)
    left, below = (max(map(text_inches, side.captions)) + 0.6 for side in (rows, columns))
    title_width = 1.15 * text_inches([line for title in titles for line in title])
    title_height = 0.2 * (max(map(len, titles)) + 0.5)
    return (
        max(width, title_width * grid.across, 1.5) + left + _COLOUR_BAR,
        max(height, 1.5) + below + title_height * grid.down,
    )


def blocks(
    result: "ConvexCoClustering | Solution",
    modes: Any = None,
    *,
    fig: "Figure | SubFigure | None" = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    normalized: bool = True,
) -> "Figure | SubFigure":
    """Draw one cell for each block, with its mean, whatever the sizes of its clusters.

    Each cluster has its number and size. Then comes its range in an ordered mode, or its members'
    names if they are few, or else its markers. Each combination of clusters of the other modes is
    a panel. Of more than 30 clusters along a side, the largest are drawn.

    Parameters
    ----------
    result : ConvexCoClustering or Solution
        A fitted model. A solution has no data, and so no markers.
    modes, fig, cmap, vmin, vmax, normalized
        As for `heatmap`.

    Returns
    -------
    matplotlib.figure.Figure or SubFigure

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((2000, 12), (3, 2), noise=0.3, random_state=0)
    >>> fig = tcc.plot.blocks(tcc.ConvexCoClustering().fit(X))
    >>> fig.axes[0].images[0].get_array().shape
    (3, 2)
    """
    subject = read_subject(result, "result", Solution)
    subject = replace(subject, is_normalized=read_flag("normalized", normalized))
    shown, scale = [*subject.read_modes(modes), None][:2], Scale.read(cmap, vmin, vmax)
    rows, columns = (_clusters(subject, mode) for mode in shown)
    panels = Panels(subject.solution, [j for j in range(len(subject.shape)) if j not in shown])
    means = panel_means(subject, dict(zip(shown, (rows.cells, columns.cells), strict=True)), panels)
    titles = panels.titles()
    grid = panels.grid(lambda each: _figure_size(each, rows, columns, titles))
    figure = read_figure(fig, _figure_size(grid, rows, columns, titles))
    places = figure.add_gridspec(grid.down, grid.across)
    style = scale.style(_repeated_by_size(means, rows, columns))
    decimals = _decimals(means) if means.size <= _MOST_WRITTEN else None
    drawn = []
    for index, image in enumerate(means):
        ax = figure.add_subplot(places[divmod(index, grid.across)], label="panel")
        drawn.append(_draw_panel(ax, image, style, decimals))
        _label_axis(ax.yaxis, rows, index % grid.across == 0)
        _label_axis(ax.xaxis, columns, index + grid.across >= panels.count)
        lines, properties = literal(titles[index])
        ax.set_title("\n".join(lines), fontsize=9, **properties)
    add_keys(figure, subject, panels, means, drawn)
    return figure
