"""The tree of one mode."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats, Integers
from .._path.result import SolutionPath
from .._path.tree import leaf_order
from ._axes import CHOICE, add_legend, log_range, name_slices, read_axes
from ._extra import matplotlib_module
from ._subject import Subject, read_subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._estimator import ConvexCoClustering


def draw_tree(
    ax: Any, subject: Subject, mode: int, tree: Floats, order: Integers, *, sideways: bool = False
) -> Any:
    """Draw a linkage with leaf ``order[i]`` at i. Return the line that marks the choice, if any."""
    n, lam = len(order), subject.solution.lam
    is_of_path = not subject.has_own_tree(mode)
    marked = is_of_path and subject.model is not None and 0 < lam < np.inf
    floor, ceiling = log_range(np.append(tree[:, 2], lam if marked else []))
    heights = np.clip(np.append(np.zeros(n), tree[:, 2]), floor, ceiling)
    places, children = np.argsort(order).tolist(), tree[:, :2].astype(int)
    for a, b in children.tolist():
        places.append((places[a] + places[b]) / 2)
    corners = children[:, [0, 0, 1, 1]]
    brackets = np.stack([np.array(places, float)[corners], heights[corners]], axis=-1)
    brackets[:, 1:3, 1] = heights[n:, None]
    # Joins above the last λ only complete the tree: the path never fused those clusters.
    last = subject.path.lams[-1] if is_of_path else np.inf
    colours = np.where(tree[:, 2] > last, "0.75", "0.2").tolist()
    lines = matplotlib_module("collections").LineCollection(
        brackets[..., ::-1] if sideways else brackets,
        colors=colours,
        linewidths=1.0 if n <= 100 else 0.5,
    )
    ax.add_collection(lines, autolim=False)
    if sideways:
        ax.set(xscale="log", xlim=(ceiling, floor), ylim=(n - 0.5, -0.5))
    else:
        ax.set(yscale="log", ylim=(floor, ceiling), xlim=(-0.5, n - 0.5))
    return (ax.axvline if sideways else ax.axhline)(lam, **CHOICE) if marked else None


def dendrogram(
    result: "ConvexCoClustering | SolutionPath", mode: Any = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the tree of one mode, with the λ of each fusion as its height, on a log axis.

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
    order = leaf_order(tree)
    if choice := draw_tree(axes, subject, mode, tree, order):
        floor, ceiling = axes.get_ylim()
        axes.set_ylim(top=ceiling * (ceiling / floor) ** 0.1)  # room for the legend
        add_legend(axes, [choice], [f"chosen λ = {subject.solution.lam:.3g}"], loc="upper right")
    name_slices(axes.xaxis, names, mode, order, axes.bbox.width / axes.figure.dpi)
    axes.set_ylabel("λ")
    axes.spines[["top", "right"]].set_visible(False)
    return axes
