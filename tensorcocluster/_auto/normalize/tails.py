"""Winsorising, and the test of whether the data need it.

It draws in far entries that the rest of their slices do not predict. Those come from gross errors,
heavy tails or uneven noise.
"""

import functools
import math

import numpy as np

from ..._core.arrays import Floats, unfold
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED
from ..._core.tensors import SlabTensor, WholeTensor
from .far_slices import shortened
from .parameters import Parameters
from .polish import Polish, slice_statistics
from .sample import quantiles, sample_of

# The reach of the bulk is this quantile of the residuals' sizes.
_BULK = 0.9
# An entry is far beyond this many times that reach. For Gaussian noise that is 3.3 deviations.
_FAR = 2.0
# Where to cut, given the median size of a residual, both in units of the reach. The first pair is
# for a heavy tail, the second for Gaussian noise with a few errors. Others are interpolated.
_CUT_BY_MEDIAN = {0.3: 1.2, 0.4: _FAR}
# An entry that is cut stays beyond the cut by this share of what `shortened` would leave it, so
# that such entries keep their order.
_SLACK = 0.25
# Tails are heavy if the excess of the far entries holds this share of the sum of squares.
_HEAVY = 0.15


def _far_cut_and_rate(residuals: Floats) -> tuple[float, float, float]:
    """Return the size beyond which a residual is far, the size at which to cut, and a rate.

    The rate is the share of the residuals that are far, on the side that has more.
    """
    observed = np.sum(~np.isnan(residuals))
    sizes = np.sort(np.abs(residuals), axis=None)[:observed]
    if not sizes.any():
        return math.inf, math.inf, 0.0
    # Ties leave residuals of zero. Drop those, and then those that are zero up to rounding.
    for least in (0, 1e-9):
        sizes = sizes[sizes > least * sizes[int(_BULK * (len(sizes) - 1))]]
    reach = float(sizes[int(_BULK * (len(sizes) - 1))])
    far = max(np.sum(residuals > _FAR * reach), np.sum(residuals < -_FAR * reach))
    median = sizes[len(sizes) // 2] / reach
    cut = float(np.interp(median, list(_CUT_BY_MEDIAN), list(_CUT_BY_MEDIAN.values())))
    return _FAR * reach, cut * reach, float(far / observed)


def _leans(polish: Polish, far: float, rate: float, given: Parameters) -> list[Floats]:
    """Return each slice's lean, for each mode of the polish.

    A lean is how much further the slice's residuals reach up than down. It is measured at a
    quantile that chance far entries at this `rate` would not reach, and is 0 unless that quantile
    is far.
    """

    def lean(ranked: Floats) -> Floats:
        counts = np.maximum((~np.isnan(ranked)).sum(axis=1) - 1, 1)
        share = np.minimum((rate * counts + 4 * np.sqrt(rate * counts) + 2) / counts, 0.5)
        high, low = quantiles(ranked, np.array([1 - share, share]))
        return (high + low) * (np.maximum(high, -low) > far)

    return [
        slice_statistics(polish.residuals, mode, given, "lean", lean)[0] for mode in polish.modes
    ]


def _limits(residuals: Floats, bound: float, spreads: Floats, *leans: Floats) -> Floats:
    """Return the size at which each residual is cut, which is at least `bound`.

    A marker is far on one side again and again, so a slice's lean is added on that side. A slice
    whose spread is zero is never cut.
    """
    signs = np.sign(residuals)
    least_added = np.where(spreads > 0, 0.0, math.inf)
    return bound + functools.reduce(np.maximum, (signs * each for each in leans), least_added)


def winsorized(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return the tensor with its far entries drawn in. This is the method "winsorize"."""
    polish = Polish.of(tensor, modes[0] if modes else None, given)
    far, cut, rate = given.get("bulk", (), lambda: _far_cut_and_rate(sample_of(polish.residuals)))

    def shorten(residuals: Floats, *arrays: Floats) -> Floats:
        limits = np.broadcast_to(_limits(residuals, cut, *arrays), residuals.shape)
        is_far = np.abs(residuals) > limits
        beyond, limits = residuals[is_far], limits[is_far]
        slack = _SLACK * (shortened(abs(beyond) / limits) - 1)
        result = residuals.copy()
        result[is_far] = np.sign(beyond) * limits * (1 + slack)
        return result

    leans = _leans(polish, far, rate, given)
    return polish.restored(polish.residuals.entrywise(shorten, polish.spreads, *leans))


def _are_regular(is_far: np.ndarray, mode: int) -> bool:
    """Return whether a mode's slices have nearly equal numbers of far entries.

    The numbers of errors would vary as Poisson counts do. Far entries as regular as this mark the
    slices instead.
    """
    counts = unfold(is_far, mode).sum(axis=1)
    return bool(len(counts) > FEWEST * FEWEST_MEASURED and 4 * counts.var() < counts.mean())


def has_heavy_tails(sample: Floats, scaled: int | None, blank: Parameters) -> bool:
    """Return whether far entries hold enough of the variance to propose winsorising.

    `scaled` is the mode whose slices have different units, if there is one.
    """
    longest = max(reversed(blank.order), key=lambda mode: sample.shape[mode])
    tensor = SlabTensor.of(sample, longest, is_complete=not np.isnan(sample).any())
    polish = Polish.of(tensor, scaled, blank := blank.blank())
    far, _, rate = _far_cut_and_rate(residuals := polish.residuals.whole())
    residuals = np.where(np.isnan(residuals) | (polish.spreads == 0), 0.0, residuals)
    if np.maximum(residuals**2 - far**2, 0).sum() <= _HEAVY * np.vdot(residuals, residuals):
        return False
    limits = _limits(residuals, far, polish.spreads, *_leans(polish, far, rate, blank))
    beyond = np.maximum(residuals**2 - limits**2, 0)
    if beyond.sum() <= _HEAVY * np.vdot(residuals, residuals):
        return False
    return not any(_are_regular(beyond > 0, mode) for mode in range(sample.ndim) if mode != scaled)
