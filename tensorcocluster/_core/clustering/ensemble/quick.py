"""A small ensemble, quick enough to compare several preparations of the data."""

import numpy as np

from ...arrays import Floats
from ...partition import agreement
from ..centres import k_means
from ..counts import count_grid
from ..grow import ENSEMBLE_POINTS, NEIGHBOURS, Landmarks, Mergers, neighbour_graph
from .consensus import Consensus, modularity
from .views import equalised, leading


def quick_consensus(coordinates: Floats) -> list[Consensus]:
    """Return a level at each of a few counts, from Ward's rule and k-means on two views.

    `coordinates` are the slices' principal components. Unlike an `Ensemble`'s levels, these have a
    label for every slice.
    """
    points = Landmarks.of(coordinates, ENSEMBLE_POINTS)
    views = [np.ascontiguousarray(view(points.points)) for view in (leading, equalised)]
    trees = [(view, Mergers(view, np.arange(points.n), points.masses)) for view in views]
    graph = neighbour_graph(views[1])
    levels = []
    # A few counts suffice to compare preparations, and the graph cannot judge small clusters.
    for count in count_grid(2, min(max(points.n // 4, 2), NEIGHBOURS)) if points.n > 2 else ():
        both = [k_means(view, tree.level(count), points.masses) for view, tree in trees]
        modularities = [modularity(graph, labels) for labels in both]
        best = both[np.argmax(modularities)]
        levels.append(Consensus(points.on_slices(best), agreement(*both), max(modularities)))
    return levels
