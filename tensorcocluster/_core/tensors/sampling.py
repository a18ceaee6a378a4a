"""Orders and samples of modes and slices that depend on the data, and not on their positions."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..arrays import Floats, Integers, evenly
from .base import WholeTensor


def shortest_first(shape: Sequence[int], squares: Callable[[], Sequence[Floats]]) -> list[int]:
    """Return the modes in order of length.

    Ties are broken by the variance of the slices' sums of squares, which `squares` computes only if
    needed. So transposing the tensor does not change which mode comes first.
    """
    has_tie = len(set(shape)) < len(shape)
    keys = [float(np.var(each)) for each in squares()] if has_tie else [0.0] * len(shape)
    return np.lexsort((keys, shape)).tolist()


def ranked_slices(tensor: WholeTensor, counts: Sequence[Floats]) -> list[Integers]:
    """Return each mode's slices, sorted by a weighted sum of their entries.

    Slices whose `counts` of observed entries are zero are left out.
    """
    # Plain sums tie in discrete data, so weigh each entry by the sums of its slices.
    totals = tensor.sums()
    if all(sums.std() < 1e-9 for sums in totals):  # every mode is centred: these are only rounding
        totals = [squares - squares.mean() for squares in tensor.sums(2)]
    factors = [2 + np.tanh(sums / (sums.std() + 1e-9)) for sums in totals]
    orders = map(np.argsort, tensor.sums(1, factors))
    return [order[count[order] > 0.5] for order, count in zip(orders, counts, strict=True)]


def even_sample(
    ranked: Sequence[Integers], entries: float, fixed: Mapping[int, int] | None = None
) -> list[Integers]:
    """Return slices of each mode, evenly spread over its ranking, that span about `entries`.

    `fixed` gives the number of slices to take for some modes. The other modes share the rest
    equally, as far as they are long enough.
    """
    counts = {mode: min(count, len(ranked[mode])) for mode, count in (fixed or {}).items()}
    others = sorted(set(range(len(ranked))) - set(counts), key=lambda other: len(ranked[other]))
    for n_decided, other in enumerate(others):
        room = (entries / math.prod(counts.values())) ** (1 / (len(others) - n_decided))
        counts[other] = min(len(ranked[other]), math.ceil(room))
    return [np.sort(each[evenly(len(each), counts[j])]) for j, each in enumerate(ranked)]
