"""A small ensemble, quick enough to compare several preparations of the data."""

import numpy as np

from ..._arrays import Floats
from ..._low_rank import principal
from ..._problem.partition import agreement
from ..centres import k_means
from ..grow import Landmarks, Mergers, neighbour_graph
from .consensus import Level, modularity
from .views import equalised, leading

_COUNTS = (2, 3, 4, 5, 6, 9, 13)


def quick_levels(rows: Floats) -> list[Level]:
    """Return a level at each of a few counts, from Ward's rule and k-means on two views.

    The labels are for the rows, which may have missing entries.
    """
    is_seen = ~np.isnan(rows)
    means = np.nansum(rows, axis=0) / np.maximum(is_seen.sum(axis=0), 1)
    vectors, values = principal(np.where(is_seen, rows - means, 0))
    points = Landmarks.of(vectors * values)
    views = [np.ascontiguousarray(view(points.points)) for view in (leading, equalised)]
    trees = [(view, Mergers(view, np.arange(points.n), points.masses)) for view in views]
    graph, levels = neighbour_graph(views[1]), []
    for count in (count for count in _COUNTS if 2 * count <= points.n):
        both = [k_means(view, tree.level(count), points.masses) for view, tree in trees]
        best = max(both, key=lambda labels: modularity(graph, labels))
        levels.append(Level(points.on_slices(best), agreement(*both), modularity(graph, best)))
    return levels
