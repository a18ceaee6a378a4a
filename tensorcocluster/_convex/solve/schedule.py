"""When to evaluate the gap, and when it has stopped falling."""

import math
from collections.abc import Sequence

from .precision import DOUBLE
from .progress import Progress

FIRST_CHECK, FIRST_CHECK_IF_NEAR = 10, 6
# From a close start the gap falls about as this power of the iteration count.
_CLOSE_POWER = 3.0
# Evaluating the gap costs about as much as this many iterations.
_CHECK_COST = 6
# Between two checks after a close start, the iteration count grows by at most this factor.
_EARLY_GROWTH = 4.0
# Beyond `_EARLY_ITERATIONS`, it grows by at most `_LATE_GROWTH`.
_EARLY_ITERATIONS, _LATE_GROWTH = 60, 1.5


def next_check(history: Sequence[Progress], tol: float, is_plain: bool) -> int:
    """Return the iteration at which to evaluate the gap next.

    It is where the gap would reach `tol` if it fell as a power of the iteration count. Under the
    plain loss that power is usually 6, and the aim is a little lower, since a check costs five to
    twelve iterations. A flat loss is checked earlier, because polishing often closes its gap.
    """
    last = history[-1]
    power, aim, stride = (6.0, 0.8, 30) if is_plain else (7.0, 1.0, 15)
    if len(history) > 1 and last.gap < history[-2].gap:
        fall = math.log(history[-2].gap / last.gap) / math.log(
            last.iteration / history[-2].iteration
        )
        power = max(power, fall)
    growth = (last.gap / max(aim * tol, DOUBLE)) ** (1 / power)
    least = 1.06 if is_plain else 1.25  # polishing the duals makes a check expensive
    wanted = math.ceil(max(last.iteration * growth, last.iteration * least + 2))
    return min(wanted, last.iteration * 3 // 2 + stride)


def next_close_check(history: Sequence[Progress], tol: float) -> int:
    """Return `next_check` for the plain loss after a close start, as at a point of a path.

    It errs on the late side, since further steps also give the next point a better start.
    """
    last = history[-1]
    growth = min((last.gap / max(tol, DOUBLE)) ** (1 / _CLOSE_POWER), _EARLY_GROWTH)
    most = max(int(last.iteration * _LATE_GROWTH), _EARLY_ITERATIONS)
    least = last.iteration + math.sqrt(2 * _CHECK_COST * last.iteration)
    return math.ceil(max(min(last.iteration * growth, most), least))


def has_stalled(history: Sequence[Progress], share: float, is_plain: bool) -> bool:
    """Say whether doubling the iterations has failed to cut the gap to this fraction."""
    last = history[-1]
    earlier = [record.gap for record in history if 50 <= record.iteration <= last.iteration / 2]
    # Under the plain loss, a large gap that falls slowly is no stall: the duals are still spreading
    # along a long graph.
    share = 0.9 if is_plain and last.gap > 1e-2 else share
    return bool(earlier) and last.gap > share * min(earlier)
