"""One λ: the loop, its certificate and its result."""

from .solve import solve, solve_prepared, warn_if_stopped_early, warn_unproved
