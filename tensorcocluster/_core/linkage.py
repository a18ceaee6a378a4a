"""Cutting a tree and ordering its leaves. A tree is a linkage matrix in SciPy's format."""

import numpy as np

from .arrays import Floats, Integers
from .partition import label_components, renumber, stable_order


def cut(tree: Floats, k: int) -> Integers:
    """Undo the last k − 1 merges. Unlike a cut at a height, this also works among ties."""
    n = len(tree) + 1
    children = tree[: n - k, :2].astype(np.int64).ravel()
    parents, labels = np.repeat(np.arange(n, 2 * n - k), 2), np.empty(2 * n - k, np.int64)
    label_components(children, parents, np.ones(len(children), dtype=bool), labels)
    return labels[:n]


def leaf_order(tree: Floats) -> Integers:
    """Return the leaves from left to right, without recursion: a tree can be as deep as wide."""
    n, children = len(tree) + 1, tree[:, :2].astype(int).tolist()
    leaves, waiting = [], [2 * n - 2]
    while waiting:
        node = waiting.pop()
        if node < n:
            leaves.append(node)
        else:
            waiting += reversed(children[node - n])
    return np.array(leaves)


def middles(order: Integers, labels: Integers) -> Integers:
    """Return each cluster's middle slice in `order`, which places it within its main branch."""
    sizes = np.bincount(labels)
    return order[stable_order(labels[order])][np.cumsum(sizes) - (sizes + 1) // 2]


def slice_order(labels: Integers, tree: Floats | None) -> Integers:
    """Follow the tree as far as keeps each cluster in one piece."""
    if tree is None:
        return stable_order(renumber(labels))
    order = leaf_order(tree)
    return order[stable_order(stable_order(order)[middles(order, labels)][labels[order]])]
