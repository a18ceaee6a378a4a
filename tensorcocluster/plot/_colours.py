"""The colours of values and of clusters."""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats
from .._input.options import read_number
from ._extra import matplotlib_module

MISSING = "0.8"
# Data are centred on zero if they reach this share as far one way as the other.
_BALANCED = 0.4
# Half of that share will do if their median is within this share of their reach from zero.
_NEAR_ZERO = 0.1


def colour_limits(values: Floats) -> tuple[float, float]:
    """Return the 1st and 99th percentiles, so that one far entry does not wash out the rest.

    For data centred on zero, the limits are made equally far from it.
    """
    observed = values[~np.isnan(values)]
    if not observed.size:
        return 0.0, 1.0
    low, median, high = np.quantile(observed, [0.01, 0.5, 0.99], method="nearest")
    if low == high:
        low, high = observed.min(), observed.max()
    size = max(abs(low), abs(high))
    is_median_zero = abs(median) <= _NEAR_ZERO * size
    if low < 0 < high and min(-low, high) >= _BALANCED * size / (2 if is_median_zero else 1):
        return -float(size), float(size)
    # Averaging leaves rounding errors in a constant tensor, which should get one colour.
    margin = 0.0 if high - low > 1e-14 * size else 0.1 * size or 1.0
    return float(low - margin), float(high + margin)


class Scale(NamedTuple):
    """What the caller has set of a heatmap's colours."""

    cmap: Any
    vmin: float | None
    vmax: float | None

    @classmethod
    def read(cls, cmap: Any, vmin: Any, vmax: Any) -> "Scale":
        try:
            cmap = None if cmap is None else matplotlib_module("pyplot").get_cmap(cmap)
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                f"cmap={cmap!r} is no Matplotlib colour map. Pass one, or a name such as 'magma'."
            ) from error
        low, high = (
            None if value is None else read_number(name, value, -np.inf, finite_above=True)
            for name, value in (("vmin", vmin), ("vmax", vmax))
        )
        if low is not None and high is not None and low >= high:
            raise ValueError(f"vmin={low:g} is not below vmax={high:g}. Swap or widen them.")
        return cls(cmap, low, high)

    def style(self, values: Floats) -> dict[str, Any]:
        """Return the arguments of `imshow`. A colour map in `rcParams` counts as the caller's."""
        low, high = colour_limits(values)
        span = high - low
        if self.vmin is not None:
            low, high = self.vmin, high if high > self.vmin else self.vmin + span
        if self.vmax is not None:
            low, high = low if low < self.vmax else self.vmax - span, self.vmax
        cmap = self.cmap or matplotlib_module("pyplot").get_cmap()
        is_centred = low == -high and np.nanmax(np.abs(values), initial=0) > 0
        if self.cmap is None and cmap.name == "viridis" and is_centred:
            cmap = matplotlib_module("pyplot").get_cmap("RdBu_r")
        return {"cmap": cmap, "norm": matplotlib_module("colors").Normalize(low, high)}


def text_colour_on(background: Any) -> str:
    return "white" if np.dot(background[:3], (0.3, 0.59, 0.11)) < 0.5 else "black"


def palette(name: str, count: int) -> Floats:
    """Return `count` colours of a qualitative map as RGBA rows. Beyond its length they repeat."""
    colours = matplotlib_module("pyplot").get_cmap(name)
    return np.array(colours(np.arange(count) % colours.N))


def cluster_colours(count: int) -> Floats:
    """Return an RGBA row for each cluster. None is grey, the colour of a branch of several."""
    strong_then_pale = palette("tab20", 20)[np.r_[0:20:2, 1:20:2]]
    return np.delete(strong_then_pale, [7, 17], axis=0)[np.arange(count) % 18]
