"""The clustered heatmap."""

import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats
from .._input.options import read_flag
from .._solve.solution import Solution
from ._annotations import add_key, read_annotations
from ._cells import cell_means
from ._colours import MISSING, Scale
from ._extra import matplotlib_module
from ._layout import Layout, Side
from ._panels import Panels
from ._subject import Subject, read_subject
from ._text import write

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from .._estimator import ConvexCoClustering

_MOST_CELLS = 1000  # along a side of the figure: about its pixels
_LABEL_WIDTH = 50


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


def _images(subject: Subject, rows: Side, columns: Side, panels: Panels) -> Floats:
    """Return one matrix a panel."""
    sides = {
        side.mode: side.cells(_MOST_CELLS // count)
        for side, count in ((rows, panels.down), (columns, panels.across))
        if side.mode is not None
    }
    cells = [sides[j] if j in sides else panels.cells(j) for j in range(len(subject.shape))]
    means = np.moveaxis(cell_means(subject, cells), list(sides), range(-len(sides), 0))
    return means.reshape(panels.count, means.shape[-len(sides)], -1)


def _add_keys(figure: Any, subject: Subject, panels: Panels, images: Floats, drawn: list) -> None:
    norm = drawn[0].norm
    beyond = int((images < norm.vmin).any()) + 2 * int((images > norm.vmax).any())
    inches = figure.bbox.width / figure.dpi
    bar = figure.colorbar(
        drawn[0], ax=[image.axes for image in drawn], shrink=0.6, aspect=30, pad=0.25 / inches,
        extend=("neither", "min", "max", "both")[beyond],
    )  # fmt: skip
    write(bar.set_label, textwrap.fill(subject.quantity, _LABEL_WIDTH))
    if np.isnan(images).any():
        patch = matplotlib_module("patches").Patch(facecolor=MISSING, edgecolor="0.4")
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
    annotations: Any = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    normalized: bool = True,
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
    annotations : dict, optional
        For the rows' or the columns' mode, a Series, DataFrame or array to draw as colour bars.
        Those with an index are matched to the slices by name.
    cmap : str or matplotlib.colors.Colormap, optional
        The default is a diverging map for data centred on zero, and otherwise Matplotlib's.
    vmin, vmax : float, optional
        The ends of the colour scale. The default leaves out the outer hundredths of the values.
    normalized : bool, default True
        Show what the model clustered, which the colour bar names. False shows X itself.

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
    subject = replace(subject, is_normalized=read_flag("normalized", normalized))
    shown = _read_modes(subject, modes)
    scale, bars = (
        Scale.read(cmap, vmin, vmax),
        read_annotations(annotations, subject.solution, shown),
    )
    rows, columns = (Side.of(subject, mode, bars) for mode in [*shown, None][:2])
    panels = Panels(subject.solution, [j for j in range(len(subject.shape)) if j not in shown])
    layout = Layout(subject, rows, columns, panels, fig)
    images = _images(subject, rows, columns, panels)
    style = scale.style(images)
    drawn = [layout.add_panel(index, image, style) for index, image in enumerate(images)]
    _add_keys(layout.figure, subject, panels, images, drawn)
    if bars:
        add_key(layout.figure, rows.bars + columns.bars)
    return layout.figure
