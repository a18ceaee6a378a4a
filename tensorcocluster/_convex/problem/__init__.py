"""What is solved: the objective with its losses and norms, and smaller problems that equal it."""

from .problem import LARGEST_RADIUS, Problem, relative_gap, rounding_allowance
