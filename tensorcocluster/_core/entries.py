"""A sparse tensor of three modes or more, as a list of its entries. Older SciPy has none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A tensor is thin beyond the first size and below the first density, or the second and the second.
# Any other is held dense, where the fit can test its noise entry by entry.
_SMALL, _SELDOM = 2**21, 0.02
LARGE, _OFTEN = 2**26, 0.1


def is_thin(shape: Sequence[int], nonzero: int) -> bool:
    size = math.prod(shape)
    return (
        len(shape) > 2 and size > _SMALL and nonzero < (_OFTEN if size > LARGE else _SELDOM) * size
    )


def sort_keys(coords: Sequence[NDArray[Any]], shape: Sequence[int]) -> NDArray[np.int64]:
    """Return numbers that sort as the coordinates do, though the product of `shape` overflows."""
    keys, bound = np.zeros(len(coords[0]), np.int64), 1
    for own, n in zip(coords, shape, strict=True):
        if bound * n >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys *= n
        keys += own
        bound *= n
    return keys


@dataclass(frozen=True, eq=False)
class Entries:
    """They are sorted, with no repeats and no zeros. The names are those of SciPy's COO arrays."""

    coords: tuple[NDArray[np.int32], ...]
    data: NDArray[Any]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, coords: Sequence[Any], data: NDArray[Any], shape: Sequence[int]) -> "Entries":
        """Repeated coordinates add up. Nothing is shared with the arguments."""
        shape = tuple(map(int, shape))
        order = np.argsort(keys := sort_keys(coords, shape))
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        del keys
        sums = data[order]
        if len(starts) < len(data):
            sums = np.add.reduceat(sums, starts, dtype=data.dtype)  # so booleans stay so
        order = order[starts[sums != 0]]
        return cls(tuple(own[order].astype(np.int32) for own in coords), sums[sums != 0], shape)

    @classmethod
    def of_dense(cls, array: NDArray[Any]) -> "Entries":
        coords = np.nonzero(array)
        return cls(tuple(own.astype(np.int32) for own in coords), array[coords], array.shape)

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
        """No one writes to its arrays, and no caller has them."""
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
        """`indices` has no repeats."""
        places = np.full(self.shape[mode], -1, np.int32)
        places[indices] = np.arange(len(indices))
        kept = np.flatnonzero(places[self.coords[mode]] >= 0)
        coords, shape = [own[kept] for own in self.coords], list(self.shape)
        coords[mode], shape[mode] = places[coords[mode]], len(indices)
        if (np.diff(indices) < 0).any():
            return Entries.of(coords, self.data[kept], shape)
        return Entries(tuple(coords), self.data[kept], tuple(shape))
