"""The part of the data on which it is decided what to take out."""

import math
from functools import cached_property

import numpy as np

from ..._core.arrays import Array, Floats, Integers, computable, is_sparse, take, to_host
from ..._core.clustering.sizes import SAMPLED_ENTRIES
from ..._core.tensors import WholeTensor
from ..._core.tensors.sampling import even_sample, ranked_slices

# So many of each mode's slices with the most energy are added, since errors may be few.
_LARGEST = 4


def largest_size(tensor: WholeTensor) -> float:
    """Return 1 if all entries are zero."""
    largest = tensor.in_pieces(lambda x: np.fmax.reduce(np.abs(x), None, initial=0)).max()
    return float(largest) if largest > 1e-300 else 1.0


def bounded(tensor: WholeTensor) -> WholeTensor:
    """Scale a tensor so that no square overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        if 1e-100 < tensor.sums(2)[0].sum() < 1e200:
            return tensor
    return tensor.scaled(0, np.full(tensor.shape[0], 1 / largest_size(tensor)))


class Sampler:
    """Draws even samples of a tensor's slices, which follow the data and not their positions."""

    def __init__(self, tensor: WholeTensor) -> None:
        """A tensor that is small, or that no one samples, is never ranked."""
        self._tensor: WholeTensor | None = tensor
        self._shape = tensor.shape

    @cached_property
    def _rankings(self) -> tuple[list[Integers], list[Integers]]:
        assert self._tensor is not None
        largest: list[Integers] = []
        tensor, self._tensor = bounded(self._tensor), None
        for squares in tensor.sums(2):
            bar = np.partition(squares, -(most := min(_LARGEST + 1, len(squares))))[-most]
            largest.append(np.flatnonzero(squares > bar * (1 + 1e-9)))
        return ranked_slices(tensor, tensor.sums(0)), largest

    @property
    def ranked(self) -> list[Integers]:
        return self._rankings[0]

    def slices(
        self, entries: float = SAMPLED_ENTRIES, fixed: dict[int, int] | None = None
    ) -> list[Integers]:
        """Return those of each mode. `fixed` has the counts of some modes, unless all fit."""
        if math.prod(self._shape) <= entries:
            return [np.arange(n) for n in self._shape]
        return self.slices_with_counts(entries, fixed)

    def slices_with_counts(self, entries: float, fixed: dict[int, int] | None) -> list[Integers]:
        """As `slices`, but the counts hold in a small tensor too."""
        ranked, largest = self._rankings
        return list(map(np.union1d, even_sample(ranked, entries, fixed), largest))


def sample_of(tensor: WholeTensor) -> Floats:
    return tensor.part(Sampler(tensor).slices())


def quantiles(ranked: Floats, shares: Floats | float) -> Floats:
    """Rows are sorted, with missing entries last. `shares` broadcasts, with the rows last."""
    places = np.maximum((~np.isnan(ranked)).sum(axis=1) - 1, 0) * shares
    rows, below = np.arange(len(ranked)), np.floor(places).astype(np.int64)
    low, high = ranked[rows, below], ranked[rows, np.ceil(places).astype(np.int64)]
    return np.nan_to_num(low + (high - low) * (places - below))


def slice_means(values: Floats, mode: int) -> Floats:
    """Return them shaped to broadcast, and zero for a slice with no entry."""
    others, is_seen = tuple(np.delete(range(values.ndim), mode)), ~np.isnan(values)
    sums = np.where(is_seen, values, 0.0).sum(axis=others, keepdims=True)
    return sums / np.maximum(is_seen.sum(axis=others, keepdims=True), 1)


def interactions(values: Floats) -> Floats:
    """Return what the slices' levels leave."""
    for mode in list(range(values.ndim)) * (1 + 2 * np.isnan(values).any()):
        values = values - slice_means(values, mode)
    return values


def dense_part(values: Array, slices: list[Integers]) -> Floats:
    """Return the caller's own numbers where some increasing slices of each mode meet."""
    values = computable(values)
    for mode in np.argsort([len(own) / n for own, n in zip(slices, values.shape, strict=True)]):
        values = take(values, slices[mode], mode)
    return (values.toarray() if is_sparse(values) else to_host(values)).astype(np.float64)
