"""Try steps on a sample, and see how well the clusters that they leave are supported."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._arrays import Floats, unfold
from .._fit.ensemble import Level, quick_levels
from .._fit.noise import Residuals
from .._tensors import SlabTensor
from .parameters import Parameters
from .steps import Step, applied

Steps = tuple[Step, ...]


def scaled(values: Floats) -> Floats:
    """Return values of which no square overflows."""
    return values / np.fmax.reduce(np.abs(values), None, initial=1e-300)


class Trials:
    """Steps on one dense sample of the data. Each result is worked out once."""

    def __init__(self, sample: Floats, blank: Parameters) -> None:
        self._blank = blank
        self._longest = max(reversed(blank.order), key=lambda mode: sample.shape[mode])
        self._samples: dict[Steps, Floats] = {(): sample}
        self._levels: dict[tuple[Steps, int], list[Level]] = {}

    def after(self, steps: Steps) -> Floats:
        if steps not in self._samples:
            # Levels are fitted together, so they start from what the other steps left.
            done = steps[:-1]
            while done and done[-1][0] == steps[-1][0] == "levels":
                done = done[:-1]
            values = self.after(done)
            tensor = SlabTensor.of(values, self._longest, is_complete=not np.isnan(values).any())
            tensor = applied(tensor, steps[len(done) :], replace(self._blank, known={}))[0]
            self._samples[steps] = tensor.whole()
        return self._samples[steps]

    def _rows(self, steps: Steps, mode: int) -> Floats:
        return unfold(scaled(self.after(steps)), mode)

    def _levels_of(self, steps: Steps, mode: int) -> list[Level]:
        if (steps, mode) not in self._levels:
            self._levels[steps, mode] = quick_levels(self._rows(steps, mode))
        return self._levels[steps, mode]

    def best(self, handicaps: Mapping[Steps, float], mode: int) -> Steps:
        """Return the first steps with the most support less handicap. No support is below zero."""

        def score(steps: Steps) -> float:
            supports = [level.support for level in self._levels_of(steps, mode)]
            return max([0.0, *supports]) - handicaps[steps]

        return max(handicaps, key=score) if len(handicaps) > 1 else next(iter(handicaps))

    def leave_noise(self, steps: Steps, mode: int) -> bool:
        rows = self._rows(steps, mode)
        residuals = Residuals(rows)
        is_one = residuals.are_independent(np.zeros(len(rows), np.int64))
        return is_one and residuals.are_like_shuffles()

    def leave_blocks(self, steps: Steps, mode: int) -> bool:
        """Say whether the best supported clusters leave independent noise, and are needed to."""
        levels = self._levels_of(steps, mode)
        if not levels or self.leave_noise(steps, mode):
            return False
        best = max(levels, key=lambda level: level.support)
        return Residuals(self._rows(steps, mode)).are_independent(best.labels)

    def leave_plain_blocks(self, steps: Steps, mode: int) -> bool:
        return self.leave_noise(steps, mode) or self.leave_blocks(steps, mode)
