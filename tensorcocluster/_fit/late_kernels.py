"""Run as a program, it compiles the kernels that a fit reaches last, the very last first."""

import numpy as np

from .._problem.graph import Graph
from .centres import nearest_centre
from .grow import Mergers
from .grow.divisive import divide
from .grow.tree import Tree

if __name__ == "__main__":
    points = np.eye(2)
    nearest_centre(points, points)
    Mergers(points, np.arange(2), np.ones(2))
    divide(Tree(np.array([[0.0, 1, 1, 2]]), Graph.chain(2)), 2)
