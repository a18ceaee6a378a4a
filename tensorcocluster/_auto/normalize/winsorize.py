"""Winsorising, and the test of whether the data need it.

It draws in far entries that the rest of their slices do not predict. Those come from gross errors,
heavy tails or uneven noise. The prediction is Tukey's median polish, which they do not move.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._core.arrays import Floats, along, unfold
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED, SAMPLED_SLICES
from ..._core.tensors import SlabTensor, WholeTensor
from ..far import shortened
from .parameters import Parameters
from .sample import Sampler, quantiles, sample_of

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
# The reach of the bulk is this quantile of the residuals' sizes.
_BULK = 0.9
# An entry is far beyond this many times that reach. For Gaussian noise that is 3.3 deviations.
_FAR_ENTRY_FACTOR = 2.0
# Where to cut, given the median size of a residual, both in units of the reach. The first pair is
# for a heavy tail, the second for Gaussian noise with a few errors. Others are interpolated.
_CUT_BY_MEDIAN = {0.3: 1.2, 0.4: _FAR_ENTRY_FACTOR}
# An entry that is cut stays beyond the cut by this share of what `shortened` would leave it, so
# that such entries keep their order.
_SLACK = 0.25
# Tails are heavy if the excess of the far entries holds this share of the sum of squares. Where
# most entries tie, as small counts do, it must hold all but this share.
_HEAVY = 0.15


def _slice_statistics(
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
    medians, spreads = _slice_statistics(tensor, mode, given, "medians", _median_and_spread)

    def chance() -> tuple[float, float]:
        middle = float(np.median(medians))
        error = np.mean(tensor.sums(0)[mode]) ** -0.5
        is_chance = np.mean(np.abs(medians - middle) < error * spreads) > _BY_CHANCE
        return middle, float(_ERRORS * error * is_chance)

    middle, reach = given.get(f"chance {mode}", (), chance)
    return np.where(np.abs(medians - middle) > reach * spreads, medians, middle)


class _Polish:
    """A tensor written as `centres` + `spreads` × (`residuals` + the sum of the `levels`).

    Only the slices of the mode `scaled` get separate spreads. One that is mostly a single value has
    the spread zero, and its residuals are not scaled.
    """

    def __init__(self, tensor: WholeTensor, scaled: int | None, given: Parameters) -> None:
        def long_modes() -> list[int]:
            """Return the modes whose slices have a reliable median. Mostly zero data have none."""
            if 2 * tensor.in_pieces(np.count_nonzero).sum() < tensor.size:
                return []
            return [j for j in given.order if tensor.size / tensor.shape[j] >= _FEWEST_ENTRIES]

        self.modes = given.get("modes", (), long_modes).astype(int).tolist()
        self.levels: list[Floats] = []
        centres, spreads = np.zeros([1] * tensor.ndim), np.ones([1] * tensor.ndim)
        if scaled is not None and scaled in self.modes:
            centres, spreads = _slice_statistics(tensor, scaled, given, "units", _median_and_spread)
            tensor = tensor.entrywise(lambda x, a, b: (x - a) / (b + (b == 0)), centres, spreads)
        for mode in (mode for mode in self.modes if mode != scaled):
            self.levels.append(_levels(tensor, mode, given))
            tensor = tensor.plus(-self.levels[-1])
        self.residuals, self.centres, self.spreads = tensor, centres, spreads

    def restored(self, residuals: WholeTensor) -> WholeTensor:
        def restore(entries: Floats, centres: Floats, spreads: Floats, *levels: Floats) -> Floats:
            return centres + (spreads + (spreads == 0)) * (entries + sum(levels))

        return residuals.entrywise(restore, self.centres, self.spreads, *self.levels)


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
    far = _FAR_ENTRY_FACTOR * reach
    n_far = max(np.sum(residuals > far), np.sum(residuals < -far))
    median = sizes[len(sizes) // 2] / reach
    cut = float(np.interp(median, list(_CUT_BY_MEDIAN), list(_CUT_BY_MEDIAN.values())))
    return far, cut * reach, float(n_far / observed)


def _leans(polish: _Polish, far: float, rate: float, given: Parameters) -> list[Floats]:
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
        _slice_statistics(polish.residuals, mode, given, "lean", lean)[0] for mode in polish.modes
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
    polish = _Polish(tensor, modes[0] if modes else None, given)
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


def _are_mostly_ties(sample: Floats) -> bool:
    """Return whether, along some mode, most entries repeat another entry of their slice."""
    ranked = (np.sort(unfold(sample, mode), axis=1) for mode in range(sample.ndim))
    n_ties = max(np.sum(each[:, 1:] == each[:, :-1]) for each in ranked)
    return bool(n_ties > np.sum(~np.isnan(sample)) / 2)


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
    learning = blank.blank()  # a copy, so that the caller's stays blank
    polish = _Polish(tensor, scaled, learning)
    far, _, rate = _far_cut_and_rate(residuals := polish.residuals.whole())
    residuals = np.where(np.isnan(residuals) | (polish.spreads == 0), 0.0, residuals)
    if np.maximum(residuals**2 - far**2, 0).sum() <= _HEAVY * np.vdot(residuals, residuals):
        return False
    limits = _limits(residuals, far, polish.spreads, *_leans(polish, far, rate, learning))
    beyond = np.maximum(residuals**2 - limits**2, 0)
    share = beyond.sum() / np.vdot(residuals, residuals)
    if share <= _HEAVY or (share <= 1 - _HEAVY and _are_mostly_ties(sample)):
        return False
    return not any(_are_regular(beyond > 0, mode) for mode in range(sample.ndim) if mode != scaled)
