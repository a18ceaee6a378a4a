"""What kind of numbers a tensor holds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.tensors import WholeTensor
from .levels import ABOVE_NOISE, form_steps, has_centred_mode, inner
from .sample import bounded
from .scales import SLIGHT, is_skewed, mode_of_units

# Totals that differ by this factor are no groups, even if they form steps.
_SEVERALFOLD = 5
# Counts thin out towards their largest value. On a bounded scale, that value is at least this
# common beside the second least.
_COMMON_TOP = 0.1
# At least this share of the counts that are not zero are ones.
_COMMON_ONES = 0.1
# Entries that differ by less than this share of the large ones may be one value, with jitter.
_JITTER = 0.025
# Ties are a network's, and not answers to questions, if at most this share of them is present, or
# they join two modes of one length.
_SPARSE_TIES = 0.25


def differ_severalfold(ranked: Floats) -> bool:
    return bool(ranked[-1] > _SEVERALFOLD * ranked[0])


def _unequal_totals(tensor: WholeTensor) -> list[int]:
    """Return the modes whose slices' means form a continuum, or differ severalfold."""
    found = []
    for mode, (counts, sums, squares) in enumerate(zip(*map(tensor.sums, range(3)), strict=True)):
        if (is_seen := counts > 1.5).sum() >= FEWEST_MEASURED:
            means, counts = sums[is_seen] / counts[is_seen], counts[is_seen]
            noise = float(np.median((squares[is_seen] / counts - means**2) / (counts - 1)))
            ranked = inner(means)
            is_unequal = ranked.var() > max(ABOVE_NOISE * noise, (SLIGHT * ranked.mean()) ** 2)
            # One block without noise has just two totals, of which one may be zero.
            is_wide = differ_severalfold(ranked) and len(np.unique(ranked)) > 2
            is_nuisance = is_wide or not form_steps(ranked, noise)
            found += [mode] * bool(is_unequal and is_nuisance)
    return found


def _pile_up_at_top(ranked: Floats) -> bool:
    """Say whether sorted entries are on a bounded scale, whose largest value is a common one."""
    gaps, jitter = np.diff(ranked), _JITTER * (ranked[-1] - ranked[0])
    # The entries are a few values with jitter if they lie in narrow runs, with gaps between.
    ends = np.flatnonzero(np.append(gaps > jitter, True))
    if (ranked[ends] - ranked[np.append(0, ends[:-1] + 1)]).max() > 2 * jitter:
        ends = np.flatnonzero(np.append(gaps > 0, True))
    counts = np.diff(ends, prepend=-1)
    return bool(len(counts) > 1 and counts[-1] >= max(_COMMON_TOP * counts[1], FEWEST_MEASURED / 2))


class Values(NamedTuple):
    shape: tuple[int, ...]
    is_thin: bool
    has_negatives: bool
    is_prepared: bool
    """Whether someone has centred a mode's slices already."""
    is_mostly_zero: bool
    is_bounded: bool
    """As ratings and pixels are, whose slices therefore share one scale."""

    @classmethod
    def of(cls, standard: WholeTensor, sample: Floats, has_negatives: bool) -> "Values":
        """`sample` is in the data's own units."""
        entries = np.sort(sample[~np.isnan(sample)])
        # Slight negative entries are half of a background of zeros with some jitter.
        bottom, top = np.quantile(entries, [0.01, 0.99])
        zeros = np.mean(entries == 0) + 2 * np.mean(entries < 0) * (-bottom < _JITTER * top)
        return cls(
            standard.shape,
            standard.is_thin,
            has_negatives,
            is_prepared=has_centred_mode(standard),
            is_mostly_zero=standard.is_thin or bool(zeros > 0.5),
            is_bounded=_pile_up_at_top(entries),
        )

    def have_sizes(
        self, tensor: Callable[[], WholeTensor], sample: Floats, order: Sequence[int]
    ) -> bool:
        """Say whether these are counts or ties whose totals differ. tensor() has them all."""
        positive = sample[sample > 0]
        if self.has_negatives or not (self.is_thin or (sample == 0).any()):
            return False
        is_binary = not len(positive) or np.ptp(positive) == 0
        if not (self.is_thin or is_binary or (is_skewed(positive) and not self.is_bounded)):
            return False
        modes = _unequal_totals(bounded(tensor()))
        if is_binary and np.nanmean(sample > 0) > _SPARSE_TIES:
            return len({self.shape[mode] for mode in modes}) < len(modes)
        if self.is_thin or len(modes) > 1:
            return bool(modes)
        if is_binary or not modes:
            return False
        # Weights may have been evened already, and a table may only have unlike units.
        has_many_ones = np.mean(np.isclose(positive / positive.min(), 1, rtol=1e-3)) > _COMMON_ONES
        return bool(has_many_ones) and (self.is_mostly_zero or mode_of_units(sample, order) is None)
