"""The data's own means over the blocks of some clusters."""

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import (
    Array,
    Labels,
    all_to_host,
    computable,
    expand,
    namespace,
    settled,
)
from .._input.data import Data
from .._problem.partition import block_sums
from .._weights.cleaning import additive_fill, slice_sums


def observed_counts(values: Array, labels: Labels) -> Array:
    values = computable(values)
    xp = namespace(values)
    return block_sums(xp.astype(~xp.isnan(values), xp.float64), labels)


@dataclass(frozen=True)
class BlockMeans:
    """Sums of squares are in standard units."""

    means: Array
    """In the caller's units and precision. An empty block gets an additive fit to the rest."""
    residuals: list[np.ndarray]
    """For each mode, each slice's sum of squares about the means before they were rounded."""
    rounding: float
    """What rounding them adds to the sum of squares."""

    @classmethod
    def of(cls, data: Data, labels: Labels) -> "BlockMeans":
        values, units, modes = computable(data.values), data.units, range(len(labels))
        xp, standard = namespace(values), units.standardise(values)
        counts = settled(observed_counts(values, labels))
        sums = block_sums(xp.where(xp.isnan(standard), 0.0, standard), labels)
        exact = settled(sums / xp.maximum(counts, 1.0))
        if units.n_missing:
            exact = settled(xp.clip(additive_fill(exact, counts > 0, modes), *units.box))
        means = settled(xp.astype(units.restore(exact), values.dtype))
        squares = (standard - expand(exact, labels)) ** 2
        squares = xp.where(xp.isnan(squares), 0.0, squares)
        rounding, *residuals = all_to_host(
            xp.sum(counts * (units.standardise(means) - exact) ** 2),
            *(slice_sums(squares, mode) for mode in modes),
        )
        return cls(means, residuals, float(rounding))

    @property
    def loss(self) -> float:
        return math.fsum(self.residuals[0]) / 2
