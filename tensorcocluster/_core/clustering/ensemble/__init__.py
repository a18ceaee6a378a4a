"""The ensemble: plain methods on several views of some points, and what they agree on."""

from .consensus import CLEAR, SHAKY, Ensemble, Level
from .quick import quick_levels

__all__ = ["CLEAR", "SHAKY", "Ensemble", "Level", "quick_levels"]
