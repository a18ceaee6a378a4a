"""Find codes: numbers such as −9999 that stand for a missing entry."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Floats, unfold
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED, SAMPLED_ENTRIES
from ..._core.tensors import WholeTensor
from ..._core.tensors.sampling import even_sample
from ..._core.warning import warn
from ..._input.data import Data
from .parameters import Parameters
from .sample import dense_part, interactions, sample_of
from .standard_units import as_tensor

# The customary codes: runs of nines, as surveys and loggers write them, and the limits of 16-bit
# integers.
_CUSTOMARY = re.compile(r"-9|-?9+[789](\.9+)?|-3276[78]|32767|65535")
# A customary code must lie beyond the other entries by this share of their range. Any other code
# must lie beyond them by their whole range.
_CUSTOMARY_GAP = 0.25
# Codes may lie beyond other codes, so the search is repeated without them, up to this many times.
_MOST_SEARCHES = 4


def _is_customary(value: float) -> bool:
    return bool(_CUSTOMARY.fullmatch(f"{value:.6g}"))


def _is_code(value: float, count: float, low: float, high: float, sample: Floats) -> bool:
    """Return whether a value that occurs `count` times is a code.

    `low` and `high` are the least and the greatest of the other entries.
    """
    gap = max(low - value, value - high)
    span = high - low
    if not 0 < _CUSTOMARY_GAP * span < gap:
        return False
    if _is_customary(value):
        return count > 1 or value < 0 or gap > span
    # Any other code must repeat, and be less than half of the entries.
    is_value = sample == value
    if gap < span or count < FEWEST or not 0 < is_value.mean() < 0.5:
        return False
    # Codes are scattered among varied entries. If many slices have the value in the same places, or
    # there are few other values, it may be a block without noise.
    rows = [unfold(is_value, mode) for mode in range(sample.ndim)]
    patterns = [len(np.unique(each, axis=0)) / (each.any(axis=1).sum() + 1) for each in rows]
    return min(patterns) > 0.25 and len(np.unique(sample)) > 2 * FEWEST_MEASURED


def _range_without(values: Floats, left_out: Sequence[float]) -> tuple[float, float]:
    """Return the least and the greatest of the values, ignoring NaN and those in `left_out`."""
    kept = values[~np.isin(values, left_out)] if left_out else values
    return np.fmin.reduce(kept, None, initial=math.inf), np.fmax.reduce(
        kept, None, initial=-math.inf
    )


def _outermost(sample: Floats, found: list[float]) -> list[list[float]]:
    """Return the candidate sets of codes: the outermost one or two values at each end.

    Values that are already `found` are skipped. Pairs are needed because codes such as 98 and 99
    hide each other.
    """
    low, high = _range_without(sample, found)
    second = _range_without(sample, [*found, low, high])
    return [[low], [high], [low, second[0]], [high, second[1]]]


def may_have_codes(sample: Floats) -> bool:
    def stands_out(values: list[float]) -> bool:
        ends = _range_without(sample, values)
        count = np.sum(sample == values[0]) + FEWEST  # the whole tensor may have more
        return _is_code(values[0], count, *ends, sample)

    return any(map(stands_out, _outermost(sample, [])))


def count_of(tensor: WholeTensor, value: float) -> int:
    """Return how many entries equal `value`, including the zeros that are not stored."""
    stored = tensor.in_pieces(lambda x: (np.sum(x == value), x.size)).sum(axis=0)
    return int(stored[0] + (value == 0) * (tensor.size - stored[1]))


def find_codes(tensor: WholeTensor, sample: Floats) -> list[float]:
    """Return the codes in a tensor.

    The candidates come from `sample`, which should include the slices with the largest entries.
    Each is checked against the whole tensor.
    """
    found: list[float] = []

    def are_codes(values: list[float]) -> bool:
        left_out = [*found, *values]
        lows, highs = np.vstack(
            [
                tensor.in_pieces(lambda x: _range_without(x, left_out)),
                _range_without(sample, left_out),
            ]
        ).T
        ends = lows.min(), highs.max()
        return all(_is_code(value, count_of(tensor, value), *ends, sample) for value in values)

    for _ in range(_MOST_SEARCHES):
        if not (more := next(filter(are_codes, _outermost(sample, found)), [])):
            break
        found += more
    return found


def _some_entries(data: Data) -> Floats:
    return dense_part(data.values, even_sample(list(map(np.arange, data.shape)), SAMPLED_ENTRIES))


def warn_of_new_codes(data: Data, known: Sequence[float]) -> None:
    """Warn if new data have customary codes that the fitted data did not have.

    A model treats only its `known` codes as missing.
    """
    if data.units.n_missing == math.prod(data.shape):
        return
    sample = _some_entries(data)
    if not may_have_codes(sample):
        return
    found = find_codes(as_tensor(data, is_kept=False), sample)
    if new := [f"{code:g}" for code in found if code not in known and _is_customary(code)]:
        warn(
            f"X has entries equal to {' and '.join(new)}, which looks like a code for missing. The "
            "fitted data had none, so they are taken as values. Replace them with NaN."
        )


def warn_of_unmeasured_zeros(data: Data) -> None:
    """Warn if the zeros in the data look like missing measurements.

    Counts come down to zero gradually. In a table of intensities, the positive entries are varied,
    and their logarithms mostly follow their slices' levels, so a zero is far from any of them.
    """
    sample = _some_entries(data)
    positive = sample[sample > 0]
    if np.mean(sample == 0) < 0.01 or 2 * len(np.unique(positive)) < len(positive):
        return
    logs = np.log(np.where(sample > 0, sample, np.nan))
    if np.nanstd(interactions(logs)) < np.nanstd(logs) / 2:
        warn(
            "X has zeros, although its other entries vary too little to come near zero. If they "
            "stand for missing measurements, they may make clusters of their own. Replace them "
            "with NaN."
        )


def warn_of_codes(data: Data, codes: Sequence[float]) -> None:
    tensor = as_tensor(data, is_kept=False) if codes else None
    if tensor is not None:
        counts = " and ".join(f"{count_of(tensor, code):,} equal to {code:g}" for code in codes)
        warn(
            f"X has entries that look like a code for missing: {counts}. They are taken as missing "
            "when clusters are sought, but stay in the block means. Replace them with NaN."
        )


def without_codes(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    codes = given.get("codes", (), lambda: find_codes(tensor, sample_of(tensor)))
    return tensor.entrywise(lambda x: np.where(np.isin(x, codes), np.nan, x), makes_gaps=True)
