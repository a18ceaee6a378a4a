"""The next λ to try for one mode, from the counts that it has had so far."""

import math
from typing import NamedTuple

# Until a count on each side of the wanted one is known, the stride in log λ grows by this factor.
_GROWTH = 1.6
# Fusions that are closer than this in log λ count as one, since `tol` could hardly part them.
_NARROWEST = 0.005
# The count of one mode depends a little on the λ of the others. A trial is out of date once one
# of those has moved by this many times the width of the interval that the trial bounds.
_STALE = 4.0
LARGEST_LOG = math.log(1e307)

Logs = tuple[float, ...]
"""log λ for each mode."""
Counts = tuple[int, ...]


class Trial(NamedTuple):
    logs: Logs
    counts: Counts


class ModeSearch:
    """Brackets the log λ that gives a mode its wanted count, and narrows the bracket."""

    def __init__(self, mode: int, wanted: int, stride: float) -> None:
        self._mode, self._wanted = mode, wanted
        self._too_many: Trial | None = None
        self._too_few: Trial | None = None
        self._stride = stride

    def _drift(self, old: Trial, new: Trial) -> float:
        """Return how far the other modes' log λ have moved between two trials."""
        pairs = enumerate(zip(old.logs, new.logs, strict=True))
        return max((abs(a - b) for j, (a, b) in pairs if j != self._mode and a != b), default=0.0)

    def next_log(self, trial: Trial) -> float:
        """Return the log λ to try next. It stays if the count is met, or no λ seems to meet it."""
        own, count = trial.logs[self._mode], trial.counts[self._mode]
        if count == self._wanted:
            return own
        direction = 1 if count > self._wanted else -1
        if direction > 0:
            self._too_many, opposite = trial, self._too_few
        else:
            self._too_few, opposite = trial, self._too_many
        if opposite is not None:
            width = direction * (opposite.logs[self._mode] - own)
            if width > max(_NARROWEST, min(self._drift(opposite, trial), 1.0) / _STALE):
                return own + direction * width / 2
            if self._drift(opposite, trial) <= _STALE * _NARROWEST:
                return own
            self._too_many, self._too_few = (trial, None) if direction > 0 else (None, trial)
            self._stride = max(width, _NARROWEST)
        stride, self._stride = self._stride, self._stride * _GROWTH
        return min(max(own + direction * stride, -LARGEST_LOG), LARGEST_LOG)
