"""The fusion norms ‖·‖_q, each with the projection onto its dual ball."""

import math

from .euclidean import Euclidean
from .general import Norm, row_norms
from .manhattan import Manhattan
from .maximum import Maximum

__all__ = ["Norm", "make_norm", "row_norms"]

_TUNED = {1.0: Manhattan, 2.0: Euclidean, math.inf: Maximum}


def make_norm(q: float) -> Norm:
    return _TUNED.get(q, Norm)(q)
