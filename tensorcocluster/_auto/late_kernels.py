"""A program that compiles the kernels that a fit needs last, while the fit compiles the first.

It takes them in the reverse of the fit's order, so that the two processes meet in the middle.
"""

import numpy as np

from .._core.clustering.centres import nearest_centre
from .._core.clustering.grow import Mergers, Tree, moved_to_neighbours
from .._core.graph import Graph
from .._core.partition import renumber, stable_order

if __name__ == "__main__":
    points = np.eye(2)
    nearest_centre(points, points)
    Mergers(points, np.arange(2), np.ones(2))
    moved_to_neighbours(Tree(np.array([[0.0, 1, 1, 2]]), Graph.chain(2)), np.arange(2))
    renumber(np.arange(2))
    stable_order(np.arange(2))
