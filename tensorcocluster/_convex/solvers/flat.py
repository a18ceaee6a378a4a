"""Schedules of τ for a loss that is flat at some entries.

Where the loss is flat, an entry of U moves by τ times its gradient, and any gradient that remains
lowers the bound G in proportion, not by its square. So such entries need a long τ, while the duals
of fused edges converge only with a short one.

So before a check the duals are polished, by steps that `n_iter` does not count.
"""

import math
from collections.abc import Callable

import numpy as np

from ..engines.base import Engine

LONGEST_STEP = 1e8
# At the longest τ of a cycle, a typical flat entry moves this far in one step, in standard units.
_CYCLE_PEAK = 20.0
_FIRST_POLISHING_TAU, _MOST_POLISHING_STEPS = 3.0, 40
# A gradient lowers G by at most its size times the range of the data, and usually by this fraction.
_USUAL_COST = 0.1


def polish(
    engine: Engine, step: Callable[[float], float], tau: float, growth: float, allowance: float
) -> None:
    """Step with a growing τ, until the gradient that remains lowers G by less than `allowance`.

    `step(tau)` does one iteration and returns ‖U⁺ − U‖², so the gradient is its root over τ.
    """
    lowest, highest = engine.problem.units.box
    cost = _USUAL_COST * (highest - lowest) * math.sqrt(engine.problem.size)
    tau = max(tau, _FIRST_POLISHING_TAU)
    for _ in range(_MOST_POLISHING_STEPS):
        if cost * math.sqrt(step(tau)) / tau <= allowance or tau > LONGEST_STEP:
            return
        tau *= growth


def cycle(engine: Engine, tau: float, iterations: int) -> list[float]:
    """Return values of τ that rise slowly from `tau` to a peak, and then fall to a small value.

    Each component of the error decays fastest at a different τ, so a cycle reduces them all. It
    lasts three quarters of the `iterations` so far. The list is reversed, for use with `pop`.
    """
    steps = max(iterations // 4, 1)
    usual_radius = float(np.clip(np.median(engine.radii), 1e-300, 1))
    peak = min(_CYCLE_PEAK / min(usual_radius, engine.problem.loss.delta), LONGEST_STEP)
    taus = np.append(np.geomspace(tau, peak, steps), np.geomspace(peak, 1 / steps, 2 * steps))
    return list(taus[::-1].tolist())
