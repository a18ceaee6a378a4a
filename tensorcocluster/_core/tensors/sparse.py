"""A sparse tensor plus a low-rank one. Normalising, centring and filling keep it in this form."""

import itertools
import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Floats, Integers
from ..compiled import kernel
from ..compiled.simd import LANES, load, prefetch, store
from ..memory import require_memory
from .base import UnfoldableTensor, WholeTensor, membership

# Products run over about this many stored entries at a time, so that Ctrl-C stops them soon.
_RUN = 2**22
# The kernel prefetches the rows that it will need this many entries later.
_AHEAD = 6
# A sum of squares below this share of its positive terms is rounding error, and is set to zero.
_CANCELLED = 1e-13


def khatri_rao(factors: Sequence[Floats]) -> Floats:
    """Return the Kronecker products of the factors' columns. SciPy's fails if there are none."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), a.shape[1]), factors)


@dataclass(frozen=True, eq=False)
class SparseTensor(WholeTensor):
    """The `stored` entries plus a few outer products. A subclass says where those entries lie."""

    shape: tuple[int, ...]
    longest: int
    stored: Floats
    factors: tuple[Floats, ...]
    """A matrix for each mode, with a column for each outer product."""

    @abstractmethod
    def _slice_values(self, mode: int, vector: Floats) -> Floats:
        """Return, for each stored entry, the element of `vector` for its slice of `mode`."""

    @abstractmethod
    def _stored_cell_sums(self, cells: Sequence[Integers]) -> Floats: ...

    @abstractmethod
    def _stored_array(self) -> Array: ...

    @property
    def terms(self) -> list[tuple[Floats, ...]]:
        return list(zip(*(factor.T for factor in self.factors), strict=True))

    def _at_entries(self, mode: int, vector: Floats) -> Any:
        return vector[0] if (vector == vector[0]).all() else self._slice_values(mode, vector)

    def _arrays_at_entries(self, arrays: Sequence[Floats]) -> list[Any]:
        return [self._at_entries(int(np.argmax(a.shape)), a.ravel()) for a in arrays]

    def _terms_at_entries(self) -> Any:
        total = 0
        for term in self.terms:
            total += reduce(operator.mul, itertools.starmap(self._at_entries, enumerate(term)))
        return total

    def _with_terms(self, vectors: Sequence[Floats]) -> Self:
        return replace(
            self, factors=tuple(map(np.column_stack, zip(self.factors, vectors, strict=True)))
        )

    def plus(self, *factors: Floats) -> Self:
        term = [np.ones(n) for n in self.shape]
        for factor in factors:
            term[np.argmax(factor.shape)] *= factor.ravel()
        return self._with_terms(term)

    def scaled(self, mode: int, factors: Floats) -> Self:
        scaled = [
            each * factors[:, None] if j == mode else each for j, each in enumerate(self.factors)
        ]
        stored = self.stored * self._at_entries(mode, factors)
        return replace(self, stored=stored, factors=tuple(scaled))

    def squared(self) -> Self:
        stored = self.stored + 2 * self._terms_at_entries()
        stored *= self.stored
        factors = tuple(khatri_rao([each.T, each.T]).T for each in self.factors)
        return replace(self, stored=stored, factors=factors)

    def entrywise(
        self, function: Callable[..., Floats], *arrays: Floats, makes_gaps: bool = False
    ) -> Self:
        low = self._terms_at_entries()
        entries = function(self.stored + low, *self._arrays_at_entries(arrays))
        is_gap_dropped = makes_gaps and self.is_thin
        return replace(self, stored=(np.nan_to_num(entries) if is_gap_dropped else entries) - low)

    def in_pieces(self, function: Callable[..., Any], *arrays: Floats) -> Floats:
        entries = self.stored + self._terms_at_entries() if self.terms else self.stored
        return np.array([function(entries, *self._arrays_at_entries(arrays))])

    def cell_sums(self, cells: Sequence[Integers]) -> Floats:
        first, *others = map(operator.matmul, map(membership, cells), self.factors)
        sums = self._stored_cell_sums(cells)
        sums += (first @ khatri_rao(others).T).reshape(sums.shape)
        return sums

    def whole(self) -> Array:
        if not self.factors[0].any():
            return self._stored_array()
        require_memory(
            32 * self.size,
            "Normalising in this way fills the sparse X, and",
            "Pass the method as ConvexCoClustering's `normalize`, which keeps X sparse.",
        )
        return self.part([np.arange(n) for n in self.shape])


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
class SparseMatrix(SparseTensor, UnfoldableTensor):
    """Its entries lie at the `indices` and `indptr` of a CSR array. A missing one is a NaN."""

    indices: Integers
    indptr: Integers

    @classmethod
    def of(cls, matrix: sp.csr_array, longest: int) -> Self:
        factors = tuple(np.empty((n, 0)) for n in matrix.shape)
        return cls(matrix.shape, longest, matrix.data, factors, matrix.indices, matrix.indptr)

    @cached_property
    def _matrix(self) -> sp.csr_array:
        return sp.csr_array((self.stored, self.indices, self.indptr), shape=self.shape)

    def _slice_values(self, mode: int, vector: Floats) -> Floats:
        return vector[self.indices] if mode else np.repeat(vector, np.diff(self.indptr))

    def _stored_cell_sums(self, cells: Sequence[Integers]) -> Floats:
        rows, columns = map(membership, cells)
        return (rows @ self._zero_filled()._matrix @ columns.T).toarray()  # type: ignore[no-any-return]

    def _stored_array(self) -> Array:
        return self._matrix.copy()

    @cached_property
    def _gaps(self) -> tuple[Integers, Integers, Integers]:
        """The missing entries' places among the stored, their rows and their columns."""
        places = np.flatnonzero(np.isnan(self.stored))
        return places, np.searchsorted(self.indptr, places, side="right") - 1, self.indices[places]

    def filled(self, mode: int, left: Floats, right: Floats) -> Self:
        places, rows, columns = self._gaps
        if not len(places):
            return self
        entries = self.stored.copy()
        entries[places] = 0
        for a, b in self.minus(mode, left, right).terms:
            entries[places] -= a[rows] * b[columns]
        return replace(self, stored=entries)

    def _zero_filled(self) -> Self:
        return self.filled(0, *(each[:, :0] for each in self.factors))

    def minus(self, mode: int, left: Floats, right: Floats) -> Self:
        return self._with_terms(_swapped_if(mode, -left, right))

    def residual(self, mode: int, left: Floats, right: Floats) -> Self:
        return (self.minus(mode, left, right) if left.any() else self)._zero_filled()

    def observed(self) -> Self:
        places, *where = self._gaps
        holes = sp.csr_array((np.full(len(places), -1.0), tuple(where)), shape=self.shape)
        return self.of(holes, self.longest).shifted(1.0)

    def _squares(self, mode: int) -> Floats:
        """Return each slice's sum of squares. No entry may be missing."""
        this_factor, other_factor = _swapped_if(mode, *self.factors)
        squares = replace(self, stored=self.stored**2)._matrix.sum(axis=1 - mode)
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

    def deviations(self, mode: int, weights: Floats) -> Floats:
        ones = np.ones((self.shape[mode], 1))
        return self.residual(mode, ones, self.mean_slice(mode, weights))._squares(mode)

    def drawn_in(self, mode: int, weights: Floats, factors: Floats) -> Self:
        return self.scaled(mode, factors).minus(mode, factors - 1, self.mean_slice(mode, weights))

    def part(self, indices: Sequence[Integers]) -> Floats:
        (rows, columns), (left, right) = indices, self.factors
        return self._matrix[rows][:, columns].toarray() + left[rows] @ right[columns].T

    def _stored_times(self, mode: int, columns: Floats) -> Floats:
        width = columns.shape[1]
        if width <= 1:
            return (self._matrix.T if mode else self._matrix) @ columns
        given = np.zeros((len(columns), -(-width // LANES) * LANES))
        given[:, :width] = columns
        result = np.zeros((self.shape[mode], given.shape[1]))
        by_row, by_column = _swapped_if(mode, result.ravel(), given.ravel())
        ends = np.searchsorted(self.indptr, np.arange(_RUN, len(self.stored), _RUN)).tolist()
        for first, end in itertools.pairwise([0, *ends, self.shape[0]]):
            matrix = self.indptr[first : end + 1], self.indices, self.stored
            _multiply(matrix, by_row[first * given.shape[1] :], by_column, given.shape[1], mode)
        return result[:, :width]

    def times(self, mode: int, columns: Floats) -> Floats:
        this_factor, other_factor = _swapped_if(mode, *self.factors)
        return self._stored_times(mode, columns) + this_factor @ (other_factor.T @ columns)

    def combined(self, mode: int, factors: Floats) -> Floats:
        return self.times(1 - mode, factors)

    def gram(self, mode: int) -> Floats:
        mode = 1 - self.longest
        this_factor, other_factor = _swapped_if(mode, *self.factors)
        stored = self._matrix.T if mode else self._matrix
        half = this_factor @ (other_factor.T @ other_factor) / 2
        mixed = (self._stored_times(mode, other_factor) + half) @ this_factor.T
        return (stored @ stored.T).toarray() + mixed + mixed.T

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        basis = bases[1 - mode]
        assert basis is not None
        return self.times(mode, basis)
