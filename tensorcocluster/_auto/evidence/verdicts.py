"""One word for each cluster, from its valley and its stability together."""

import enum
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers

LEVEL = 0.05
# A cluster with less stability than this does not come back (Hennig, 2007).
_STABLE = 0.6
# With fewer slices, even a wide gap is seldom significant.
_FEWEST_TESTED = 8


class Verdict(enum.Enum):
    SEPARATED = "separated"
    NO_VALLEY = "no valley"
    UNSTABLE = "unstable"
    TOO_SMALL = "too small"


def _is_tested(size: int, p_value: float) -> bool:
    """Exactly 1 stands for no test. A tiny cluster's p-value counts only if it is significant."""
    return p_value < LEVEL or (p_value < 1 and size >= _FEWEST_TESTED)


def verdict(size: int, p_value: float, stability: float = 1.0) -> Verdict:
    if not _is_tested(size, p_value):
        return Verdict.TOO_SMALL
    if stability < _STABLE:
        return Verdict.UNSTABLE
    return Verdict.SEPARATED if p_value < LEVEL else Verdict.NO_VALLEY


def p_texts(sizes: Integers, p_values: Floats) -> list[str]:
    def text(p: float) -> str:
        return (
            "p < 0.001" if p < 0.001 else "p > 0.99" if p > 0.99 else f"p = {p:.{2 + (p < 0.1)}f}"
        )

    pairs = zip(sizes.tolist(), p_values.tolist(), strict=True)
    return [text(p) if _is_tested(size, p) else "no test" for size, p in pairs]


class Evidence(NamedTuple):
    """What is known of the clusters of one level."""

    labels: Integers
    p_values: Floats
    stabilities: Floats | None

    @property
    def sizes(self) -> Integers:
        return np.bincount(self.labels)

    @property
    def verdicts(self) -> list[Verdict]:
        if self.stabilities is None:
            return list(map(verdict, self.sizes, self.p_values))
        return list(map(verdict, self.sizes, self.p_values, self.stabilities))

    @property
    def n_separated(self) -> int:
        return self.verdicts.count(Verdict.SEPARATED)

    @property
    def is_trusted(self) -> bool:
        """Whether two clusters or more are separated, and so are all that can be tested."""
        return self.n_separated >= 2 and {*self.verdicts} <= {Verdict.SEPARATED, Verdict.TOO_SMALL}
