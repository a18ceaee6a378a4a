"""Standard units: the data centred and scaled, which changes the problem by a known factor."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import (
    Array,
    Floats,
    all_to_host,
    double_precision,
    is_on_host,
    is_sparse,
    library,
    namespace,
    strided,
    to_host,
)

_SAMPLE, _NARROW = 512, 1e-3
# An entry is far beyond this many spreads. Beyond this many median distances it has no say in them.
_FAR, _WILD = 300, 1e4
_GAUSSIAN_DECILE = 1.645


def _bulk(ranked: Floats) -> tuple[float, float]:
    """Return the median of a sorted sample, and the spread of the entries that differ from it."""
    middle = float(ranked[len(ranked) // 2])
    with np.errstate(over="ignore"):
        distances = np.sort(np.abs(ranked[ranked != middle] - middle))
        if not len(distances):
            return middle, 0.0
        distances = distances[distances <= _WILD * distances[(len(distances) - 1) // 2]]
    return middle, float(distances[(len(distances) - 1) * 9 // 10]) / _GAUSSIAN_DECILE


@dataclass(frozen=True)
class Units:
    """x in standard units is (x − centre) / scale. The scale is a power of two, so it is exact."""

    centre: float
    scale: float
    lowest: float
    highest: float
    n_missing: int
    is_wide: bool = False
    """Whether a few far entries leave the others too close together for single precision."""
    weight: float = 1.0
    """The usual entry weight. In standard units the weights are divided by it."""
    middle: float = 0.0
    spread: float = 0.0
    """A centre and a standard deviation for the bulk of the data, which far entries do not move."""

    @classmethod
    def of(cls, values: Array) -> "Units":
        """Measure an array. Infinite or wholly missing data show in `lowest` and `highest`."""
        if is_sparse(values):
            # One zero stands for all that are not stored.
            units = cls.of(np.append(values.data, values.dtype.type(0)))
            observed = math.prod(values.shape) - units.n_missing
            return replace(
                units, centre=units.centre * ((values.nnz + 1 - units.n_missing) / observed)
            )
        values = (
            to_host(values) if is_on_host(values) else values
        )  # a view, and NumPy starts faster
        xp, size = namespace(values), math.prod(values.shape)
        with double_precision(values), np.errstate(all="ignore"):
            summary = [xp.min(values), xp.max(values), xp.sum(values, dtype=xp.float64), 0]
            # For Dask a second pass costs more than the search for NaN that it might save.
            if library(values) == "dask" or math.isnan(summary[0]):
                missing = xp.isnan(values)
                summary = [
                    xp.min(xp.where(missing, math.inf, values)),
                    xp.max(xp.where(missing, -math.inf, values)),
                    xp.sum(xp.where(missing, 0.0, values), dtype=xp.float64),
                    xp.sum(missing),
                ]
            sample, *numbers = all_to_host(strided(values, _SAMPLE), *summary)
            lowest, highest, total, n_missing = map(float, numbers)
        mean = (
            total / max(size - n_missing, 1) if math.isfinite(total) else lowest / 2 + highest / 2
        )
        exponent = math.frexp(highest / 2 - lowest / 2 or abs(highest))[1]
        scale = 2.0 ** min(max(exponent, -1000), 1000)
        sample = sample[np.isfinite(sample)].astype(np.float64)
        ranked = np.sort(sample) if len(sample) else np.array([mean])
        width = float(ranked[len(ranked) * 9 // 10]) - float(ranked[len(ranked) // 10])
        middle, spread = _bulk(ranked)
        return cls(
            min(max(mean, lowest), highest), scale, lowest, highest, int(n_missing),
            is_wide=0 < width < _NARROW * scale, middle=middle, spread=spread,
        )  # fmt: skip

    @property
    def farthest(self) -> float:
        return max(self.highest - self.middle, self.middle - self.lowest)

    @property
    def has_far_entries(self) -> bool:
        return 0 < _FAR * self.spread < self.farthest

    def about_the_bulk(self) -> "Units":
        """Centre data that have far entries on their bulk, whose digits the mean would cancel."""
        return replace(self, centre=self.middle, is_wide=True) if self.has_far_entries else self

    @property
    def affine(self) -> tuple[float, float]:
        """(a, b) such that x in standard units is a x − b."""
        return 1 / self.scale, self.centre / self.scale

    @property
    def dual_scale(self) -> float:
        """The unit of λ w_e and of the duals."""
        return self.scale * self.weight

    def restore_objective(self, standard: float) -> float:
        return standard * self.scale * self.dual_scale

    @property
    def box(self) -> tuple[float, float]:
        """The range of the observed values, in standard units."""
        shift = self.centre / self.scale
        return self.lowest / self.scale - shift, self.highest / self.scale - shift

    def rounding(self, dtype: Any) -> float:
        """Return how finely a precision resolves a centroid, in standard units."""
        return float(np.finfo(dtype).eps) * (1 + abs(self.centre) / self.scale)

    def standardise(self, values: Array) -> Array:
        """Return `values` in standard units and double precision."""
        xp = namespace(values)
        standard = xp.astype(values, xp.float64, copy=False) * (1 / self.scale)
        standard -= self.centre / self.scale
        return standard

    def restore(self, standard: Array) -> Array:
        return (standard + self.centre / self.scale) * self.scale
