"""Each cluster's curve along another mode, such as time, dose or wavelength."""

import numbers
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._auto.summary.descriptions import members_in_words
from .._core.arrays import Floats, Integers, evenly, other_modes, unfold
from .._input.names import Names
from .._input.options import read_flag
from ._axes import add_legend, read_axes, set_log_scale
from ._cells import cell_means
from ._colours import cluster_colours
from ._extra import matplotlib_module
from ._names import name_slices
from ._subject import Subject, read_subject
from ._text import literal, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._auto.estimator import ConvexCoClustering

# There are this many colours of clusters.
_MOST_CURVES = 18
# The bands are measured on a sample of the members if all their curves would take more numbers.
_MOST_NUMBERS, _FEWEST_SAMPLED = 2**22, 10
# Bands are fainter the more there are, so that they do not hide the curves where they overlap.
_OPACITY_OF_ALL, _MOST_OPACITY = 0.7, 0.2
# A curve of up to this many points has a dot at each.
_MOST_DOTS = 30
_LABEL_WIDTH, _MEMBERS_WIDTH = 45, 24


def _read_along(along: Any, subject: Subject, mode: int) -> int:
    names, others = subject.solution._names, other_modes(mode, len(subject.shape))
    if not others:
        raise ValueError(
            "model was fitted to a vector, which has no other mode to draw curves along. Use "
            "plot.heatmap for it."
        )
    if along is None:
        ordered = [j for j in others if j in subject.ordered_modes]
        return (ordered or others)[-1]
    if (number := names.mode(along, "along")) == mode:
        raise ValueError(
            f"mode and along are both {names.dims[mode]!r}, but a cluster's curve runs along "
            f"another mode. Pass one of {[names.dims[j] for j in others]} as along."
        )
    return number


def _read_clusters(clusters: Any, sizes: Integers) -> Integers:
    if clusters is None:
        return np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CURVES])
    asked = list(clusters) if np.iterable(clusters) else [clusters]
    are_labels = all(
        isinstance(each, numbers.Integral)
        and not isinstance(each, bool)
        and 0 <= int(each) < len(sizes)
        for each in asked
    )
    if not (asked and are_labels):
        raise ValueError(
            f"clusters must be labels of the mode, but it is {clusters!r}. Pass one or more "
            f"integers from 0 to {len(sizes) - 1}, or None for the largest clusters."
        )
    return np.unique(asked)


def _mean_curves(subject: Subject, mode: int, groups: Sequence[Integers], along: int) -> Floats:
    """Return a row for each group of a mode's slices: its mean in each slice of `along`."""
    cells: list[Integers] = [np.zeros(n, np.int64) for n in subject.shape]
    cells[mode] = np.full(subject.shape[mode], -1)
    cells[mode][np.concatenate(groups)] = np.repeat(range(len(groups)), list(map(len, groups)))
    cells[along] = np.arange(subject.shape[along])
    return unfold(cell_means(subject, cells), mode)


def _deviations(subject: Subject, mode: int, members: Sequence[Integers], along: int) -> Floats:
    """Return a row for each cluster: the standard deviation of its members' own curves."""
    most = max(_MOST_NUMBERS // (len(members) * subject.shape[along]), _FEWEST_SAMPLED)
    sampled = [each[evenly(len(each), most)] for each in members]
    singly = list(np.concatenate(sampled)[:, None])
    curves = np.ma.masked_invalid(_mean_curves(subject, mode, singly, along), copy=False)
    ends = np.cumsum([len(each) for each in sampled])
    return np.array([each.std(axis=0).filled(np.nan) for each in np.split(curves, ends[:-1])])


def _coordinates(index: Any) -> np.ndarray | None:
    """Return the slices' names if they are numbers or dates that only rise or only fall."""
    if index is None or index.dtype.kind not in "iufM" or index.hasnans:
        return None
    if not (index.is_unique and (index.is_monotonic_increasing or index.is_monotonic_decreasing)):
        return None
    if index.dtype.kind == "M":
        return np.asarray(index.tz_localize(None) if getattr(index, "tz", None) else index)
    values = np.asarray(index, np.float64)
    return values if np.isfinite(values).all() else None


def _suits_log_axis(values: np.ndarray) -> bool:
    """Say whether they are like doses, whose widest gap a log axis would at least halve."""
    positive = values[values > 0]
    if values.min() < 0 or len(positive) < 4:
        return False
    linear, log = (np.abs(np.diff(v)).max() / np.ptp(v) for v in (positive, np.log(positive)))
    return bool(log < linear / 2)


def _set_up_x_axis(ax: Any, names: Names, along: int, length: int) -> np.ndarray:
    """Label and scale the axis, and return the position of each slice on it."""
    index, ticker = names.indexes[along], matplotlib_module("ticker")
    positions = np.arange(length) if index is None else _coordinates(index)
    if positions is None:
        name_slices(ax.xaxis, names, along, np.arange(length), ax.bbox.width / ax.figure.dpi)
        return np.arange(length)
    write(ax.set_xlabel, names.title(along))
    if positions.dtype.kind == "M":
        dates = matplotlib_module("dates")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif not _suits_log_axis(positions):
        is_whole = bool((positions % 1 == 0).all())
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=is_whole)
        )
    else:
        set_log_scale(ax.xaxis, positions)
    return positions


def _dots(curve: Floats) -> np.ndarray:
    """Mark the points that get a dot. Between two gaps, a point would not show without one."""
    is_missing = np.pad(np.isnan(curve), 1, constant_values=True)
    return (is_missing[:-2] & is_missing[2:]) | (len(curve) <= _MOST_DOTS)


def _legend_text(subject: Subject, mode: int, cluster: int, size: int) -> str:
    is_run = mode in subject.modes_in_runs
    members = members_in_words(subject.solution, mode, cluster, _MEMBERS_WIDTH, is_run)
    return f"{cluster} [{members}]" if members else f"{cluster} (n = {size:,})"


def profiles(
    model: "ConvexCoClustering",
    mode: Any = 0,
    along: Any = None,
    *,
    clusters: Any = None,
    ax: "Axes | None" = None,
    normalized: bool = True,
) -> "Axes":
    """Draw each cluster's mean and spread along another mode, such as time, dose or wavelength.

    A curve is the mean of a cluster's observed entries in each slice of `along`, over its members
    and any further modes. Its band reaches one standard deviation of the members' own curves to
    each side, so it shows how alike they are, and is no confidence interval.

    Parameters
    ----------
    model : ConvexCoClustering
        A fitted model.
    mode : int or str, default 0
        The mode whose clusters are drawn, by number or dimension name.
    along : int or str, optional
        The mode on the horizontal axis. The default is the last other mode that is `ordered`, or
        else the last other one. Its slices keep their order, and are spaced by their names if those
        are sorted numbers or dates.
    clusters : int or list of int, optional
        The labels of the clusters to draw. The default is all, or of more than 18 the largest.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    normalized : bool, default True
        Show the data as they were clustered. False shows X itself.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((40, 24), (3, 4), noise=0.3, random_state=0)
    >>> ax = tcc.plot.profiles(tcc.ConvexCoClustering().fit(X), 0, along=1)
    >>> len(ax.lines), len(ax.lines[0].get_xdata())
    (3, 24)
    """
    subject = read_subject(model, "model")
    subject = replace(subject, is_normalized=read_flag("normalized", normalized))
    names = subject.solution._names
    mode = names.mode(mode, "mode")
    along = _read_along(along, subject, mode)
    labels = subject.solution.labels[mode]
    sizes = np.bincount(labels)
    shown, axes = _read_clusters(clusters, sizes), read_axes(ax)

    members = [np.flatnonzero(labels == cluster) for cluster in shown]
    means = _mean_curves(subject, mode, members, along)
    positions = _set_up_x_axis(axes, names, along, subject.shape[along])
    # A cluster has its colour of the other pictures, unless colours repeat there.
    is_repeated = len(sizes) > _MOST_CURVES
    colours = cluster_colours(len(shown)) if is_repeated else cluster_colours(len(sizes))[shown]
    lines = []
    for curve, colour in zip(means, colours, strict=True):
        lines += axes.plot(positions, curve, color=colour, marker=".", markevery=_dots(curve))
    if subject.values is not None:
        style = {"alpha": min(_OPACITY_OF_ALL / len(shown), _MOST_OPACITY), "linewidth": 0}
        deviations = _deviations(subject, mode, members, along)
        for low, high, colour in zip(means - deviations, means + deviations, colours, strict=True):
            axes.fill_between(positions, low, high, color=colour, **style)

    label, properties = literal(textwrap.wrap(subject.quantity, _LABEL_WIDTH))
    axes.set_ylabel("\n".join(label), **properties)
    title = f"{names.title(mode)} clusters: mean" + " ± deviation" * (subject.values is not None)
    if len(shown) < len(sizes):
        title += f" ({'the largest ' * (clusters is None)}{len(shown)} of {len(sizes):,})"
    write(axes.set_title, title, fontsize="medium")
    # A new figure makes room beside the axes. The caller's own may have none there.
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {"loc": "best"}
    texts = [_legend_text(subject, mode, cluster, sizes[cluster]) for cluster in shown]
    add_legend(axes, lines, texts, frameon=ax is not None, **place)
    return axes
