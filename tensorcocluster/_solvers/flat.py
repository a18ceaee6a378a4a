"""Steps for a loss that is flat in places: at a missing, a light or a far entry.

Such an entry moves by τ times the force on it, and whatever force is left puts a first-order term
in the gap. So it needs long steps, while the duals of fused edges need short ones.
"""

import math
from collections.abc import Callable

import numpy as np

from .._engines.base import Engine

LONGEST_STEP = 1e8
_CYCLE_PEAK = 20.0
_SETTLING_START, _SETTLING_STEPS = 3.0, 40
# A force costs G at most the range of the data times its size, and as a rule this share of that.
_USUAL_COST = 0.1


def settle(
    engine: Engine, move: Callable[[float], float], tau: float, rise: float, allowance: float
) -> None:
    """Take steps with a rising τ until the forces cost G less than `allowance`.

    `move` takes one, and returns ‖U⁺ − U‖².
    """
    (lowest, highest), tau = engine.problem.units.box, max(tau, _SETTLING_START)
    cost = _USUAL_COST * (highest - lowest) * math.sqrt(engine.problem.size)
    for _ in range(_SETTLING_STEPS):
        if cost * math.sqrt(move(tau)) / tau <= allowance or tau > LONGEST_STEP:
            return
        tau *= rise


def cycle(engine: Engine, tau: float, iterations: int) -> list[float]:
    """Each kind of error dies fastest at its own τ. Return a slow tour of all, last step first."""
    steps, pull = max(iterations // 4, 1), float(np.clip(np.median(engine.radii), 1e-300, 1))
    peak = min(_CYCLE_PEAK / min(pull, engine.problem.loss.delta), LONGEST_STEP)
    tour = np.append(np.geomspace(tau, peak, steps), np.geomspace(peak, 1 / steps, 2 * steps))
    return list(tour[::-1].tolist())
