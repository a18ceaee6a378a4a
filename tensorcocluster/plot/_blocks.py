"""The picture of the blocks alone."""

import math
import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._auto.summary.descriptions import Phrase, marks, members_in_words
from .._convex.solve.solution import Solution
from .._core.arrays import Floats
from .._core.partition import first_members
from .._input.options import read_flag
from ._annotations import Annotation, read_annotations
from ._axes import read_figure
from ._bars import add_key
from ._blocks_layout import Clusters, add_panels, figure_size
from ._cells import panel_means
from ._colours import MISSING, Scale, text_colour_on
from ._keys import add_keys
from ._panels import Panels
from ._subject import Subject, read_subject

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


def _caption(subject: Subject, mode: int, cluster: int, phrases: list[Phrase]) -> list[str]:
    """Name a cluster by its range or its few members, and otherwise by its markers."""
    is_run = mode in subject.modes_in_runs
    members = members_in_words(subject.solution, mode, cluster, 2 * _CAPTION_WIDTH, is_run)
    lines = textwrap.wrap(members, _CAPTION_WIDTH) or [each.text for each in phrases[:_MARKERS]]
    return [f"{cluster} (n = {np.sum(subject.solution.labels[mode] == cluster):,})", *lines]


def _clusters(
    subject: Subject, mode: int | None, annotations: dict[int, list[Annotation]]
) -> Clusters:
    if mode is None:
        return Clusters(np.zeros(1, int), [[""]], "", [])
    labels, count = subject.solution.labels[mode], subject.solution.n_clusters[mode]
    kept = np.argsort(-np.bincount(labels), kind="stable")[:_MOST_CLUSTERS]
    kept = kept[np.argsort(first_members(labels[subject.order(mode)])[kept])]
    found = marks(subject.solution, subject.clustered, mode, kept, subject.modes_in_runs)
    places = np.full(count, -1)
    places[kept] = np.arange(len(kept))
    title = f"{subject.solution._names.title(mode)} clusters"
    title += f" (the largest {len(kept)} of {count:,})" * (len(kept) < count)
    captions = [_caption(subject, mode, c, own) for c, own in zip(kept, found, strict=True)]
    return Clusters(places[labels], captions, title, annotations.get(mode, []))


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
            colour = text_colour_on(drawn.to_rgba(mean))
            text = _written(float(mean), decimals)
            ax.text(j, i, text, ha="center", va="center", fontsize=8, color=colour)
    return drawn


def _repeated_by_size(means: Floats, rows: Clusters, columns: Clusters) -> Floats:
    """Repeat each mean by the root of its block's size, so that no tiny block sets the colours."""
    roots = np.sqrt(np.outer(*(np.bincount(c.cells[c.cells >= 0]) for c in (rows, columns))))
    return means.reshape(len(means), -1).repeat(
        np.ceil(50 * roots / roots.max()).astype(int).ravel(), 1
    )


def blocks(
    result: "ConvexCoClustering | Solution",
    modes: Any = None,
    *,
    fig: "Figure | SubFigure | None" = None,
    annotations: Any = None,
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
    annotations : dict, optional
        As for `heatmap`, and in the same colours. Each cluster gets a stacked bar of its shares of
        each category. For numbers the bar shows their distribution, and gives their median.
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
    named, scale = subject.read_modes(modes), Scale.read(cmap, vmin, vmax)
    known, shown = read_annotations(annotations, subject.solution, named), [*named, None][:2]
    rows, columns = (_clusters(subject, mode, known) for mode in shown)
    panels = Panels(subject.solution, [j for j in range(len(subject.shape)) if j not in shown])
    means = panel_means(subject, dict(zip(shown, (rows.cells, columns.cells), strict=True)), panels)
    titles = panels.titles()
    grid = panels.grid(lambda each: figure_size(each, rows, columns, titles))
    figure = read_figure(fig, figure_size(grid, rows, columns, titles))
    style = scale.style(_repeated_by_size(means, rows, columns))
    decimals = _decimals(means) if means.size <= _MOST_WRITTEN else None
    axes = add_panels(figure, grid, rows, columns, titles)
    drawn = [_draw_panel(ax, each, style, decimals) for ax, each in zip(axes, means, strict=True)]
    add_keys(figure, subject, panels, means, drawn)
    if known:
        add_key(figure, rows.annotations + columns.annotations)
    return figure
