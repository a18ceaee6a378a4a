"""What is solved: graphs, norms, standard units and partitions."""

from .problem import LARGEST_RADIUS, Problem, relative_gap, rounding_allowance

__all__ = ["LARGEST_RADIUS", "Problem", "relative_gap", "rounding_allowance"]
