"""A sparse tensor plus a few outer products. Normalising keeps a thin tensor in this form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from ..arrays import Array, Floats, Integers, other_modes
from ..compiled import kernel
from ..entries import Entries
from .base import WholeTensor, membership

# Kernels run over this many entries at a time, so that Ctrl-C stops them soon.
RUN = 2**20

Term = tuple[Floats, ...]
"""An outer product: a vector for each mode."""


@kernel
def _project(
    places: Integers, entries: Floats, bases: Floats, widths: Integers, row: Floats, out: Floats
) -> None:
    """Add each entry times the Kronecker product of its rows of the bases to its row of `out`.

    The first row of `places` has each entry's row of `out`. The further rows have its row of
    `bases` for each other mode, whose bases are stacked and have `widths` columns. `row` is scratch
    space.
    """
    for entry in range(len(entries)):
        row[0] = entries[entry]
        size = 1
        for other in range(len(widths) - 1):
            basis_row = bases[places[other + 1, entry]]
            width = widths[other]
            for a in range(size - 1, -1, -1):
                value = row[a]
                for b in range(width):
                    row[np.uint64(a * width + b)] = value * basis_row[b]
            size *= width
        basis_row = bases[places[len(widths), entry]]
        width = widths[-1]
        target = out[places[0, entry]]
        for a in range(size):
            for b in range(width):
                target[np.uint64(a * width + b)] += row[a] * basis_row[b]


def reciprocals(values: Floats) -> Floats:
    """Return 1 / values, with zero where a value is not positive."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _outer(vectors: Sequence[Floats]) -> Floats:
    return reduce(np.multiply.outer, vectors)


@dataclass(frozen=True, eq=False)
class ThinTensor(WholeTensor):
    """A large, very sparse tensor: the `stored` entries at `coords`, plus the sum of `terms`.

    It has no gaps, because a missing entry is treated as one that is not stored.
    """

    shape: tuple[int, ...]
    longest: int
    coords: tuple[Integers, ...]
    stored: Floats
    terms: tuple[Term, ...] = ()
    _sizes: Term | None = None

    is_thin = True

    @classmethod
    def of(cls, entries: Entries, longest: int, scale: float, shift: float) -> "ThinTensor":
        """Return the tensor entries / scale + shift."""
        stored = np.nan_to_num(np.divide(entries.data, scale, dtype=np.float64), copy=False)
        return cls(entries.shape, longest, entries.coords, stored).shifted(shift)

    @property
    def has_gaps(self) -> bool:
        return False

    @cached_property
    def sizes(self) -> Term:
        """For each mode, the expected size of each slice, which its pattern is proportional to.

        Their outer product is the expected tensor that normalising subtracted, which is the largest
        of `terms`. If there is none whose vectors each have one sign, all sizes are 1.
        """
        if self._sizes:
            return self._sizes
        even = tuple(np.ones(n) for n in self.shape)
        term = max(self.terms, key=lambda each: math.prod(map(np.linalg.norm, each)), default=even)
        has_one_sign = all(vector.any() and vector.min() * vector.max() >= 0 for vector in term)
        return tuple(map(np.abs, term)) if has_one_sign else even

    @cached_property
    def profiles(self) -> list[Floats]:
        """The `sizes` at unit length. Sums with these weights are the raw counts' margins."""
        return [vector / np.linalg.norm(vector) for vector in self.sizes]

    def unit_length_factors(self, mode: int) -> Floats:
        """Return the factors that scale each slice of the expected tensor to unit length."""
        others = math.prod(np.linalg.norm(self.sizes[j]) for j in other_modes(mode, self.ndim))
        return reciprocals(self.sizes[mode] * others)

    @cached_property
    def variances(self) -> list[Floats]:
        """For each mode, each slice's mean square, weighted by the other modes' squared profiles.

        The weights keep single entries in small slices from dominating it.
        """
        squares = [profile**2 for profile in self.profiles]
        sums = self.squared().sums(1, squares)
        return [np.maximum(a, 0) * reciprocals(b) for a, b in zip(sums, squares, strict=True)]

    def _at_entries(self, mode: int, vector: Floats) -> Any:
        """Return a mode's vector at each stored entry, or one number if the vector is constant."""
        return vector[0] if (vector == vector[0]).all() else vector.take(self.coords[mode])

    def _term_at_entries(self, term: Term) -> Any:
        return math.prod(self._at_entries(mode, vector) for mode, vector in enumerate(term))

    def _terms_at_entries(self) -> Any:
        return sum(map(self._term_at_entries, self.terms))

    def _slice_sums(self, stored: Floats, terms: Sequence[Term]) -> list[Floats]:
        """Return, for each mode, each slice's sum of some stored entries and outer products."""
        sums = [
            np.bincount(c, stored, n) * 1.0 for c, n in zip(self.coords, self.shape, strict=True)
        ]
        for term in terms:
            for mode, mode_sums in enumerate(sums):
                mode_sums += term[mode] * math.prod(
                    term[j].sum() for j in other_modes(mode, self.ndim)
                )
        return sums

    def _sums(self, power: int, factors: Sequence[Floats] | None) -> list[Floats]:
        tensor = [self.observed, lambda: self, self.squared][power]()
        for mode, vector in enumerate(factors or ()):
            tensor = tensor.scaled(mode, vector)
        sums = tensor._slice_sums(tensor.stored, tensor.terms)
        return [np.maximum(vector, 0) for vector in sums] if power == 2 else sums

    def squared(self) -> Self:
        terms = tuple(tuple(map(np.multiply, a, b)) for a in self.terms for b in self.terms)
        stored = self.stored * (self.stored + 2 * self._terms_at_entries())
        return replace(self, stored=stored, terms=terms)

    def deviations(self, mode: int, weights: Floats) -> Floats:
        """Return each slice's sum of squares about zero, estimated from `variances`.

        The mean slice is negligible beside a slice with so few entries.
        """
        return self.variances[mode] * (self.size / self.shape[mode])

    def with_fixed_sizes(self) -> Self:
        """Return the tensor with `sizes` that stay as they are, whatever terms are added."""
        return replace(self, _sizes=self.sizes)

    def drawn_in(self, mode: int, weights: Floats, factors: Floats) -> Self:
        """Return the tensor with its slices scaled about zero, and with its `sizes` unchanged."""
        return self.with_fixed_sizes().scaled(mode, factors)

    def scaled(self, mode: int, factors: Floats) -> Self:
        terms = tuple((*t[:mode], t[mode] * factors, *t[mode + 1 :]) for t in self.terms)
        return replace(self, stored=self.stored * self._at_entries(mode, factors), terms=terms)

    def shifted(self, amount: float) -> Self:
        return self.plus(np.full([1] * self.ndim, amount)) if amount else self

    def plus(self, *factors: Floats) -> Self:
        term = [np.ones(n) for n in self.shape]
        for factor in factors:
            term[np.argmax(factor.shape)] *= factor.ravel()
        return replace(self, terms=(*self.terms, tuple(term)))

    def _arrays_at_entries(self, arrays: Sequence[Floats]) -> list[Any]:
        return [self._at_entries(int(np.argmax(a.shape)), a.ravel()) for a in arrays]

    def entrywise(
        self, function: Callable[..., Floats], *arrays: Floats, makes_gaps: bool = False
    ) -> Self:
        low = self._terms_at_entries()
        entries = function(self.stored + low, *self._arrays_at_entries(arrays))
        return replace(self, stored=(np.nan_to_num(entries) if makes_gaps else entries) - low)

    @cached_property
    def _entries(self) -> Floats:
        return self.stored + self._terms_at_entries() if self.terms else self.stored

    def in_pieces(self, function: Callable[..., Any], *arrays: Floats) -> Floats:
        return np.array([function(self._entries, *self._arrays_at_entries(arrays))])

    def cell_sums(self, cells: Sequence[Integers]) -> Floats:
        shape = [int(mode_cells.max()) + 1 for mode_cells in cells]
        kept = np.arange(len(self.stored))
        for mode_cells, at in zip(cells, self.coords, strict=True):
            kept = kept[(mode_cells >= 0).take(at[kept])] if mode_cells.min() < 0 else kept
        places = np.ravel_multi_index(
            [c[at[kept]] for c, at in zip(cells, self.coords, strict=True)], shape
        )
        sums = np.bincount(places, self.stored[kept], math.prod(shape)).reshape(shape) * 1.0
        for term in self.terms:
            sums += _outer([membership(c) @ vector for c, vector in zip(cells, term, strict=True)])
        return sums

    def part(self, indices: Sequence[Integers]) -> Floats:
        cells = [np.full(n, -1) for n in self.shape]
        for mode_cells, chosen in zip(cells, indices, strict=True):
            mode_cells[chosen] = np.arange(len(chosen))
        return self.cell_sums(cells)

    def sample_rows(self, mode: int, indices: Sequence[Integers]) -> Floats:
        """Return rows with no columns, because a sample would hold hardly any stored entry."""
        return np.empty((len(indices[mode]), 0))

    def whole(self) -> Array:
        if not self.terms:
            return Entries.of(self.coords, self.stored, self.shape)
        self._require_room_to_fill()
        return self.part([np.arange(n) for n in self.shape])

    def observed(self) -> Self:
        coords = tuple(indices[:0] for indices in self.coords)
        return replace(self, coords=coords, stored=self.stored[:0], terms=()).shifted(1.0)

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        others = {j: basis for j, basis in enumerate(bases) if j != mode and basis is not None}
        widths = np.array([basis.shape[1] for basis in others.values()])
        padded = [
            np.pad(basis, [(0, 0), (0, widths.max() - basis.shape[1])]) for basis in others.values()
        ]
        stacked = np.vstack(padded)
        starts = np.cumsum([0, 0, *map(len, padded[:-1])])
        out = np.zeros((self.shape[mode], widths.prod()))
        for first in range(0, len(self.stored), RUN):
            some = slice(first, first + RUN)
            places = np.array([self.coords[j][some] for j in (mode, *others)]) + starts[:, None]
            _project(
                places,
                self.stored[some],
                np.ascontiguousarray(stacked),
                widths,
                np.empty(widths.prod()),
                out,
            )
        for term in self.terms:
            out += np.outer(term[mode], _outer([term[j] @ basis for j, basis in others.items()]))
        return out
