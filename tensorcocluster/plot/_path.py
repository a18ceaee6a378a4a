"""What a choice of clusters rested on: a path of λ and its score, or each count's support."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._convex.path.result import SolutionPath
from .._core.arrays import Floats
from .._core.clustering.ensemble import CLEAR
from .._input.names import as_text
from .._input.options import lam_text
from ._axes import CHOICE, add_legend, log_range, read_axes, set_log_scale
from ._subject import Subject, read_subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._auto.estimator import ConvexCoClustering

# A legend avoids only the lines of its own axes, so it gets room above those of both.
_HEADROOM = 1.2
_SCORE = {"color": "0.3", "linestyle": ":", "marker": "x", "ms": 4}
_NO_SUPPORT = """No support was recorded for these counts.
Plain blocks, shapes and pure noise need no ensemble,
and releases before 0.4 kept no record.
Use evidence() to test the clusters."""


def _scores(subject: Subject) -> tuple[str, Floats]:
    """Return the name and the values of the score that chose a model's λ, or else of the eBIC."""
    model = subject.model
    if model is None or model.selection == "ebic" or model.n_clusters is not None:
        return "eBIC", subject.path.ebic
    return "held-out error" if model.selection == "holdout" else "disagreement", model.scores_


def _draw_path(axes: Any, subject: Subject) -> None:
    ceiling = log_range(subject.path.lams)[1]
    lams, counts = np.minimum(subject.path.lams, ceiling), subject.path.n_clusters
    set_log_scale(axes.xaxis, lams)
    set_log_scale(axes.yaxis, counts, are_whole=True)
    axes.set(xlabel="λ", ylabel="clusters")
    handles = axes.plot(lams, counts, marker=".", drawstyle="steps-post")
    labels = [as_text(dim) for dim in subject.solution._names.dims]
    name, scores = _scores(subject)
    is_scored = len(scores) > 1 and np.isfinite(scores).any()
    if subject.model is not None:
        lines = [axes.axvline(lam, **CHOICE) for lam in np.unique(lams[subject.chosen])]
        handles.append(lines[0])
        labels.append(f"chosen λ = {lam_text(subject.solution.lam)}")
    elif is_scored:
        best = int(np.argmin(scores))
        handles.append(axes.axvline(lams[best], **CHOICE))
        labels.append(f"least eBIC, at λ = {subject.path.lams[best]:.3g}")
    top = axes
    if is_scored:
        top = axes.twinx()
        handles += top.plot(lams, scores, **_SCORE)
        labels.append(name)
        top.set_ylabel(f"{name} (lower is better)")
        low, high = top.get_ylim()
        if name == "eBIC" and np.inf > (fall := scores[-1] - scores.min()) > 0:
            # The penalty on many blocks would dwarf the minimum, so show only its surroundings.
            low, high = scores.min() - fall / 10, min(high, scores[-1] + 2 * fall)
        top.set_ylim(low, low + _HEADROOM * (high - low))
    axes.set_ylim(0.8, (1.5 * counts.max()) ** _HEADROOM)
    add_legend(top, handles, labels, loc="upper center", ncols=3)


def _draw_held_out_errors(axes: Any, subject: Subject) -> None:
    """The path only offered the candidates, so they go by their size and not by their λ."""
    blocks = subject.path.n_clusters.prod(axis=1, dtype=np.float64)
    set_log_scale(axes.xaxis, blocks, are_whole=True)
    axes.set(xlabel="blocks", ylabel="held-out error (lower is better)")
    handles = axes.plot(blocks, subject.model.scores_, **_SCORE)
    handles.append(axes.axvline(blocks[subject.chosen], **CHOICE))
    fitted = " × ".join(map(str, subject.solution.n_clusters))
    add_legend(axes, handles, ["held-out error", f"the fit: {fitted} clusters"])


def _draw_supports(axes: Any, subject: Subject) -> None:
    model, peaks, most = subject.model, [], 10
    handles: list[Any] = []
    labels = []
    for mode in model._clustered:
        count, colour = model.n_clusters_[mode], f"C{mode}"
        label = f"{as_text(subject.solution._names.dims[mode], 14)}: {count:,} fitted"
        if (supports := model._known.get(("support", mode))) is None:
            label += ", no support recorded"
        else:
            # The modularity of a short mode can be far below zero, which is simply no support.
            axes.plot(supports[:, 0], supports[:, 1].clip(0), color=colour, marker=".")
            peaks.append(supports[:, 1].max())
            most = max(most, supports[:, 0].max())
        # Dashes that start at different places stay visible where two modes have one count.
        dashes = (4 * len(handles), (4, 4 * max(len(model._clustered) - 1, 1)))
        handles.append(axes.axvline(count, color=colour, linestyle=dashes))
        labels.append(label)
        most = max(most, count)
    low, high = -CLEAR / 10, max([2 * CLEAR, *peaks])
    if peaks:
        handles.append(axes.axhspan(low, CLEAR, color="0.92", zorder=0))
        labels.append("as little as noise can have")
    else:
        note = axes.text(0.6, 0.4, _NO_SUPPORT, transform=axes.transAxes, ha="center", va="center")
        note.set_backgroundcolor(axes.get_facecolor())  # or the counts' lines would cross it
        axes.set_yticks([])
    set_log_scale(axes.xaxis, np.array([1, most]), are_whole=True)
    axes.set(xlabel="clusters", ylabel="support (higher is better)")
    axes.set(xlim=(0.85, 1.2 * most), ylim=(low, low + 1.35 * (high - low)))
    add_legend(axes, handles, labels, loc="upper right", ncols=1 + (len(handles) > 4))


def path(result: "ConvexCoClustering | SolutionPath", *, ax: "Axes | None" = None) -> "Axes":
    """Draw what a choice of clusters rests on.

    For a path, and for a model that solved the convex problem, that is each mode's number of
    clusters against λ, with the eBIC or the score that chose λ.

    The automatic fit chooses no λ. For it this draws the support of each count: the agreement of
    the ensemble's methods, times the modularity of their consensus. A mode whose count came from
    elsewhere, such as a test of the noise, has only its count marked.

    Parameters
    ----------
    result : ConvexCoClustering or SolutionPath
        A fitted model, or a path.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the counts. A score against λ is on a twin of them.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((12, 10), (3, 2), random_state=0)
    >>> ax = tcc.plot.path(tcc.solve_path(X))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('λ', 'clusters')
    """
    subject, axes = read_subject(result, "result", SolutionPath), read_axes(ax)
    if not subject.is_path_built:
        _draw_path(axes, subject)
    elif subject.model._is_automatic and subject.model.selection == "holdout":
        _draw_held_out_errors(axes, subject)
    else:
        _draw_supports(axes, subject)
    return axes
