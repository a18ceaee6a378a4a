"""The order in which slices are shown."""

import numpy as np

from .._arrays import Floats, Integers
from .._problem.partition import renumber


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


def slice_order(labels: Integers, tree: Floats | None) -> Integers:
    """Follow the tree as far as keeps each cluster in one piece."""
    order = np.arange(len(labels)) if tree is None else leaf_order(tree)
    return order[np.argsort(renumber(labels[order]), kind="stable")]


def evenly(n: int, most: int) -> Integers:
    """Return at most `most` of the positions below `n`, evenly spread."""
    count = min(n, most)
    return (2 * np.arange(count) + 1) * n // max(2 * count, 1)
