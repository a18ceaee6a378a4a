"""The norm for a q: a tuned one if there is one."""

import math

from .euclidean import Euclidean
from .general import Norm
from .manhattan import Manhattan
from .maximum import Maximum

_TUNED = {1.0: Manhattan, 2.0: Euclidean, math.inf: Maximum}


def make_norm(q: float) -> Norm:
    return _TUNED.get(q, Norm)(q)
