"""Tukey's median polish: residuals from robust levels and scales, which far entries do not move."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, along, unfold
from ..._core.clustering.sizes import SAMPLED_SLICES
from ..._core.tensors import WholeTensor
from .parameters import Parameters
from .sample import Sampler, quantiles

# A slice needs this many entries for a reliable median.
_FEWEST_ENTRIES = 8
# The statistics of any mode but the longest come from a sample of about this many entries, or more
# if that leaves each slice too few.
_SAMPLED = 2**20
# Medians differ only by chance if this share of them is within one error of their middle. An error
# is a slice's spread over the root of its length, and pure noise would give nine tenths.
_BY_CHANCE = 0.6
# In that case a slice keeps its median only if it is this many errors from the middle.
_ERRORS = 3.0


def slice_statistics(
    tensor: WholeTensor, mode: int, given: Parameters, name: str, statistic: Callable[..., Floats]
) -> Floats:
    """Return statistics of each slice of a mode, stacked and shaped to broadcast to the tensor.

    `statistic` takes a row of sorted entries for each slice. `given` keeps the result under `name`.
    """
    n = tensor.shape[mode]
    sampler = Sampler(tensor)
    entries = math.inf if mode == tensor.longest else max(_SAMPLED, SAMPLED_SLICES * n)

    def sampled(other: int) -> Floats:
        return given.get(
            f"sample {mode}", [other], lambda: sampler.slices(entries, {mode: n})[other]
        )

    def compute() -> Floats:
        indices = [
            np.arange(n) if j == mode else sampled(j).astype(int) for j in range(tensor.ndim)
        ]
        if mode == tensor.longest and tuple(map(len, indices)) == tensor.shape:
            found = tensor.of_longest(lambda rows: statistic(np.sort(rows, axis=1)))
        else:
            found = statistic(np.sort(unfold(tensor.part(indices), mode), axis=1))
        return np.array([along(each, mode, tensor.ndim) for each in found.reshape(n, -1).T])

    return given.get(name, [mode], compute)


def _median_and_spread(ranked: Floats) -> Floats:
    """Return each sorted row's median, and the range of its middle 70%."""
    low, middle, high = quantiles(ranked, np.array([[0.15], [0.5], [0.85]]))
    return np.c_[middle, high - low]


def _levels(tensor: WholeTensor, mode: int, given: Parameters) -> Floats:
    """Return the slices' medians, with one common value for those that differ only by chance.

    Otherwise each slice would be winsorised at different values, and independent entries would not
    stay independent.
    """
    medians, spreads = slice_statistics(tensor, mode, given, "medians", _median_and_spread)

    def chance() -> tuple[float, float]:
        middle = float(np.median(medians))
        error = np.mean(tensor.sums(0)[mode]) ** -0.5
        is_chance = np.mean(np.abs(medians - middle) < error * spreads) > _BY_CHANCE
        return middle, float(_ERRORS * error * is_chance)

    middle, reach = given.get(f"chance {mode}", (), chance)
    return np.where(np.abs(medians - middle) > reach * spreads, medians, middle)


class Polish(NamedTuple):
    """A tensor written as centres + spreads × (residuals + the sum of the levels).

    The arrays broadcast to the tensor.
    """

    residuals: WholeTensor
    centres: Floats
    spreads: Floats
    """It is zero for a slice that is mostly one value, whose residuals are then not scaled."""
    levels: list[Floats]
    modes: list[int]
    """The modes whose slices are long enough for medians. None are if most entries are zero."""

    @classmethod
    def of(cls, tensor: WholeTensor, scaled: int | None, given: Parameters) -> "Polish":
        """Return a tensor's polish. Only the slices of the mode `scaled` get separate spreads."""

        def long_modes() -> list[int]:
            is_dense = 2 * tensor.in_pieces(np.count_nonzero).sum() >= tensor.size
            return [
                j
                for j in given.order
                if is_dense and tensor.size >= _FEWEST_ENTRIES * tensor.shape[j]
            ]

        modes = given.get("modes", (), long_modes).astype(int).tolist()
        levels = []
        centres, spreads = np.zeros([1] * tensor.ndim), np.ones([1] * tensor.ndim)
        if scaled is not None and scaled in modes:
            centres, spreads = slice_statistics(tensor, scaled, given, "units", _median_and_spread)
            tensor = tensor.entrywise(lambda x, a, b: (x - a) / (b + (b == 0)), centres, spreads)
        for mode in (mode for mode in modes if mode != scaled):
            levels.append(_levels(tensor, mode, given))
            tensor = tensor.plus(-levels[-1])
        return cls(tensor, centres, spreads, levels, modes)

    def restored(self, residuals: WholeTensor) -> WholeTensor:
        """Return the tensor that has these `residuals` in place of the polish's."""

        def restore(entries: Floats, centres: Floats, spreads: Floats, *levels: Floats) -> Floats:
            return centres + (spreads + (spreads == 0)) * (entries + sum(levels))

        return residuals.entrywise(restore, self.centres, self.spreads, *self.levels)
