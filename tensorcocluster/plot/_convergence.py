"""The duality gap, iteration by iteration."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._convex.solve.solution import Solution
from .._input.names import as_text
from .._input.options import lam_text
from ._axes import add_legend, log_range, read_axes, set_log_scale
from ._subject import Subject, read_subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_LEGEND = 12


def _label(subject: Subject) -> str:
    if subject.is_gap_built:
        return "weights built from the clusters"
    return f"λ = {lam_text(subject.solution.lam)}"


def _read_histories(result: Any) -> list[tuple[str, np.ndarray]]:
    several = isinstance(result, Mapping | Sequence) and not isinstance(result, str)
    entries = (
        list(result.values() if isinstance(result, Mapping) else result) if several else [result]
    )
    if not entries:
        raise ValueError("result is empty. Pass at least one solution.")
    argument = "each entry of result" if several else "result"
    subjects = [read_subject(entry, argument, Solution) for entry in entries]
    labels = result if isinstance(result, Mapping) else map(_label, subjects)
    pairs = zip(labels, subjects, strict=True)
    return [(as_text(label, 48), subject.solution.history) for label, subject in pairs]


def convergence(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the relative duality gap against the iteration.

    A log axis has no 0, so a gap of 0 is a triangle below all the other gaps.

    Parameters
    ----------
    result : Solution, ConvexCoClustering, or a list or dict of them
        One curve each. The keys of a dict go in the legend. A path counts as a list.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Its first lines are the curves, in the order given.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((12, 10), (3, 2), random_state=0)
    >>> runs = {name: tcc.solve(X, 1.0, solver=name) for name in ("admm", "davis_yin")}
    >>> ax = tcc.plot.convergence(runs)
    >>> [text.get_text() for text in ax.get_legend().get_texts()][:2]
    ['admm', 'davis_yin']
    """
    histories, axes = _read_histories(result), read_axes(ax)
    records = np.concatenate([history for _, history in histories])
    floor = min(log_range(records["gap"])[0] / 5, 1e-7)
    handles, labels = [], [label for label, _ in histories]
    for _, history in histories:
        handles += axes.plot(history["iteration"], np.maximum(history["gap"], floor), marker=".")
    if len(handles) > _LONGEST_LEGEND:
        handles, labels = [], []
    if len(closed := records["iteration"][records["gap"] <= 0]):
        handles += axes.plot(closed, np.full(len(closed), floor), "kv")
        labels.append("gap = 0")
    axes.set(yscale="log", xlabel="iteration", ylabel="relative duality gap")
    first, last = records["iteration"].min(), records["iteration"].max()
    if 0 < 100 * first <= last:
        set_log_scale(axes.xaxis, records["iteration"], are_whole=True)
    if handles:
        add_legend(axes, handles, labels)
    return axes
