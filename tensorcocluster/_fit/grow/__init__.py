"""Grow: a convex clustering tree on a mode's coordinates. The way in is `grow`."""

from .agglomerative import Mergers
from .cluster_tree import LEAST_PLAIN, MOST_CLUSTERS, ClusterTree, grow, grow_on_two_views
from .divisive import settle
from .hierarchy import Hierarchy, connected_level, other_level
from .regions import Regions
from .tree import Tree

__all__ = [
    "LEAST_PLAIN",
    "MOST_CLUSTERS",
    "ClusterTree",
    "Hierarchy",
    "Mergers",
    "Regions",
    "Tree",
    "connected_level",
    "grow",
    "grow_on_two_views",
    "other_level",
    "settle",
]
