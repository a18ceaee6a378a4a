"""One λ: the loop, its certificate and its result."""

from .solve import solve, solve_prepared

__all__ = ["solve", "solve_prepared"]
