"""The counts and the score along a path."""

from typing import TYPE_CHECKING

import numpy as np

from .._convex.path.result import SolutionPath
from .._input.names import as_text
from ._axes import CHOICE, add_legend, log_range, read_axes
from ._extra import matplotlib_module
from ._subject import read_subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._auto.estimator import ConvexCoClustering

# A legend avoids only the lines of its own axes, so it gets room above those of both.
_HEADROOM = 1.2


def path(result: "ConvexCoClustering | SolutionPath", *, ax: "Axes | None" = None) -> "Axes":
    """Draw each mode's number of clusters against λ; for a model, also its score and its choice.

    Parameters
    ----------
    result : ConvexCoClustering or SolutionPath
        A fitted model, or a path.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the counts. The score is on a twin of them.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((12, 10), (3, 2), random_state=0)
    >>> ax = tcc.plot.path(tcc.ConvexCoClustering().fit(X))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('λ', 'clusters')
    """
    subject, axes = read_subject(result, "result", SolutionPath), read_axes(ax)
    floor, ceiling = log_range(subject.path.lams)
    lams, counts = np.minimum(subject.path.lams, ceiling), subject.path.n_clusters
    if lams[0] > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(floor)))
    axes.set(yscale="log", xlabel="λ", ylabel="clusters")
    ticker = matplotlib_module("ticker")
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(ticker.NullLocator())
    handles = axes.plot(lams, counts, marker=".", drawstyle="steps-post")
    labels = [as_text(dim) for dim in subject.solution._names.dims]
    if subject.chosen is not None:
        handles.append(axes.axvline(lams[subject.chosen], **CHOICE))
        labels.append(f"chosen λ = {subject.solution.lam:.3g}")
    top = axes
    if subject.model is not None and np.isfinite(scores := subject.model.scores_).any():
        top = axes.twinx()
        handles += top.plot(lams, scores, color="0.3", linestyle=":", marker="x", ms=4)
        labels.append("score")
        top.set_ylabel("score (lower is better)")
        low, high = top.get_ylim()
        top.set_ylim(low, low + _HEADROOM * (high - low))
    axes.set_ylim(0.8, (1.5 * counts.max()) ** _HEADROOM)
    add_legend(top, handles, labels, loc="upper center", ncols=3)
    return axes
