"""The clustered heatmap."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._convex.path.result import SolutionPath
from .._convex.solve.solution import Solution
from .._core.arrays import Floats, evenly
from .._input.options import lam_text, read_flag, read_number
from ._annotations import read_annotations
from ._axes import log_range
from ._bars import add_key
from ._cells import panel_means
from ._colours import Scale
from ._keys import add_keys
from ._layout import Layout
from ._panels import Panels
from ._side import Side
from ._subject import Subject, read_subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from .._auto.estimator import ConvexCoClustering

# The colours are set by at most this many slices of each side.
_MOST_SAMPLED = 500


def _images(subject: Subject, layout: Layout, panels: Panels) -> tuple[Floats, Floats]:
    """Return one matrix a panel, and the same with no cluster widened, to set the colours by."""
    rows, columns = layout.rows, layout.columns
    down, row_cells = rows.cells(layout.grid.down)
    across, column_cells = columns.cells(layout.grid.across)
    means = panel_means(subject, {rows.mode: down, columns.mode: across}, panels)
    even_rows, even_columns = (each[evenly(len(each), _MOST_SAMPLED)] for each in (down, across))
    return means[:, row_cells][:, :, column_cells], means[:, even_rows][:, :, even_columns]


def _point_and_title(path: SolutionPath, lam: Any) -> tuple[Solution, str]:
    """Return the path's best point, or the nearest to `lam` on a log scale."""
    if lam is None:
        best = path.best()
        return best, f"λ = {lam_text(best.lam)}" + ", with the least eBIC" * (len(path) > 1)
    lam = read_number("lam", lam, 0)
    point = path[0]
    if len(path) > 1:
        limits = log_range(path.lams)
        ratios = np.clip(path.lams, *limits) / np.clip(lam, *limits)
        point = path[int(np.argmin(np.abs(np.log(ratios))))]
    shown, asked = lam_text(point.lam), lam_text(lam)
    return point, f"λ = {shown}" + f", the path's nearest to {asked}" * (shown != asked)


def heatmap(
    result: "ConvexCoClustering | Solution | SolutionPath",
    modes: Any = None,
    *,
    fig: "Figure | SubFigure | None" = None,
    annotations: Any = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    normalized: bool = True,
    lam: float | None = None,
) -> "Figure | SubFigure":
    """Draw the data in the order of their clusters, with trees, cluster boundaries and names.

    Two modes are the rows and the columns. Each combination of clusters of the other modes is a
    panel, which shows the mean of its observed entries. Grey marks where there are none. Of more
    than 36 panels, those of the largest clusters are drawn.

    Beside each cluster is a tree of its slices, under a dark tree of the clusters. Their heights
    show only the order of the fusions. A cluster too small to see is widened. Where not all
    names fit, the members of small clusters and the strongest markers are named first, in bold.
    Where not all clusters' numbers fit, those of the largest are written.

    Parameters
    ----------
    result : ConvexCoClustering, Solution or SolutionPath
        A fitted model shows its data, and a solution its centroids. A path shows the centroids at
        `lam`, which are the smoothed data, under its trees.
    modes : pair of int or str, optional
        The rows and the columns, by number or dimension name. One mode gives a single column.
        The default is the two longest modes.
    fig : matplotlib.figure.Figure or SubFigure, optional
        An empty figure to draw on, best with ``layout="constrained"``. The default is a new one.
    annotations : dict, optional
        For the rows' or the columns' mode, a Series, DataFrame or array to draw as colour bars.
        Those with an index are matched to the slices by name. More than six distinct numbers get a
        scale. Ordered categories, as of an ordered Categorical, an ordered Arrow dictionary or a
        Polars Enum, run from light to dark. Of other categories, the 20 commonest are coloured.
    cmap : str or matplotlib.colors.Colormap, optional
        The default is a diverging map for data centred on zero, and otherwise Matplotlib's.
    vmin, vmax : float, optional
        The ends of the colour scale. The default leaves out the outer hundredths of the values.
    normalized : bool, default True
        Show what the model clustered, which the colour bar names. False shows X itself.
    lam : float, optional
        For a path: draw its point nearest to this λ, which the title gives. The default is
        ``path.best()``.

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
    subject, title = read_subject(result, "result", Solution, SolutionPath), None
    if isinstance(result, SolutionPath):
        point, title = _point_and_title(result, lam)
        subject = replace(subject, solution=point)
    elif lam is not None:
        raise ValueError(
            f"lam picks a point of a path, but result is a {type(result).__name__}. Pass a "
            "SolutionPath, or leave lam out."
        )
    subject = replace(subject, is_normalized=read_flag("normalized", normalized))
    shown = subject.read_modes(modes)
    scale = Scale.read(cmap, vmin, vmax)
    bars = read_annotations(annotations, subject.solution, shown)
    rows, columns = (Side.of(subject, mode, bars) for mode in [*shown, None][:2])
    panels = Panels(subject.solution, [j for j in range(len(subject.shape)) if j not in shown])
    layout = Layout(subject, rows, columns, panels, fig)
    images, unwidened = _images(subject, layout, panels)
    style = scale.style(unwidened)
    drawn = [layout.add_panel(index, image, style) for index, image in enumerate(images)]
    add_keys(layout.figure, subject, panels, images, drawn)
    if title:
        layout.figure.suptitle("\n".join(filter(None, [title, layout.figure.get_suptitle()])))
    if bars:
        add_key(layout.figure, rows.bars + columns.bars)
    return layout.figure
