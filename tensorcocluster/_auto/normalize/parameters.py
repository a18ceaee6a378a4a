"""The numbers that a step learns from the fitted data, so that it can treat new slices alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._core.arrays import Floats
from ..._input.covariates import Covariates

# The rounds of fitting each mode's numbers given the others', where one round is not exact.
BACKFITTING_ROUNDS = 10

Known = dict[tuple[str, tuple[int, ...]], Floats]
"""The arrays that a step has learnt, by their name and the modes along which they vary."""


@dataclass(frozen=True)
class Parameters:
    """What a normalising method is given: facts about the data, and a store of what it learns.

    A method asks `get` for each number that it needs. On the fitted data that number is computed
    and stored, and on new slices it is looked up, so one function serves both. The names and
    formulas of those numbers are part of the file format.
    """

    order: Sequence[int]
    precision: np.dtype[Any]
    keeps_zeros: bool = False
    """Whether the caller wants a sparse result, where the method has one."""
    covariates: Covariates = field(default_factory=dict)
    known: Known = field(default_factory=dict)

    def blank(self) -> "Parameters":
        return replace(self, known={})

    def get(self, name: str, modes: Sequence[int], compute: Callable[[], Any]) -> Floats:
        """Return the array `name`, which varies along `modes`. Compute it if it is not known."""
        if (key := (name, tuple(modes))) not in self.known:
            self.known[key] = np.asarray(compute())
        return self.known[key]

    def number(self, name: str, compute: Callable[[], Any]) -> float:
        return float(self.get(name, (), compute))

    def by_mode(
        self, name: str, start: Mapping[int, Floats], update: Callable[..., Floats], rounds: int
    ) -> dict[int, Floats]:
        """Return a vector for each mode of `start`, fitting those that are not yet known.

        They are fitted in turn for some `rounds`. `update(mode, vectors)` returns a mode's new
        vector, given the current ones.
        """
        vectors = {
            mode: self.known.get((name, (mode,)), initial) for mode, initial in start.items()
        }
        free = [mode for mode in start if (name, (mode,)) not in self.known]
        for mode in free * (rounds if len(free) > 1 else 1):
            vectors[mode] = self.known[name, (mode,)] = update(mode, vectors)
        return vectors
