"""The fusion norms ‖·‖_q, each with the projection onto its dual ball."""

from .choice import make_norm
from .general import Norm, row_norms
