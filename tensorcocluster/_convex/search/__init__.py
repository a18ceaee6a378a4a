"""Wanted counts of clusters: the search for a λ for each mode that gives them."""

from .search import search
from .solve_for import solve_for, warn_of_missed_counts
