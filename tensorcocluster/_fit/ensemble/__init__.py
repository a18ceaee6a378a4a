"""The ensemble: plain methods on several views of some points, and what they agree on."""

from .consensus import MOST_POINTS, SHAKY, Ensemble, Level
from .quick import quick_levels

__all__ = ["MOST_POINTS", "SHAKY", "Ensemble", "Level", "quick_levels"]
