"""The order of a tree's leaves. A tree is a linkage matrix in SciPy's format."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list

from .arrays import Floats, Integers
from .partition import renumber, stable_order


def leaf_order(tree: Floats) -> Integers:
    return leaves_list(tree.astype(np.float64)).astype(np.int64) if len(tree) else np.arange(1)


def middles(order: Integers, labels: Integers) -> Integers:
    """Return each cluster's median slice in the leaf order `order`.

    That slice stands for the cluster in the tree, since it usually lies in the cluster's main
    branch.
    """
    sizes = np.bincount(labels)
    return order[stable_order(labels[order])][np.cumsum(sizes) - (sizes + 1) // 2]


def slice_order(labels: Integers, tree: Floats | None, merges: Floats | None = None) -> Integers:
    """Return an order of the slices that keeps each cluster together, and else follows the tree.

    The slices within each cluster are ordered by the tree. The clusters are ordered by `merges`, a
    tree that has them as its leaves, or else by their median slices.
    """
    order = np.arange(len(labels)) if tree is None else leaf_order(tree)
    if merges is not None:
        places = stable_order(leaf_order(merges))
    elif tree is not None:
        places = stable_order(order)[middles(order, labels)]
    else:
        return stable_order(renumber(labels))
    return order[stable_order(places[labels[order]])]
