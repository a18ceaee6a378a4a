"""The order in which slices are shown."""

import numpy as np

from .._arrays import Floats, Integers
from .._path.tree import leaf_order
from .._problem.partition import renumber


def slice_order(labels: Integers, tree: Floats | None) -> Integers:
    """Follow the tree as far as keeps each cluster in one piece."""
    order = np.arange(len(labels)) if tree is None else leaf_order(tree)
    return order[np.argsort(renumber(labels[order]), kind="stable")]
