"""When to evaluate the gap after a close start, as at a point of a path."""

import math
from collections.abc import Sequence

from .precision import DOUBLE
from .progress import Progress

# From a close start the gap falls about as this power of the iteration count.
_POWER = 3.0
# Evaluating the gap costs about as much as this many iterations.
_CHECK_COST = 6
# The count at most grows by these factors: the first up to this many iterations, then the second.
_EARLY_GROWTH, _EARLY, _LATE_GROWTH = 4.0, 60, 1.5


def next_close_check(history: Sequence[Progress], tol: float) -> int:
    """Return the iteration at which to evaluate the gap next, under the plain loss.

    It errs on the late side, since further steps also give the next point a better start.
    """
    last = history[-1]
    growth = min((last.gap / max(tol, DOUBLE)) ** (1 / _POWER), _EARLY_GROWTH)
    most = max(int(last.iteration * _LATE_GROWTH), _EARLY)
    least = last.iteration + math.sqrt(2 * _CHECK_COST * last.iteration)
    return math.ceil(max(min(last.iteration * growth, most), least))
