"""The ensemble: simple clustering methods on several views of the slices, and their consensus."""

from .consensus import CLEAR, SHAKY, Ensemble, Level
from .quick import quick_levels

__all__ = ["CLEAR", "SHAKY", "Ensemble", "Level", "quick_levels"]
