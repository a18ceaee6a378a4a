"""Cutting a tree and ordering its leaves. A tree is a linkage matrix in SciPy's format."""

import numpy as np

from .arrays import Floats, Integers
from .partition import label_components, renumber, stable_order


def cut(tree: Floats, k: int) -> Integers:
    """Return the labels of k clusters, by undoing the last k − 1 merges.

    Unlike a cut at a height, this gives exactly k even where merges tie.
    """
    n = len(tree) + 1
    children = tree[: n - k, :2].astype(np.int64).ravel()
    parents = np.repeat(np.arange(n, 2 * n - k), 2)
    labels = np.empty(2 * n - k, np.int64)
    label_components(children, parents, np.ones(len(children), dtype=bool), labels)
    return labels[:n]


def leaf_order(tree: Floats) -> Integers:
    """Return the leaves from left to right.

    It does not recurse, because a tree can be as deep as it has leaves.
    """
    n = len(tree) + 1
    children = tree[:, :2].astype(int).tolist()
    leaves = []
    waiting = [2 * n - 2]
    while waiting:
        node = waiting.pop()
        if node < n:
            leaves.append(node)
        else:
            waiting += reversed(children[node - n])
    return np.array(leaves)


def middles(order: Integers, labels: Integers) -> Integers:
    """Return each cluster's median slice in the leaf order `order`.

    That slice stands for the cluster in the tree, since it usually lies in the cluster's main
    branch.
    """
    sizes = np.bincount(labels)
    return order[stable_order(labels[order])][np.cumsum(sizes) - (sizes + 1) // 2]


def slice_order(labels: Integers, tree: Floats | None) -> Integers:
    """Return an order of the slices that keeps each cluster together, and else follows the tree.

    Clusters are ordered by their median leaves, and the slices within each by the tree.
    """
    if tree is None:
        return stable_order(renumber(labels))
    order = leaf_order(tree)
    return order[stable_order(stable_order(order)[middles(order, labels)][labels[order]])]
