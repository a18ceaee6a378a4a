"""The tree of one mode."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._auto.evidence.verdicts import LEVEL, p_texts
from .._convex.path.result import SolutionPath
from .._core.arrays import Floats, Integers
from .._core.linkage import leaf_order
from .._input.options import lams_by_mode
from ._axes import CHOICE, USUAL_SIZE, add_legend, log_range, read_axes
from ._colours import cluster_colours
from ._extra import matplotlib_module
from ._names import NAMES_PER_INCH, all_names_fit, name_slices
from ._notable import notable_slices
from ._subject import Subject, read_subject
from ._text import text_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._auto.estimator import ConvexCoClustering

# The most clusters that get a strip under the leaves, and a line in the legend.
_MOST_MARKED, _MOST_LISTED = 200, 16
# The strip's share of the height.
_STRIP = 0.06
# In inches: what the y axis and a legend take of a new figure's width, and the most for its leaves.
_MARGINS, _WIDEST = 3.3, 13.0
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
    p_values, stabilities = subject.p_values(mode), subject.stabilities(mode)
    sizes = np.bincount(labels)
    inches = ax.bbox.width / ax.figure.dpi / len(labels)
    # Slices that moved after the cut lie outside their cluster's branch, in short runs.
    longest = {labels[starts[run]]: spans[run] for run in np.argsort(lengths, kind="stable")}
    for cluster, (start, length) in longest.items():
        text = f"{cluster}{'*' * bool(p_values is not None and p_values[cluster] < LEVEL)}"
        if length * inches >= 0.06 * len(text):
            ax.text(start + length / 2, _STRIP / 2, text, transform=place, **_NUMBER)
    entries, patch = {}, matplotlib_module("patches").Patch
    valleys = None if p_values is None else p_texts(sizes, p_values)
    for cluster in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LISTED]):
        text = f"{cluster}: n = {sizes[cluster]:,}"
        text += "" if valleys is None else f", {valleys[cluster]}"
        text += "" if stabilities is None else f", stability {stabilities[cluster]:.2f}"
        entries[text] = patch(facecolor=colours[cluster])
    if count > _MOST_LISTED:
        entries[f"and {count - _MOST_LISTED:,} more, none larger"] = patch(visible=False)
    return entries


def _figure_size(subject: Subject, mode: int) -> tuple[float, float]:
    """Return a size with room for every name, if a figure of a sensible width has it."""
    n = subject.shape[mode]
    if not all_names_fit(n, _WIDEST):
        return USUAL_SIZE
    width = max(USUAL_SIZE[0], min(n / NAMES_PER_INCH, _WIDEST) + _MARGINS)
    longest = text_inches(subject.solution._names.texts(mode, range(n)))
    return width, max(USUAL_SIZE[1], 3.6 + longest)


def dendrogram(
    result: "ConvexCoClustering | SolutionPath", mode: Any = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the tree of one mode, with the height of each fusion on a log axis.

    A model's clusters are coloured and numbered, with a star if a valley parts one from its
    nearest. The legend has their p-values, and their stability once `evidence` has been called.

    A model's tree is its `linkage`. The automatic fit grows it for that mode alone, on coordinates
    without units, so its heights are no values of λ for `solve`. In the tree of a path they are:
    there, clusters that never fuse are joined in light grey, and a model's λ is a dashed line.

    Parameters
    ----------
    result : ConvexCoClustering or SolutionPath
        A fitted model, or a path.
    mode : int or str, default 0
        The mode, by number or dimension name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure, with room for about 120 names.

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
    mode = names.mode(mode, "mode")
    axes = read_axes(ax, _figure_size(subject, mode))
    tree = subject.linkage(mode)
    is_ordered = subject.model and subject.tree(mode) and subject.model._is_ordered(mode)
    order = subject.order(mode) if is_ordered else leaf_order(tree)
    choice = _draw_tree(axes, subject, mode, tree, order)
    entries = {f"chosen λ = {subject.lam_of(mode):.3g}": choice} if choice else {}
    if entries := entries | _mark_clusters(axes, subject, mode, order):
        style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "handlelength": 1}
        add_legend(axes, list(entries.values()), list(entries), **style)
    if ax is None:
        inches = axes.figure.bbox.width / axes.figure.dpi - _MARGINS
    else:  # the legend takes some of the caller's room
        inches = max(axes.bbox.width / axes.figure.dpi - text_inches(list(entries)), 1)
    # A bare path has no chosen clusters, and so no small ones and no markers.
    needs_choice = subject.model is not None and not all_names_fit(len(order), inches)
    first = notable_slices(subject, mode) if needs_choice else []
    name_slices(axes.xaxis, names, mode, order, inches, first)
    axes.set_ylabel("height of fusion (no units)" if subject.has_own_tree(mode) else "λ")
    axes.spines[["top", "right"]].set_visible(False)
    return axes
