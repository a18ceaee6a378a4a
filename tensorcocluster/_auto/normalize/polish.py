"""Tukey's median polish: residuals from levels and scales that far entries do not sway."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, along, unfold
from ..._core.clustering.sizes import SAMPLED_SLICES
from ..._core.tensors import WholeTensor
from .parameters import Parameters
from .sample import Sampler, quantiles

# A shorter slice has no median to rely on, and a longer one is sampled.
_FEWEST_ENTRIES, _SAMPLED = 8, 2**20
# Medians differ by chance if this share of them is within one error of their middle, as nine
# tenths would be. Only those beyond this many errors then count.
_BY_CHANCE, _ERRORS = 0.6, 3.0


def of_slices(
    tensor: WholeTensor, mode: int, given: Parameters, name: str, statistic: Callable[..., Floats]
) -> Floats:
    """Return statistics of each slice's sorted entries, stacked and shaped to broadcast."""
    n, sampler = tensor.shape[mode], Sampler(tensor)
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
    low, middle, high = quantiles(ranked, np.array([[0.15], [0.5], [0.85]]))
    return np.c_[middle, high - low]


def _levels(tensor: WholeTensor, mode: int, given: Parameters) -> Floats:
    """Return the slices' medians. Those that differ only by chance are all the same.

    Else each slice would be cut in other places, and independent entries would not stay so.
    """
    medians, spreads = of_slices(tensor, mode, given, "medians", _median_and_spread)

    def chance() -> tuple[float, float]:
        middle, error = float(np.median(medians)), np.mean(tensor.sums(0)[mode]) ** -0.5
        is_chance = np.mean(np.abs(medians - middle) < error * spreads) > _BY_CHANCE
        return middle, float(_ERRORS * error * is_chance)

    middle, reach = given.get(f"chance {mode}", (), chance)
    return np.where(np.abs(medians - middle) > reach * spreads, medians, middle)


class Polish(NamedTuple):
    """The tensor is centres + spreads × (residuals + the levels). Arrays broadcast to it."""

    residuals: WholeTensor
    centres: Floats
    spreads: Floats
    """Zero for a slice of ties, whose residuals are then in the tensor's own units."""
    levels: list[Floats]
    modes: list[int]
    """Those whose slices have medians."""

    @classmethod
    def of(cls, tensor: WholeTensor, scaled: int | None, given: Parameters) -> "Polish":
        """Only the slices of the mode `scaled` have spreads of their own."""

        def long_modes() -> list[int]:
            is_dense = 2 * tensor.in_pieces(np.count_nonzero).sum() >= tensor.size
            return [
                j
                for j in given.order
                if is_dense and tensor.size >= _FEWEST_ENTRIES * tensor.shape[j]
            ]

        modes, levels = given.get("modes", (), long_modes).astype(int).tolist(), []
        centres, spreads = np.zeros([1] * tensor.ndim), np.ones([1] * tensor.ndim)
        if scaled is not None and scaled in modes:
            centres, spreads = of_slices(tensor, scaled, given, "units", _median_and_spread)
            tensor = tensor.entrywise(lambda x, a, b: (x - a) / (b + (b == 0)), centres, spreads)
        for mode in (mode for mode in modes if mode != scaled):
            levels.append(_levels(tensor, mode, given))
            tensor = tensor.plus(-levels[-1])
        return cls(tensor, centres, spreads, levels, modes)

    def restored(self, residuals: WholeTensor) -> WholeTensor:
        def restore(entries: Floats, centres: Floats, spreads: Floats, *levels: Floats) -> Floats:
            return centres + (spreads + (spreads == 0)) * (entries + sum(levels))

        return residuals.entrywise(restore, self.centres, self.spreads, *self.levels)
