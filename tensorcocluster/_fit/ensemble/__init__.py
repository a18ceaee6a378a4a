"""The ensemble: plain methods on several views of some points, and what they agree on."""

from .consensus import SHAKY, Ensemble, Level

__all__ = ["SHAKY", "Ensemble", "Level"]
