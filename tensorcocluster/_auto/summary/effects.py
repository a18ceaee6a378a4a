"""How far each cluster differs from the other clusters, in each slice of the other modes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, other_modes, unfold
from ..._core.entries import Entries
from ..._core.partition import n_groups
from ..._core.tensors import ThinTensor, WholeTensor, unfoldable

# In the fit's standard units, a slice with a smaller deviation is constant but for rounding.
_LEAST_DEVIATION = 1e-12
# So is one whose sum of squares falls to this share of itself when the means are subtracted.
_CANCELLED = 1e-12


class Effects(NamedTuple):
    """Arrays have a row for each cluster, and a column for each slice of `mode`."""

    mode: int
    values: Floats
    """The cluster's mean less that of all other clusters, over the slice's standard deviation. It
    is 0 in a constant slice, and NaN if either mean has no observed entry."""
    precisions: Floats
    """One over each value's squared standard error, or 0 where the value says nothing."""


def _centred_squares(tensor: ThinTensor, mode: int) -> list[Floats]:
    """Return `sums(2)` of the tensor less its means along a mode, which would itself be dense."""
    shape = tuple(1 if j == mode else n for j, n in enumerate(tensor.shape))
    coords = [np.zeros_like(each) if j == mode else each for j, each in enumerate(tensor.coords)]
    stored = Entries.of(coords, tensor.stored, shape)
    factors = [f.sum(0, keepdims=True) if j == mode else f for j, f in enumerate(tensor.factors)]
    summed = ThinTensor(shape, tensor.longest, stored.data, tuple(factors), stored.coords)
    squares = []
    for total, of_sums in zip(tensor.sums(2), summed.sums(2), strict=True):
        centred = total - of_sums / tensor.shape[mode]
        squares.append(np.where(centred > _CANCELLED * total, centred, 0.0))
    return squares


def _sums_by_row(tensor: WholeTensor, mode: int, rows: Integers, other: int) -> Floats:
    """Add up the entries in each slice of `other`, by the row that `rows` gives them in `mode`."""
    cells: list[Integers] = [np.zeros(n, np.int64) for n in tensor.shape]
    cells[mode], cells[other] = rows, np.arange(tensor.shape[other])
    return unfold(tensor.cell_sums(cells), mode)


def slice_effects(
    tensor: WholeTensor, mode: int, labels: Integers, clusters: Integers
) -> Iterator[Effects]:
    """Yield the effects of some `clusters` of a mode, for each other mode in turn.

    Entries are measured from their mean along `mode`. Otherwise a pattern that all clusters share,
    such as a daily cycle, would inflate the deviations, and with gaps would pass for an effect.
    """
    observed = tensor.observed()
    if isinstance(tensor, ThinTensor):
        # It has no gaps, so the means cancel in a difference, and only the squares need them.
        squares = _centred_squares(tensor, mode)
    else:
        tensor, ones = unfoldable(tensor), np.ones((len(labels), 1))
        tensor = tensor.residual(mode, ones, tensor.mean_slice(mode, ones[:, 0]))
        squares = tensor.sums(2)

    # The clusters that are not asked for share one last row.
    rows = np.full(n_groups(labels), len(clusters))
    rows[clusters] = np.arange(len(clusters))
    for other in other_modes(mode, tensor.ndim):
        sums = _sums_by_row(tensor, mode, rows[labels], other)
        counts = _sums_by_row(observed, mode, rows[labels], other)
        all_sums, all_counts = sums.sum(axis=0), np.maximum(counts.sum(axis=0), 1)
        sums, inside = sums[: len(clusters)], counts[: len(clusters)]
        outside = all_counts - inside
        deviations = np.sqrt(squares[other] / all_counts)
        varies, is_observed = deviations > _LEAST_DEVIATION, (inside > 0.5) & (outside > 0.5)
        differences = sums / np.maximum(inside, 1) - (all_sums - sums) / np.maximum(outside, 1)
        values = np.where(varies, differences / np.maximum(deviations, _LEAST_DEVIATION), 0.0)
        values[~is_observed] = np.nan
        yield Effects(other, values, (varies & is_observed) * inside * outside / all_counts)
