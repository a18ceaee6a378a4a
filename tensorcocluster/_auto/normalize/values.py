"""Recognise what kind of numbers a tensor holds: counts, links, ratings or measurements."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.tensors import WholeTensor
from .levels import ABOVE_NOISE, form_groups, has_centred_mode, trimmed
from .sample import bounded
from .scales import SLIGHT, is_skewed, mode_of_units

# Totals that differ by this factor are a nuisance, even if they form groups.
_SEVERALFOLD = 5
# Counts become rare towards their largest value. On a bounded scale, the largest value is at least
# this share as common as the second smallest.
_COMMON_TOP = 0.1
# In raw counts, at least this share of the nonzero entries are ones.
_COMMON_ONES = 0.1
# Entries that differ by less than this share of the range may be one value plus jitter.
_JITTER = 0.025
# Binary data are a network's links, and not answers to questions, if at most this share of them is
# nonzero. Denser data are links only if two modes of the same length have unequal totals.
_SPARSE_LINKS = 0.25


def differ_severalfold(ranked: Floats) -> bool:
    """Return whether the largest of some sorted totals is several times the smallest."""
    return bool(ranked[-1] > _SEVERALFOLD * ranked[0])


def _unequal_totals(tensor: WholeTensor) -> list[int]:
    """Return the modes whose slices' means form a continuum, or differ severalfold."""
    found = []
    for mode, (counts, sums, squares) in enumerate(zip(*map(tensor.sums, range(3)), strict=True)):
        if (is_seen := counts > 1.5).sum() >= FEWEST_MEASURED:
            means, counts = sums[is_seen] / counts[is_seen], counts[is_seen]
            noise = float(np.median((squares[is_seen] / counts - means**2) / (counts - 1)))
            ranked = trimmed(means)
            is_unequal = ranked.var() > max(ABOVE_NOISE * noise, (SLIGHT * ranked.mean()) ** 2)
            # One block without noise has just two totals, of which one may be zero.
            is_wide = differ_severalfold(ranked) and len(np.unique(ranked)) > 2
            is_nuisance = is_wide or not form_groups(ranked, noise)
            found += [mode] * bool(is_unequal and is_nuisance)
    return found


def _pile_up_at_top(ranked: Floats) -> bool:
    """Return whether sorted entries are on a bounded scale, whose largest value is common."""
    gaps = np.diff(ranked)
    # The range leaves out the lowest entries. Beside a wild one, all others would seem one value.
    jitter = _JITTER * (ranked[-1] - ranked[len(ranked) // 100])
    # The entries are a few values with jitter if they lie in narrow runs, with gaps between.
    ends = np.flatnonzero(np.append(gaps > jitter, True))
    if (ranked[ends] - ranked[np.append(0, ends[:-1] + 1)]).max() > 2 * jitter:
        ends = np.flatnonzero(np.append(gaps > 0, True))
    counts = np.diff(ends, prepend=-1)
    return bool(len(counts) > 1 and counts[-1] >= max(_COMMON_TOP * counts[1], FEWEST_MEASURED / 2))


class Values(NamedTuple):
    """The facts about a tensor's entries that decide which steps are tried."""

    shape: tuple[int, ...]
    is_thin: bool
    has_negatives: bool
    is_prepared: bool
    """Whether the slices of some mode have already been centred."""
    is_mostly_zero: bool
    is_bounded: bool
    """Whether the entries are on a bounded scale, like ratings or pixels, common to all slices."""

    @classmethod
    def of(cls, standard: WholeTensor, sample: Floats, has_negatives: bool) -> "Values":
        """Return the facts about a tensor in standard units, given a sample in the caller's."""
        entries = np.sort(sample[~np.isnan(sample)])
        # If the negative entries are all small, they are half of a background of jittered zeros.
        bottom, top = np.quantile(entries, [0.01, 0.99])
        zeros = np.mean(entries == 0) + 2 * np.mean(entries < 0) * (-bottom < _JITTER * top)
        return cls(
            shape=standard.shape,
            is_thin=standard.is_thin,
            has_negatives=has_negatives,
            is_prepared=has_centred_mode(standard),
            is_mostly_zero=standard.is_thin or bool(zeros > 0.5),
            is_bounded=_pile_up_at_top(entries),
        )

    def are_counts_with_unequal_totals(
        self, tensor: Callable[[], WholeTensor], sample: Floats, order: Sequence[int]
    ) -> bool:
        """Return whether these are counts or links whose slices have unequal totals.

        `tensor()` returns all the data, and is called only if the sample leaves the answer open.
        """
        positive = sample[sample > 0]
        if self.has_negatives or not (self.is_thin or (sample == 0).any()):
            return False
        is_binary = not len(positive) or np.ptp(positive) == 0
        if not (self.is_thin or is_binary or (is_skewed(positive) and not self.is_bounded)):
            return False
        modes = _unequal_totals(bounded(tensor()))
        if is_binary and np.nanmean(sample > 0) > _SPARSE_LINKS:
            return len({self.shape[mode] for mode in modes}) < len(modes)
        if self.is_thin or len(modes) > 1:
            return bool(modes)
        if is_binary or not modes:
            return False
        # Only one mode has unequal totals. Rule out values that are no longer raw counts, and
        # tables whose columns merely have different units.
        has_many_ones = np.mean(np.isclose(positive / positive.min(), 1, rtol=1e-3)) > _COMMON_ONES
        return bool(has_many_ones) and (self.is_mostly_zero or mode_of_units(sample, order) is None)
