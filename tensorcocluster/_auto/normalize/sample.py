"""Samples of the data on which the normalising steps are chosen, and statistics of them."""

import math
from functools import cached_property

import numpy as np

from ..._core.arrays import (
    Array,
    Floats,
    Integers,
    computable,
    is_sparse,
    other_modes,
    take,
    to_host,
)
from ..._core.clustering.sizes import SAMPLED_ENTRIES
from ..._core.tensors import WholeTensor
from ..._core.tensors.sampling import even_sample, ranked_slices

# This many of each mode's slices with the largest sums of squares are added to a sample, which
# could otherwise miss a few gross errors.
_LARGEST = 4


def largest_size(tensor: WholeTensor) -> float:
    """Return the largest absolute entry, or 1 if all entries are zero."""
    largest = tensor.in_pieces(lambda x: np.fmax.reduce(np.abs(x), None, initial=0)).max()
    return float(largest) if largest > 1e-300 else 1.0


def bounded(tensor: WholeTensor) -> WholeTensor:
    """Return the tensor, rescaled if its squares would overflow or underflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        if 1e-100 < tensor.sums(2)[0].sum() < 1e200:
            return tensor
    return tensor.scaled(0, np.full(tensor.shape[0], 1 / largest_size(tensor)))


class Sampler:
    """Draws even samples of a tensor's slices, which depend on the data and not on their order.

    The slices are ranked only when a sample needs it, and the tensor is then released.
    """

    def __init__(self, tensor: WholeTensor) -> None:
        self._tensor: WholeTensor | None = tensor
        self._shape = tensor.shape

    @cached_property
    def _rankings(self) -> tuple[list[Integers], list[Integers]]:
        """For each mode, its slices in the order of `ranked_slices`, and its few largest slices."""
        assert self._tensor is not None
        largest: list[Integers] = []
        tensor = bounded(self._tensor)
        self._tensor = None
        for squares in tensor.sums(2):
            # Take the slices that are clearly above the next largest, so that ties are left out.
            place = -min(_LARGEST + 1, len(squares))
            next_largest = np.partition(squares, place)[place]
            largest.append(np.flatnonzero(squares > next_largest * (1 + 1e-9)))
        return ranked_slices(tensor, tensor.sums(0)), largest

    @property
    def ranked(self) -> list[Integers]:
        return self._rankings[0]

    def slices(
        self, entries: float = SAMPLED_ENTRIES, fixed: dict[int, int] | None = None
    ) -> list[Integers]:
        """Return every slice if the tensor has at most `entries`, or else `slices_with_counts`."""
        if math.prod(self._shape) <= entries:
            return [np.arange(n) for n in self._shape]
        return self.slices_with_counts(entries, fixed)

    def slices_with_counts(self, entries: float, fixed: dict[int, int] | None) -> list[Integers]:
        """Return slices of each mode that span about `entries`, and each mode's few largest.

        `fixed` has the number of slices to take for some modes, however small the tensor is.
        """
        ranked, largest = self._rankings
        return list(map(np.union1d, even_sample(ranked, entries, fixed), largest))


def sample_of(tensor: WholeTensor) -> Floats:
    return tensor.part(Sampler(tensor).slices())


def quantiles(ranked: Floats, shares: Floats | float) -> Floats:
    """Return quantiles of rows that are sorted, with missing entries last. An empty row gives 0.

    `shares` is a number, or an array whose last axis broadcasts to the rows.
    """
    places = np.maximum((~np.isnan(ranked)).sum(axis=1) - 1, 0) * shares
    rows = np.arange(len(ranked))
    below = np.floor(places).astype(np.int64)
    low, high = ranked[rows, below], ranked[rows, np.ceil(places).astype(np.int64)]
    return np.nan_to_num(low + (high - low) * (places - below))


def slice_means(values: Floats, mode: int) -> Floats:
    """Return each slice's mean observed entry, or zero if it has none, shaped to broadcast."""
    others = other_modes(mode, values.ndim)
    is_seen = ~np.isnan(values)
    sums = np.where(is_seen, values, 0.0).sum(axis=others, keepdims=True)
    return sums / np.maximum(is_seen.sum(axis=others, keepdims=True), 1)


def interactions(values: Floats) -> Floats:
    """Return the values less the levels of every mode. With gaps, that takes several rounds."""
    for mode in list(range(values.ndim)) * (1 + 2 * np.isnan(values).any()):
        values = values - slice_means(values, mode)
    return values


def dense_part(values: Array, slices: list[Integers]) -> Floats:
    """Return the dense subtensor of the caller's array at increasing `slices` of each mode."""
    values = computable(values)
    for mode in np.argsort([len(kept) / n for kept, n in zip(slices, values.shape, strict=True)]):
        values = take(values, slices[mode], mode)
    return (values.toarray() if is_sparse(values) else to_host(values)).astype(np.float64)
