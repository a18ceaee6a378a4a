"""Gross errors, heavy tails and uneven noise: far entries that no other entry predicts."""

import functools
import math

import numpy as np

from ..._core.arrays import Floats, unfold
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED
from ..._core.tensors import SlabTensor, WholeTensor
from .far_slices import shortened
from .parameters import Parameters
from .polish import Polish, of_slices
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
# Tails are heavy if the excess of the far entries holds this share of the sum of squares. Where
# most entries tie, as small counts do, it must hold all but this share.
_HEAVY = 0.15


def _bulk(residuals: Floats) -> tuple[float, float, float]:
    """Return where entries are far, where to cut them, and their share on the commoner side."""
    sizes = np.sort(np.abs(residuals), axis=None)[: (observed := np.sum(~np.isnan(residuals)))]
    if not sizes.any():
        return math.inf, math.inf, 0.0
    for least in (0, 1e-9):  # ties leave zeros, or what rounding makes of them
        sizes = sizes[sizes > least * sizes[int(_BULK * (len(sizes) - 1))]]
    reach = float(sizes[int(_BULK * (len(sizes) - 1))])
    far = max(np.sum(residuals > _FAR * reach), np.sum(residuals < -_FAR * reach))
    median = sizes[len(sizes) // 2] / reach
    cut = float(np.interp(median, list(_CUT_BY_MEDIAN), list(_CUT_BY_MEDIAN.values())))
    return _FAR * reach, cut * reach, float(far / observed)


def _leans(polish: Polish, far: float, rate: float, given: Parameters) -> list[Floats]:
    """Return how much further each slice reaches up than down, in more entries than by chance."""

    def lean(ranked: Floats) -> Floats:
        counts = np.maximum((~np.isnan(ranked)).sum(axis=1) - 1, 1)
        share = np.minimum((rate * counts + 4 * np.sqrt(rate * counts) + 2) / counts, 0.5)
        high, low = quantiles(ranked, np.array([1 - share, share]))
        return (high + low) * (np.maximum(high, -low) > far)

    return [of_slices(polish.residuals, mode, given, "lean", lean)[0] for mode in polish.modes]


def _limits(residuals: Floats, bound: float, spreads: Floats, *leans: Floats) -> Floats:
    """A marker is far on one side again and again, and gets that much more room. Ties get all."""
    signs, own = np.sign(residuals), np.where(spreads > 0, 0.0, math.inf)
    return bound + functools.reduce(np.maximum, (signs * each for each in leans), own)


def winsorized(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    polish = Polish.of(tensor, modes[0] if modes else None, given)
    far, cut, rate = given.get("bulk", (), lambda: _bulk(sample_of(polish.residuals)))

    def shorten(residuals: Floats, *arrays: Floats) -> Floats:
        limits = np.broadcast_to(_limits(residuals, cut, *arrays), residuals.shape)
        is_far, kept = np.abs(residuals) > limits, residuals.copy()
        own, limits = residuals[is_far], limits[is_far]
        kept[is_far] = np.sign(own) * limits * (1 + _SLACK * (shortened(abs(own) / limits) - 1))
        return kept

    leans = _leans(polish, far, rate, given)
    return polish.restored(polish.residuals.entrywise(shorten, polish.spreads, *leans))


def _are_mostly_ties(sample: Floats) -> bool:
    ranked = (np.sort(unfold(sample, mode), axis=1) for mode in range(sample.ndim))
    return (
        max(np.sum(each[:, 1:] == each[:, :-1]) for each in ranked) > np.sum(~np.isnan(sample)) / 2
    )


def _are_regular(is_far: np.ndarray, mode: int) -> bool:
    """Errors come in Poisson counts. If each slice has as many far entries, they mark it."""
    counts = unfold(is_far, mode).sum(axis=1)
    return bool(len(counts) > FEWEST * FEWEST_MEASURED and 4 * counts.var() < counts.mean())


def has_heavy_tails(sample: Floats, scaled: int | None, blank: Parameters) -> bool:
    """`scaled` is the mode whose slices have unlike units, if any."""
    longest = max(reversed(blank.order), key=lambda mode: sample.shape[mode])
    tensor = SlabTensor.of(sample, longest, is_complete=not np.isnan(sample).any())
    polish = Polish.of(tensor, scaled, blank)
    far, _, rate = _bulk(residuals := polish.residuals.whole())
    residuals = np.where(np.isnan(residuals) | (polish.spreads == 0), 0.0, residuals)
    if np.maximum(residuals**2 - far**2, 0).sum() <= _HEAVY * np.vdot(residuals, residuals):
        return False
    limits = _limits(residuals, far, polish.spreads, *_leans(polish, far, rate, blank))
    beyond = np.maximum(residuals**2 - limits**2, 0)
    share = beyond.sum() / np.vdot(residuals, residuals)
    if share <= _HEAVY or (share <= 1 - _HEAVY and _are_mostly_ties(sample)):
        return False
    return not any(_are_regular(beyond > 0, mode) for mode in range(sample.ndim) if mode != scaled)
