"""The tree of one mode."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._auto.evidence.valley import LEVEL, p_texts
from .._convex.path.result import SolutionPath
from .._core.arrays import Floats, Integers
from .._core.linkage import leaf_order
from .._input.options import lams_by_mode
from ._axes import CHOICE, add_legend, log_range, name_slices, read_axes
from ._colours import cluster_colours
from ._extra import matplotlib_module
from ._subject import Subject, read_subject
from ._text import text_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._auto.estimator import ConvexCoClustering

_MOST_MARKED, _MOST_LISTED, _STRIP = 200, 16, 0.06
_NUMBER = {"ha": "center", "va": "center_baseline", "fontsize": 8}


def _branch_colours(subject: Subject, mode: int, tree: Floats) -> Floats:
    """A branch that lies within one cluster has its colour."""
    # Joins above the last λ only complete the tree: the path never fused those clusters.
    last = (
        np.inf
        if subject.has_own_tree(mode)
        else lams_by_mode(subject.path[-1].lam, len(subject.shape))[mode]
    )
    colours = np.where(tree[:, 2:3] > last, [0.75, 0.75, 0.75, 1], [0.3, 0.3, 0.3, 1])
    if subject.model is not None and (count := subject.solution.n_clusters[mode]) > 1:
        clusters = subject.solution.labels[mode].tolist()
        for a, b in tree[:, :2].astype(int).tolist():
            clusters.append(clusters[a] if clusters[a] == clusters[b] else -1)
        own = np.array(clusters[len(tree) + 1 :])
        colours[own >= 0] = cluster_colours(count)[own[own >= 0]]
    return colours


def _draw_tree(ax: Any, subject: Subject, mode: int, tree: Floats, order: Integers) -> Any:
    """Draw a linkage with leaf ``order[i]`` at i. Return the line that marks the choice, if any."""
    n, lam = len(order), subject.lam_of(mode)
    is_of_path = not (subject.has_own_tree(mode) or subject.is_path_built)
    marked = is_of_path and subject.model is not None and 0 < lam < np.inf
    floor, ceiling = log_range(np.append(tree[:, 2], lam if marked else []))
    heights = np.clip(np.append(np.zeros(n), tree[:, 2]), floor, ceiling)
    places, children = np.argsort(order).tolist(), tree[:, :2].astype(int)
    for a, b in children.tolist():
        places.append((places[a] + places[b]) / 2)
    corners = children[:, [0, 0, 1, 1]]
    brackets = np.stack([np.array(places, float)[corners], heights[corners]], axis=-1)
    brackets[:, 1:3, 1] = heights[n:, None]
    lines = matplotlib_module("collections").LineCollection(
        brackets,
        colors=_branch_colours(subject, mode, tree),
        linewidths=1.0 if n <= 100 else 0.5,
    )
    ax.add_collection(lines, autolim=False)
    ax.set(yscale="log", ylim=(floor, ceiling), xlim=(-0.5, n - 0.5))
    return ax.axhline(lam, **CHOICE) if marked else None


def _mark_clusters(ax: Any, subject: Subject, mode: int, order: Integers) -> dict[str, Any]:
    """Draw a numbered strip under the leaves. Return the legend's texts and handles."""
    labels, count = subject.solution.labels[mode][order], subject.solution.n_clusters[mode]
    if subject.model is None or not 1 < count <= min(_MOST_MARKED, len(labels) - 1):
        return {}
    starts, colours = np.flatnonzero(np.diff(labels, prepend=-1)), cluster_colours(count)
    lengths, place = np.diff(starts, append=len(labels)), ax.get_xaxis_transform()
    floor, ceiling = ax.get_ylim()
    ax.set_ylim(bottom=floor * (floor / ceiling) ** (_STRIP / (1 - _STRIP)))
    spans = np.c_[starts - 0.5, lengths]
    ax.broken_barh(spans, (0, _STRIP), facecolors=colours[labels[starts]], transform=place)
    p_values, stabilities, sizes = (
        subject.p_values(mode),
        subject.stabilities(mode),
        np.bincount(labels),
    )
    inches = ax.bbox.width / ax.figure.dpi / len(labels)
    # Slices that moved after the cut lie outside their cluster's branch, in short runs.
    longest = {labels[starts[run]]: spans[run] for run in np.argsort(lengths, kind="stable")}
    for cluster, (start, length) in longest.items():
        text = f"{cluster}{'*' * bool(p_values is not None and p_values[cluster] < LEVEL)}"
        if length * inches >= 0.06 * len(text):
            ax.text(start + length / 2, _STRIP / 2, text, transform=place, **_NUMBER)
    entries, valleys = {}, None if p_values is None else p_texts(sizes, p_values)
    for cluster in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LISTED]):
        text = f"{cluster}: n = {sizes[cluster]:,}"
        text += "" if valleys is None else f", {valleys[cluster]}"
        text += "" if stabilities is None else f", stability {stabilities[cluster]:.2f}"
        entries[text] = matplotlib_module("patches").Patch(facecolor=colours[cluster])
    return entries


def dendrogram(
    result: "ConvexCoClustering | SolutionPath", mode: Any = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the tree of one mode, with the λ of each fusion as its height, on a log axis.

    A model's clusters are coloured and numbered, with a star if a valley parts one from its
    nearest. The legend has their p-values, and their stability once `evidence` has been called.

    A model's tree is its `linkage`. Where that is the tree of a path, clusters that never fuse are
    joined in light grey, and the model's λ is a dashed line.

    Parameters
    ----------
    result : ConvexCoClustering or SolutionPath
        A fitted model, or a path.
    mode : int or str, default 0
        The mode, by number or dimension name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((12, 10), (3, 2), random_state=0)
    >>> ax = tcc.plot.dendrogram(tcc.solve_path(X), mode=1)
    >>> len(ax.get_xticklabels()), ax.get_yscale()
    (10, 'log')
    """
    subject = read_subject(result, "result", SolutionPath)
    names = subject.solution._names
    mode, axes = names.mode(mode, "mode"), read_axes(ax)
    tree = subject.linkage(mode)
    is_ordered = subject.model and subject.tree(mode) and subject.model._is_ordered(mode)
    order = subject.order(mode) if is_ordered else leaf_order(tree)
    choice = _draw_tree(axes, subject, mode, tree, order)
    entries = {f"chosen λ = {subject.lam_of(mode):.3g}": choice} if choice else {}
    if entries := entries | _mark_clusters(axes, subject, mode, order):
        style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "handlelength": 1}
        add_legend(axes, list(entries.values()), list(entries), **style)
    inches = axes.bbox.width / axes.figure.dpi - text_inches(list(entries))  # the legend takes room
    name_slices(axes.xaxis, names, mode, order, max(inches, 1))
    axes.set_ylabel("λ")
    axes.spines[["top", "right"]].set_visible(False)
    return axes
