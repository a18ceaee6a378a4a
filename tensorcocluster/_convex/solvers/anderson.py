"""Anderson acceleration, for a solve that a flat loss has made slow.

Where the loss is flat nothing damps the iterates, so a few slow drifts and oscillations outlast all
other errors. A round is a run of primal-dual steps at one τ. The next round starts from that affine
combination of the last rounds' ends whose changes cancel best, which removes those few errors.

Rounds are grouped into epochs of growing length. After each, τ moves towards the ratio of the
distances that U and Z have covered in it, and the rounds at the old τ are forgotten.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats
from ..._core.memory import available_bytes
from ..engines.base import Engine, Tensor, copied, difference
from ..problem import Problem
from .flat import LONGEST_STEP

_MOST_ROUNDS, _FEWEST_ROUNDS, _MOST_BYTES = 20, 4, 2**29
# The errors that remain late in a solve decay slowly, and need longer rounds to show. So a round
# and an epoch last these fractions of the steps so far.
_ROUND_SHARE, _EPOCH_SHARE = 0.015, 0.3
_SHORTEST_ROUND, _SHORTEST_EPOCH = 8, 48
_RIDGE = 1e-8
# The ridge of a smaller squared change would underflow.
_LEAST_SIZE = 1e-250
# Limits on the change of τ after an epoch. A smaller τ makes Z move further, which asks for a
# smaller τ again, and likewise for a larger τ and U. Without limits τ would run away.
_FASTEST_FALL, _FASTEST_RISE = 2.0, 10.0


class _State(NamedTuple):
    U: Tensor
    U_bar: Tensor
    Z: Tensor


class _Round(NamedTuple):
    end: _State
    U_change: Tensor
    Z_change: Tensor


def _plus_multiple(total: Array, term: Array, factor: float) -> Array:
    return total + factor * term


def affordable_rounds(problem: Problem) -> int:
    """Return how many rounds there is room to remember, or 0 if too few to be of use."""
    round_bytes = 8 * (2 * problem.dual_size + 3 * problem.size)
    room = min(_MOST_BYTES, available_bytes(problem.values) / 2)
    # The starts of the round and of the epoch, and temporaries, take as much as three more.
    rounds = min(int(room / round_bytes) - 3, _MOST_ROUNDS)
    return rounds if rounds >= _FEWEST_ROUNDS else 0


class Anderson:
    """Chooses the start of each round, and `tau`, for a solver that steps with θ = 1.

    `dual_step` is the solver's ρτ for a typical edge. It puts changes of Z on the scale of U's.
    """

    def __init__(self, engine: Engine, n_rounds: int, tau: float, dual_step: float) -> None:
        self.tau = tau
        self._engine = engine
        self._n_rounds = n_rounds
        self._dual_step = dual_step
        self._steps = 0

    @property
    def epoch_age(self) -> int:
        """The number of steps at the current τ."""
        return self._steps - self._epoch_began

    def before_step(self, U: Tensor, U_bar: Tensor) -> tuple[Tensor, Tensor]:
        """Return the U and Ū to step from. At the end of a round, also replace the engine's Z."""
        engine = self._engine
        if not self._steps:
            self._start = self._state(U, U_bar)
            self._begin_epoch()
        elif (age := self.epoch_age) % self._round_length == 0:
            self._start = self._next_start(self._state(U, U_bar))
            if age >= max(_SHORTEST_EPOCH, _EPOCH_SHARE * self._steps):
                self._balance_tau()
                self._begin_epoch()
            engine.restore_duals(self._start.Z)
            U, U_bar = engine.apply(copied, self._start.U), engine.apply(copied, self._start.U_bar)
        self._steps += 1
        return U, U_bar

    def _state(self, U: Tensor, U_bar: Tensor) -> _State:
        engine = self._engine
        return _State(engine.apply(copied, U), engine.apply(copied, U_bar), engine.copy_duals())

    def _begin_epoch(self) -> None:
        self._epoch_start, self._epoch_began = self._start, self._steps
        self._round_length = max(_SHORTEST_ROUND, int(_ROUND_SHARE * self._steps))
        self._rounds: list[_Round] = []
        self._products: Floats = np.empty((0, 0))

    def _balance_tau(self) -> None:
        """Move τ halfway, in logarithm, to the ratio of the distances that U and Z have moved."""
        engine, now, then = self._engine, self._start, self._epoch_start
        primal = engine.squared_distance(now.U, then.U)
        dual = engine.squared_distance(now.Z, then.Z) / self._dual_step
        if primal > 0:
            ratio = math.sqrt(primal / dual) / self.tau if dual else math.inf
            factor = min(max(math.sqrt(ratio), 1 / _FASTEST_FALL), _FASTEST_RISE)
            self.tau = min(max(self.tau * factor, 1 / LONGEST_STEP), LONGEST_STEP)

    def _inner(self, a: _Round, b: _Round) -> float:
        """Return the inner product of two rounds' changes, with Z weighted as the steps do."""
        dual = self._engine.inner(a.Z_change, b.Z_change) * self.tau**2 / self._dual_step
        return self._engine.inner(a.U_change, b.U_change) + dual

    def _keep_last(self, count: int) -> None:
        self._rounds, self._products = self._rounds[-count:], self._products[-count:, -count:]

    def _next_start(self, end: _State) -> _State:
        """Remember the round that has reached `end`, and return where to start the next."""
        engine, start = self._engine, self._start
        latest = _Round(
            end, engine.apply(difference, end.U, start.U), engine.apply(difference, end.Z, start.Z)
        )
        size = self._inner(latest, latest)
        if len(self._rounds) > 1 and not size <= self._products[-1, -1]:
            # The last combination increased the change, so go back to the round before it.
            self._keep_last(1)
            return self._rounds[0].end
        if not _LEAST_SIZE < size < math.inf:
            return end
        self._keep_last(self._n_rounds - 1)
        row = [*(self._inner(latest, earlier) for earlier in self._rounds), size]
        self._rounds.append(latest)
        self._products = np.pad(self._products, (0, 1))
        self._products[-1] = self._products[:, -1] = row
        return self._combination()

    def _combination(self) -> _State:
        """Return Σ a_i end_i for the a with Σ a_i = 1 and the least ‖Σ a_i change_i‖."""
        engine, products = self._engine, self._products
        ridge = _RIDGE * (products[-1, -1] + _RIDGE * products.diagonal().max())
        *earlier, last = (each.end for each in self._rounds)
        try:
            weights = np.linalg.solve(
                products + ridge * np.eye(len(products)), np.ones(len(products))
            )
        except np.linalg.LinAlgError:  # changes at the level of rounding can repeat exactly
            return last
        combined = list(last)
        for weight, end in zip((weights / weights.sum()).tolist(), earlier, strict=False):
            for part in range(len(combined)):
                step = engine.apply(difference, end[part], last[part])
                combined[part] = engine.apply(_plus_multiple, combined[part], step, weight)
        return _State(*combined)
