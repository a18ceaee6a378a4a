"""A small ensemble, quick enough to compare several preparations of the data."""

import numpy as np

from ...arrays import Floats
from ...partition import agreement
from ..centres import k_means
from ..counts import count_grid
from ..grow import ENSEMBLE_POINTS, NEIGHBOURS, Landmarks, Mergers, neighbour_graph
from .consensus import Level, modularity
from .views import equalised, leading


def quick_levels(coordinates: Floats) -> list[Level]:
    """Return a level at each of a few counts, from Ward's rule and k-means on two views.

    The labels are for all the slices, whose principal components are given.
    """
    points = Landmarks.of(coordinates, ENSEMBLE_POINTS)
    views = [np.ascontiguousarray(view(points.points)) for view in (leading, equalised)]
    trees = [(view, Mergers(view, np.arange(points.n), points.masses)) for view in views]
    graph, levels = neighbour_graph(views[1]), []
    # Few counts tell preparations apart, and a graph of neighbours cannot judge small clusters.
    for count in count_grid(2, min(max(points.n // 4, 2), NEIGHBOURS)) if points.n > 2 else ():
        both = [k_means(view, tree.level(count), points.masses) for view, tree in trees]
        best = max(both, key=lambda labels: modularity(graph, labels))
        levels.append(Level(points.on_slices(best), agreement(*both), modularity(graph, best)))
    return levels
