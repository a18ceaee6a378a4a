"""Numbers such as −9999, which stand for a missing entry."""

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

# Nines, as surveys and loggers write them, and the ends of the short integers.
_CUSTOMARY = re.compile(r"-9|-?9+[789](\.9+)?|-3276[78]|32767|65535")
# A customary code lies this share of the other entries' range beyond them, and another all of it.
_CUSTOMARY_GAP = 0.25
# Codes may lie beyond other codes, so the search is repeated without them, up to this many times.
_MOST_SEARCHES = 4


def _is_customary(value: float) -> bool:
    return bool(_CUSTOMARY.fullmatch(f"{value:.6g}"))


def _is_code(value: float, count: float, low: float, high: float, sample: Floats) -> bool:
    """`low` and `high` are the ends of the other entries."""
    gap, span = max(low - value, value - high), high - low
    if not 0 < _CUSTOMARY_GAP * span < gap:
        return False
    if _is_customary(value):
        return count > 1 or value < 0 or gap > span
    # Another value must repeat, among many others, or it may be a block without noise.
    is_it = sample == value
    if gap < span or count < FEWEST or not 0 < is_it.mean() < 0.5:
        return False
    # In a block or a whole slice, many slices have it in the same places.
    rows = [unfold(is_it, mode) for mode in range(sample.ndim)]
    patterns = [len(np.unique(each, axis=0)) / (each.any(axis=1).sum() + 1) for each in rows]
    return min(patterns) > 0.25 and len(np.unique(sample)) > 2 * FEWEST_MEASURED


def _ends(values: Floats, left_out: Sequence[float]) -> tuple[float, float]:
    kept = values[~np.isin(values, left_out)] if left_out else values
    return np.fmin.reduce(kept, None, initial=math.inf), np.fmax.reduce(
        kept, None, initial=-math.inf
    )


def _outermost(sample: Floats, found: list[float]) -> list[list[float]]:
    """Return the one or two outermost values at either end, since 98 may stand beside 99."""
    low, high = _ends(sample, found)
    second = _ends(sample, [*found, low, high])
    return [[low], [high], [low, second[0]], [high, second[1]]]


def may_have_codes(sample: Floats) -> bool:
    def stands_out(values: list[float]) -> bool:
        ends, count = _ends(sample, values), np.sum(sample == values[0]) + FEWEST
        return _is_code(values[0], count, *ends, sample)

    return any(map(stands_out, _outermost(sample, [])))


def count_of(tensor: WholeTensor, value: float) -> int:
    stored = tensor.in_pieces(lambda x: (np.sum(x == value), x.size)).sum(axis=0)
    return int(stored[0] + (value == 0) * (tensor.size - stored[1]))


def find_codes(tensor: WholeTensor, sample: Floats) -> list[float]:
    """The sample has the slices with the largest entries, and so proposes the candidates."""
    found: list[float] = []

    def are_codes(values: list[float]) -> bool:
        left_out = [*found, *values]
        lows, highs = np.vstack(
            [tensor.in_pieces(lambda x: _ends(x, left_out)), _ends(sample, left_out)]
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
    """A model takes as missing only the codes that its own data had."""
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
    """Counts are often just above zero. An intensity that was not measured is far above it."""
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
