"""The ensemble: simple clustering methods on several views of the slices, and their consensus."""

from .consensus import CLEAR, SHAKY, Consensus, Ensemble, quick_consensus
from .views import ROOM, views_of
