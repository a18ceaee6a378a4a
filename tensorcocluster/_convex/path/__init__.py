"""Many λ, and their trees."""

from .solve_path import solve_path, trace, warn_if_unconverged
