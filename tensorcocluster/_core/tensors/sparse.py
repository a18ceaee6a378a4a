"""A sparse matrix plus a low-rank one. Centring and filling keep a sparse matrix in this form."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Floats, Integers
from ..compiled import kernel
from ..compiled.simd import LANES, load, prefetch, store
from .base import membership
from .unfoldable import UnfoldableTensor

# Products run over about this many stored entries at a time, so that Ctrl-C stops them soon.
_RUN = 2**22
# The kernel prefetches the rows that it will need this many entries later.
_AHEAD = 6
# A sum of squares below this share of its positive terms is rounding error, and is set to zero.
_CANCELLED = 1e-13


def _swapped_if(mode: int, first: Any, second: Any) -> tuple[Any, Any]:
    """Return the two arguments, swapped if `mode` is 1.

    That turns (this mode's, the other mode's) into (the rows', the columns'), and back.
    """
    return (second, first) if mode else (first, second)


@kernel
def _multiply(
    matrix: tuple[Integers, Integers, Floats],
    by_row: Floats,
    by_column: Floats,
    width: int,
    mode: int,
) -> None:
    """Add matrix @ by_column to `by_row` for mode 0, or matrixᵀ @ by_row to `by_column` for mode 1.

    `matrix` is in CSR form, and the two dense arrays are flat with rows of `width`. SciPy's product
    is slower, because it does not prefetch.
    """
    starts, columns, entries = matrix
    for row in range(len(starts) - 1):
        for place in range(starts[row], starts[row + 1]):
            at_row = row * width
            at_column = columns[place] * width
            entry = entries[place]
            later = columns[min(place + _AHEAD, len(columns) - 1)] * width
            for c in range(0, width, LANES):
                prefetch(by_column, later + c)
                prefetch(by_column, later + c + LANES // 2)
                a, b = load(by_row, at_row + c, LANES), load(by_column, at_column + c, LANES)
                if mode:
                    store(by_column, at_column + c, LANES, b + a * entry)
                else:
                    store(by_row, at_row + c, LANES, a + b * entry)


@dataclass(frozen=True, eq=False)
class SparseTensor(UnfoldableTensor):
    """The matrix stored + left rightᵀ. A missing entry is a stored NaN."""

    shape: tuple[int, ...]
    longest: int
    stored: sp.csr_array
    left: Floats
    right: Floats

    @classmethod
    def of(cls, matrix: sp.csr_array, longest: int, scale: float, shift: float) -> "SparseTensor":
        """Return the tensor matrix / scale + shift."""
        n, p = matrix.shape
        bare = cls((n, p), longest, matrix, np.full((n, 1), shift), np.ones((p, 1)))
        return bare._with_stored(np.divide(matrix.data, scale, dtype=np.float64))

    def _with_pattern(self, entries: Floats) -> sp.csr_array:
        """Return a sparse matrix with `entries` in the places of the stored ones."""
        return sp.csr_array((entries, self.stored.indices, self.stored.indptr), shape=self.shape)

    def _with_stored(self, entries: Floats) -> Self:
        return replace(self, stored=self._with_pattern(entries))

    def _at_entries(self, mode: int, values: Floats) -> Floats:
        """Return, for each stored entry, the element of `values` for its slice of `mode`."""
        stored = self.stored
        return values[stored.indices] if mode else np.repeat(values, np.diff(stored.indptr))

    def _plus(self, mode: int, this_factor: Floats, other_factor: Floats) -> Self:
        """Return the tensor with this_factor other_factorᵀ added to the unfolding of `mode`."""
        left, right = _swapped_if(mode, this_factor, other_factor)
        return replace(self, left=np.c_[self.left, left], right=np.c_[self.right, right])

    @cached_property
    def _gaps(self) -> tuple[Integers, Integers, Integers]:
        """The missing entries' places among the stored, their rows and their columns."""
        places = np.flatnonzero(np.isnan(self.stored.data))
        rows = np.searchsorted(self.stored.indptr, places, side="right") - 1
        return places, rows, self.stored.indices[places]

    def _with_gaps_from(self, left: Floats, right: Floats) -> Self:
        """Return the tensor with each missing entry set to that of left rightᵀ."""
        places, rows, columns = self._gaps
        if not len(places):
            return self
        entries = self.stored.data.copy()
        entries[places] = 0
        for a, b in zip(np.c_[left, -self.left].T, np.c_[right, self.right].T, strict=True):
            entries[places] += a[rows] * b[columns]
        return self._with_stored(entries)

    def _zero_filled(self) -> Self:
        return self._with_gaps_from(self.left[:, :0], self.right[:, :0])

    def filled(self, mode: int, left: Floats, right: Floats) -> Self:
        return self._with_gaps_from(*_swapped_if(mode, left, right))

    def residual(self, mode: int, left: Floats, right: Floats) -> Self:
        return (self._plus(mode, -left, right) if left.any() else self)._zero_filled()

    def minus(self, mode: int, left: Floats, right: Floats) -> Self:
        return self._plus(mode, -left, right)

    def observed(self) -> Self:
        n, p = self.shape
        places, *where = self._gaps
        holes = sp.csr_array((np.full(len(places), -1.0), tuple(where)), shape=(n, p))
        return replace(self, stored=holes, left=np.ones((n, 1)), right=np.ones((p, 1)))

    def _squares(self, mode: int) -> Floats:
        """Return each slice's sum of squares. No entry may be missing."""
        this_factor, other_factor = _swapped_if(mode, self.left, self.right)
        squares = self._with_pattern(self.stored.data**2).sum(axis=1 - mode)
        squares += ((this_factor @ (other_factor.T @ other_factor)) * this_factor).sum(axis=1)
        total = squares + 2 * (self._stored_times(mode, other_factor) * this_factor).sum(axis=1)
        return np.where(total > _CANCELLED * squares, total, 0.0)

    def _sums(self, power: int, factors: Sequence[Floats] | None) -> list[Floats]:
        terms = self._zero_filled() if power else self.observed()
        if power == 2:
            assert factors is None
            return [terms._squares(mode) for mode in (0, 1)]
        weights = factors or [np.ones(n) for n in self.shape]
        return [
            weights[mode] * terms.times(mode, weights[1 - mode][:, None])[:, 0] for mode in (0, 1)
        ]

    def squared(self) -> Self:
        entries = self.stored.data.copy()
        for a, b in zip(self.left.T, self.right.T, strict=True):
            entries += self._at_entries(0, 2 * a) * self._at_entries(1, b)
        entries *= self.stored.data
        left, right = (
            (f[:, :, None] * f[:, None]).reshape(len(f), -1) for f in (self.left, self.right)
        )
        return replace(self, stored=self._with_pattern(entries), left=left, right=right)

    def deviations(self, mode: int, weights: Floats) -> Floats:
        ones = np.ones((self.shape[mode], 1))
        return self.residual(mode, ones, self.mean_slice(mode, weights))._squares(mode)

    def drawn_in(self, mode: int, weights: Floats, factors: Floats) -> Self:
        return self.scaled(mode, factors)._plus(mode, 1 - factors, self.mean_slice(mode, weights))

    def scaled(self, mode: int, factors: Floats) -> Self:
        this_factor, other_factor = _swapped_if(mode, self.left, self.right)
        left, right = _swapped_if(mode, this_factor * factors[:, None], other_factor)
        stored = self._with_pattern(self.stored.data * self._at_entries(mode, factors))
        return replace(self, stored=stored, left=left, right=right)

    def shifted(self, amount: float) -> Self:
        return self._plus(0, np.full(self.shape[0], amount), np.ones(self.shape[1]))

    def plus(self, *factors: Floats) -> Self:
        left, right = (np.ones(n) for n in self.shape)
        for factor in factors:
            is_by_row = factor.shape[0] > 1
            left, right = (left * factor[:, 0], right) if is_by_row else (left, right * factor[0])
        return self._plus(0, left, right)

    def _low_rank_at_entries(self) -> Any:
        pairs = zip(self.left.T, self.right.T, strict=True)
        return sum(self._at_entries(0, a) * self._at_entries(1, b) for a, b in pairs if a.any())

    def _arrays_at_entries(self, arrays: Sequence[Floats]) -> list[Floats]:
        """Return the values at the stored entries of arrays that broadcast along one mode."""
        return [
            a.ravel() if a.size == 1 else self._at_entries(int(a.shape[0] == 1), a.ravel())
            for a in arrays
        ]

    def entrywise(
        self, function: Callable[..., Floats], *arrays: Floats, makes_gaps: bool = False
    ) -> Self:
        low = self._low_rank_at_entries()
        return self._with_stored(
            function(self.stored.data + low, *self._arrays_at_entries(arrays)) - low
        )

    def in_pieces(self, function: Callable[..., Any], *arrays: Floats) -> Floats:
        entries = self.stored.data + self._low_rank_at_entries()
        return np.array([function(entries, *self._arrays_at_entries(arrays))])

    def cell_sums(self, cells: Sequence[Integers]) -> Floats:
        rows, columns = map(membership, cells)
        sums = (rows @ self._zero_filled().stored @ columns.T).toarray()
        return sums + (rows @ self.left) @ (columns @ self.right).T

    def whole(self) -> Array:
        if not self.left.any():
            return self.stored.copy()
        self._require_room_to_fill()
        return self.part([np.arange(n) for n in self.shape])

    def part(self, indices: Sequence[Integers]) -> Floats:
        rows, columns = indices
        return self.stored[rows][:, columns].toarray() + self.left[rows] @ self.right[columns].T

    def _stored_times(self, mode: int, columns: Floats) -> Floats:
        """Return `times` for the sparse part alone."""
        stored = self.stored
        width = columns.shape[1]
        if width == 1:
            return (stored.T if mode else stored) @ columns
        given = np.zeros((len(columns), -(-width // LANES) * LANES))
        given[:, :width] = columns
        result = np.zeros((self.shape[mode], given.shape[1]))
        by_row, by_column = _swapped_if(mode, result.ravel(), given.ravel())
        ends = np.searchsorted(stored.indptr, np.arange(_RUN, stored.nnz, _RUN)).tolist()
        for first, end in itertools.pairwise([0, *ends, self.shape[0]]):
            matrix = stored.indptr[first : end + 1], stored.indices, stored.data
            _multiply(matrix, by_row[first * given.shape[1] :], by_column, given.shape[1], mode)
        return result[:, :width]

    def times(self, mode: int, columns: Floats) -> Floats:
        this_factor, other_factor = _swapped_if(mode, self.left, self.right)
        return self._stored_times(mode, columns) + this_factor @ (other_factor.T @ columns)

    def combined(self, mode: int, factors: Floats) -> Floats:
        return self.times(1 - mode, factors)

    def gram(self, mode: int) -> Floats:
        mode = 1 - self.longest
        this_factor, other_factor = _swapped_if(mode, self.left, self.right)
        stored = self.stored.T if mode else self.stored
        mixed = (
            self._stored_times(mode, other_factor)
            + this_factor @ (other_factor.T @ other_factor) / 2
        ) @ this_factor.T
        return (stored @ stored.T).toarray() + mixed + mixed.T

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        basis = bases[1 - mode]
        assert basis is not None
        return self.times(mode, basis)
