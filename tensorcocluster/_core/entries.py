"""A sparse tensor of three modes or more, as a list of its entries. Older SciPy has none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A tensor with no more entries than this is never thin.
_SMALL = 2**21
# A larger one is thin if less than this share of its entries are nonzero.
_THIN_DENSITY = 0.02
# A tensor with more entries than this is costly to hold dense.
LARGE = 2**26
# So it is thin up to this larger share of nonzero entries.
_LARGE_THIN_DENSITY = 0.1


def is_thin(shape: Sequence[int], nonzero: int) -> bool:
    """Return whether a tensor of order 3 or more is large and sparse enough to stay a list.

    Any other sparse tensor is made dense, which lets the fit test its noise entry by entry.
    """
    size = math.prod(shape)
    return (
        len(shape) > 2
        and size > _SMALL
        and nonzero < (_LARGE_THIN_DENSITY if size > LARGE else _THIN_DENSITY) * size
    )


def sort_keys(coords: Sequence[NDArray[Any]], shape: Sequence[int]) -> NDArray[np.int64]:
    """Return an integer for each entry that sorts as its coordinates do.

    Unlike a flat index, this works even if the product of `shape` overflows 64 bits.
    """
    keys = np.zeros(len(coords[0]), np.int64)
    bound = 1
    for indices, n in zip(coords, shape, strict=True):
        if bound * n >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys *= n
        keys += indices
        bound *= n
    return keys


@dataclass(frozen=True, eq=False)
class Entries:
    """The nonzero entries of a tensor, sorted by their coordinates and without repeats.

    The attributes and methods have the names of those of SciPy's COO arrays.
    """

    coords: tuple[NDArray[np.int32], ...]
    data: NDArray[Any]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, coords: Sequence[Any], data: NDArray[Any], shape: Sequence[int]) -> "Entries":
        """Return the entries sorted, with repeats added up. No memory is shared with the input."""
        shape = tuple(map(int, shape))
        order = np.argsort(keys := sort_keys(coords, shape))
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        del keys
        sums = data[order]
        if len(starts) < len(data):
            sums = np.add.reduceat(sums, starts, dtype=data.dtype)  # so booleans stay so
        order = order[starts[sums != 0]]
        return cls(
            tuple(indices[order].astype(np.int32) for indices in coords), sums[sums != 0], shape
        )

    @classmethod
    def of_dense(cls, array: NDArray[Any]) -> "Entries":
        coords = np.nonzero(array)
        return cls(
            tuple(indices.astype(np.int32) for indices in coords), array[coords], array.shape
        )

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nnz(self) -> int:
        return len(self.data)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    def astype(self, dtype: Any) -> "Entries":
        return replace(self, data=self.data.astype(dtype))

    def copy(self) -> "Entries":
        """Return `self`. Its arrays are never written to, nor shared with the user's."""
        return self

    def tocoo(self) -> "Entries":
        return self

    def toarray(self) -> NDArray[Any]:
        array = np.zeros(self.shape, self.dtype)
        array[self.coords] = self.data
        return array

    def transposed(self, axes: Sequence[int]) -> "Entries":
        return Entries.of([self.coords[j] for j in axes], self.data, [self.shape[j] for j in axes])

    def taken(self, indices: NDArray[Any], mode: int) -> "Entries":
        """Return the slices of a mode at `indices`, which must have no repeats."""
        places = np.full(self.shape[mode], -1, np.int32)
        places[indices] = np.arange(len(indices))
        kept = np.flatnonzero(places[self.coords[mode]] >= 0)
        coords = [each[kept] for each in self.coords]
        shape = list(self.shape)
        coords[mode] = places[coords[mode]]
        shape[mode] = len(indices)
        if (np.diff(indices) < 0).any():
            return Entries.of(coords, self.data[kept], shape)
        return Entries(tuple(coords), self.data[kept], tuple(shape))
