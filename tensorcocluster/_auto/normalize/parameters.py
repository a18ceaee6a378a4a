"""The numbers that a step learns, so that it can do the same to new slices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._core.arrays import Floats
from ..._input.covariates import Covariates

# Of fitting one mode given the others, which only missing entries need.
BACKFITTING_ROUNDS = 10

Known = dict[tuple[str, tuple[int, ...]], Floats]
"""Arrays by name, and by the modes along which they vary."""


@dataclass(frozen=True)
class Parameters:
    """A method asks here for each number that it needs, and so is written once for both uses.

    Its names and formulas are part of the file format.
    """

    order: Sequence[int]
    """The modes, shortest first."""
    precision: np.dtype[Any]
    keeps_zeros: bool = False
    """Whether the caller wants a sparse result, where the method has one."""
    covariates: Covariates = field(default_factory=dict)
    known: Known = field(default_factory=dict)

    def get(self, name: str, modes: Sequence[int], compute: Callable[[], Any]) -> Floats:
        if (key := (name, tuple(modes))) not in self.known:
            self.known[key] = np.asarray(compute())
        return self.known[key]

    def number(self, name: str, compute: Callable[[], Any]) -> float:
        return float(self.get(name, (), compute))

    def by_mode(
        self, name: str, start: Mapping[int, Floats], update: Callable[..., Floats], rounds: int
    ) -> dict[int, Floats]:
        """Fit a vector for each mode of `start`, in turn: update(mode, vectors) is its next one."""
        vectors = {mode: self.known.get((name, (mode,)), own) for mode, own in start.items()}
        free = [mode for mode in start if (name, (mode,)) not in self.known]
        for mode in free * (rounds if len(free) > 1 else 1):
            vectors[mode] = self.known[name, (mode,)] = update(mode, vectors)
        return vectors
