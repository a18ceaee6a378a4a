"""Build a convex clustering tree on a mode's coordinates, and take partitions from it.

`grow` builds the tree. In a mode whose clusters must be connected, it uses Ward's rule instead.
"""

from .cluster_tree import MOST_CLUSTERS, ClusterTree, grow, points_of, tree_on
from .divisive import moved_to_neighbours
from .hierarchy import Hierarchy, connected_level, other_level
from .landmarks import ENSEMBLE_POINTS, Landmarks
from .regions import Regions
from .tree import NEIGHBOURS, Tree, mean_graph, neighbour_graph
from .ward import Mergers, best_runs
