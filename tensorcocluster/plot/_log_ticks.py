"""The ticks of a log axis, as many as have room whatever its range and its length.

Matplotlib's own overprint on a range of about one decade, and on a long one that includes 0.
This module subclasses Matplotlib's, so import it only when a picture is drawn.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from .._core.arrays import Floats

# A range of less than this ratio is nearly linear, and gets even steps.
_NARROW = 5
# Numbers within these are written out, and others as powers of ten.
_WRITTEN_OUT = 1e-3, 1e4
# In units of the type's size: a character's width, and the height and the gap that a label takes.
_CHARACTER, _HEIGHT, _GAP = 0.65, 1.0, 0.8
_MARKUP = str.maketrans("", "", "$^{}")


def _text(value: float, is_written_out: bool) -> str:
    if is_written_out or value <= 0:
        return f"{value:.12g}"
    digits, power = f"{value:.11e}".split("e")
    factor = digits.rstrip("0").rstrip(".")
    times = "" if factor == "1" else f"{factor}{{×}}"
    return f"${times}10^{{{int(power)}}}$"


def _texts(values: Sequence[float] | Floats) -> list[str]:
    low, high = _WRITTEN_OUT
    is_written_out = all(value == 0 or low <= value <= high for value in values)
    return [_text(value, is_written_out) for value in values]


def _densest_first(low: float, high: float) -> Iterator[Floats]:
    """Yield sets of round numbers that cover a positive range, and may reach beyond it."""
    if high < _NARROW * low:
        for steps in 6, 4, 3, 2:
            yield np.asarray(MaxNLocator(steps, steps=[1, 2, 5, 10]).tick_values(low, high))
    powers = np.arange(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    for factors in (1, 2, 5), (1, 3):
        if len(powers) <= 5:
            yield np.array([float(f"{factor}e{power}") for power in powers for factor in factors])
    for stride in 1, 2, 3, 5, 10, 20, 50, 100, 200:
        yield np.array([float(f"1e{power}") for power in powers[powers % stride == 0]])


class RoomyLocator(Locator):
    """Chooses again at each drawing, so the ticks follow the layout and a zoom."""

    axis: Any

    def __init__(self, are_whole: bool) -> None:
        self._are_whole = are_whole

    def _have_room(self, ticks: Floats) -> bool:
        axis, is_x = self.axis, self.axis.axis_name == "x"
        ends = axis.get_transform().transform(axis.get_view_interval())
        points = axis.axes.bbox.size[0 if is_x else 1] * 72 / axis.axes.figure.dpi
        places = axis.get_transform().transform(ticks) * points / np.ptp(ends)
        lengths = [_CHARACTER * len(text.translate(_MARKUP)) for text in _texts(ticks)]
        extents = np.array(lengths) if is_x else np.full(len(ticks), _HEIGHT)
        needed = ((extents[:-1] + extents[1:]) / 2 + _GAP) * axis.majorTicks[0].label1.get_size()
        return bool((np.diff(places) >= needed).all())

    def __call__(self) -> list[float]:
        low, high = sorted(self.axis.get_view_interval())
        zero = [0.0] * int(low <= 0 <= high)
        # Between 0 and its threshold, a "symlog" axis is linear and has no ticks.
        low = max(low, getattr(self.axis.get_transform(), "linthresh", 0))
        if not 0 < low < high < math.inf:
            return zero
        sparsest = zero
        for ticks in _densest_first(low, high):
            is_kept = (low <= ticks) & (ticks <= high) & ((ticks % 1 == 0) | (not self._are_whole))
            if is_kept.any():
                sparsest = zero + ticks[is_kept].tolist()
                if self._have_room(np.array(sparsest)):
                    return sparsest
        return sparsest[-1:]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        """Give a single value a decade on either side, where the default would give it 5%."""
        if v0 == v1 > 0:
            return v0 / 10, v1 * 10
        return super().nonsingular(v0, v1)


class RoundFormatter(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.4g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        return _texts(values)
