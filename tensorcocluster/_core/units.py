"""Standard units: the data centred and scaled, which changes the problem by a known factor."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import (
    Array,
    Floats,
    all_to_host,
    computing_on,
    is_on_host,
    is_sparse,
    library,
    namespace,
    strided,
    to_host,
)

# The median and the spread are measured on about this many entries.
_SAMPLE = 512
# The data are `is_wide` if their middle 80% spans less than this share of `scale`.
_NARROW = 1e-3
# An entry is far if it is more than this many spreads from the median.
_FAR_SPREADS = 300
# The spread ignores entries that are more than this many median distances from the median.
_IGNORED_BEYOND = 1e4
# Nine tenths of a normal distribution lie within this many standard deviations of its mean.
_GAUSSIAN_DECILE = 1.645


def _bulk(ranked: Floats) -> tuple[float, float]:
    """Return the median of a sorted sample, and the spread of the entries that differ from it."""
    middle = float(ranked[len(ranked) // 2])
    with np.errstate(over="ignore"):
        distances = np.sort(np.abs(ranked[ranked != middle] - middle))
        if not len(distances):
            return middle, 0.0
        distances = distances[distances <= _IGNORED_BEYOND * distances[(len(distances) - 1) // 2]]
    return middle, float(distances[(len(distances) - 1) * 9 // 10]) / _GAUSSIAN_DECILE


@dataclass(frozen=True)
class Units:
    """The centre and scale of some data, and other summaries of them.

    x in standard units is (x − centre) / scale. The scale is a power of two, so dividing by it
    loses no digits.
    """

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
    """The median of a sample. Far entries do not move it."""
    spread: float = 0.0
    """A robust standard deviation of the same sample."""

    @classmethod
    def of(cls, values: Array) -> "Units":
        """Return an array's units.

        If it has an infinite entry, or no observed one, `lowest` or `highest` is infinite.
        """
        if is_sparse(values):
            # One zero stands for all that are not stored.
            units = cls.of(np.append(values.data, values.dtype.type(0)))
            observed = math.prod(values.shape) - units.n_missing
            return replace(
                units, centre=units.centre * ((values.nnz + 1 - units.n_missing) / observed)
            )
        # On the host this is only a view, and NumPy's calls have less overhead.
        values = to_host(values) if is_on_host(values) else values
        xp = namespace(values)
        size = math.prod(values.shape)
        with computing_on(values), np.errstate(all="ignore"):
            summary = [xp.min(values), xp.max(values), xp.sum(values, dtype=xp.float64), 0]
            # Search for NaN only if the sum shows one; JAX's minimum may not. On Dask always
            # search, since a second pass would cost more.
            if library(values) == "dask" or math.isnan(summary[2]):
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
            centre=min(max(mean, lowest), highest),
            scale=scale,
            lowest=lowest,
            highest=highest,
            n_missing=int(n_missing),
            is_wide=0 < width < _NARROW * scale,
            middle=middle,
            spread=spread,
        )

    @property
    def farthest(self) -> float:
        return max(self.highest - self.middle, self.middle - self.lowest)

    @property
    def has_far_entries(self) -> bool:
        return 0 < _FAR_SPREADS * self.spread < self.farthest

    def about_the_bulk(self) -> "Units":
        """Return units centred on the median if there are far entries, and otherwise these.

        Far entries drag the mean away, and subtracting it would cancel the other entries' digits.
        """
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
        xp = namespace(values)
        standard = xp.astype(values, xp.float64, copy=False) * (1 / self.scale)
        standard -= self.centre / self.scale
        return standard

    def restore(self, standard: Array) -> Array:
        return (standard + self.centre / self.scale) * self.scale
