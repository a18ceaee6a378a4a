"""The tree beside a heatmap: one within each cluster, under a tree of the clusters.

A row of leaves and a height between each two neighbours make a tree whose lines never cross. The
heights are ranks, since the λ of most fusions lie close together.
"""

from typing import Any

import numpy as np

from .._core.arrays import Floats, Integers, evenly
from .._core.clustering.grow import Tree
from .._core.graph import Graph
from .._core.linkage import leaf_order, middles
from ._colours import cluster_colours
from ._extra import matplotlib_module

_LEAVES_PER_INCH = 14
# The shares of the height that joins within a cluster, and between clusters, lie in.
_WITHIN, _BETWEEN = (0.08, 0.55), (0.62, 0.98)


def _leaves(labels: Integers, most: int) -> Integers:
    """Return an even sample of places, with at least one for each cluster that is a leaf wide."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    lengths = np.diff(starts, append=len(labels))
    counts = np.ceil(lengths * min(most / len(labels), 1)).astype(int)
    kept = evenly(len(starts), 2 * most)
    return np.concatenate([starts[c] + evenly(lengths[c], counts[c]) for c in kept])


def _ranked(values: Integers, span: tuple[float, float]) -> Floats:
    distinct, ranks = np.unique(values, return_inverse=True)
    return span[0] + (span[1] - span[0]) * (ranks + 1) / max(len(distinct), 1)


def _heights(tree: Tree, merges: Floats | None, labels: Integers, leaves: Integers) -> Floats:
    """Return the height at which each of a row of leaves joins the next."""
    own = labels[leaves]
    is_border, heights = own[:-1] != own[1:], np.empty(len(leaves) - 1)

    def meetings(among: Tree, ends: Integers, chosen: np.ndarray) -> Integers:
        return among.meetings(ends[:-1][chosen], ends[1:][chosen])

    if merges is None:
        between = meetings(tree, middles(leaf_order(tree.linkage), labels)[own], is_border)
    else:
        between = meetings(Tree(merges, Graph.edgeless(len(merges) + 1)), own, is_border)
    heights[is_border] = _ranked(between, _BETWEEN)
    heights[~is_border] = _ranked(meetings(tree, leaves, ~is_border), _WITHIN)
    return heights


def _brackets(places: Integers, heights: Floats) -> Floats:
    """Return four corners for each join, in the order of `heights`."""
    brackets = np.empty((len(heights), 4, 2))
    # For a run of joined leaves, both ends know the other end and the run's top.
    other_ends, tops = list(range(len(places))), [(float(place), 0.0) for place in places]
    for gap in np.argsort(heights, kind="stable").tolist():
        (left, right), height = tops[gap : gap + 2], heights[gap]
        brackets[gap] = left, (left[0], height), (right[0], height), right
        first, last = other_ends[gap], other_ends[gap + 1]
        other_ends[first], other_ends[last] = last, first
        tops[first] = tops[last] = (left[0] + right[0]) / 2, height
    return brackets


def draw_split_tree(
    ax: Any,
    tree: Tree,
    merges: Floats | None,
    labels: Integers,
    slots: Integers,
    inches: float,
    *,
    sideways: bool,
    is_coloured: bool,
) -> None:
    """`merges` is the tree of the clusters, if `tree` does not give it.

    `slots` has the slice at each place, and may repeat one.
    """
    places = _leaves(labels[slots], max(int(inches * _LEAVES_PER_INCH), 2))
    # A slice that fills several places has its leaf in their middle.
    starts = np.flatnonzero(np.diff(slots, prepend=-1))
    runs = np.unique(np.searchsorted(starts, places, "right") - 1)
    leaves = slots[starts[runs]]
    places = (starts + (np.diff(starts, append=len(slots)) - 1) / 2)[runs]
    heights = _heights(tree, merges, labels, leaves)
    brackets, is_between = _brackets(places, heights), heights > _WITHIN[1] + 1e-9
    colours = cluster_colours(labels.max() + 1)[labels[leaves[:-1]]]
    if not is_coloured:
        colours[:] = 0.55, 0.55, 0.55, 1
    colours[is_between] = 0.2, 0.2, 0.2, 1
    lines = matplotlib_module("collections").LineCollection(
        brackets[..., ::-1] if sideways else brackets,
        colors=colours,
        linewidths=np.where(is_between, 1.3, 0.8),
    )
    ax.add_collection(lines, autolim=False)
    along = (-0.5, len(slots) - 0.5)
    ax.set(xlim=(1, 0) if sideways else along, ylim=along[::-1] if sideways else (0, 1))
    ax.set_axis_off()
