"""A sparse tensor plus a few outer products, which is all that normalising makes of it."""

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

    `places` has the entries' rows of `out`, and then their rows of `bases` for each other mode.
    """
    for entry in range(len(entries)):
        row[0], size = entries[entry], 1
        for other in range(len(widths) - 1):
            own, width = bases[places[other + 1, entry]], widths[other]
            for a in range(size - 1, -1, -1):
                value = row[a]
                for b in range(width):
                    row[np.uint64(a * width + b)] = value * own[b]
            size *= width
        own, width, target = bases[places[len(widths), entry]], widths[-1], out[places[0, entry]]
        for a in range(size):
            for b in range(width):
                target[np.uint64(a * width + b)] += row[a] * own[b]


def reciprocals(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _outer(vectors: Sequence[Floats]) -> Floats:
    return reduce(np.multiply.outer, vectors)


@dataclass(frozen=True, eq=False)
class ThinTensor(WholeTensor):
    """It has no gaps: a missing entry counts as an absent one."""

    shape: tuple[int, ...]
    longest: int
    coords: tuple[Integers, ...]
    stored: Floats
    terms: tuple[Term, ...] = ()
    _sizes: Term | None = None

    is_thin = True

    @classmethod
    def of(cls, entries: Entries, longest: int, scale: float, shift: float) -> "ThinTensor":
        """Stand for entries / scale + shift."""
        stored = np.nan_to_num(np.divide(entries.data, scale, dtype=np.float64), copy=False)
        return cls(entries.shape, longest, entries.coords, stored).shifted(shift)

    @property
    def has_gaps(self) -> bool:
        return False

    @cached_property
    def sizes(self) -> Term:
        """The expected tensor that normalising took out. Each slice's pattern scales with it."""
        if self._sizes:
            return self._sizes
        even = tuple(np.ones(n) for n in self.shape)
        term = max(self.terms, key=lambda each: math.prod(map(np.linalg.norm, each)), default=even)
        has_one_sign = all(own.any() and own.min() * own.max() >= 0 for own in term)
        return tuple(map(np.abs, term)) if has_one_sign else even

    @cached_property
    def profiles(self) -> list[Floats]:
        """The sizes as unit vectors. Sums with these weights are the margins of plain counts."""
        return [own / np.linalg.norm(own) for own in self.sizes]

    def evening(self, mode: int) -> Floats:
        """Return the factors that give every slice an expected length of one."""
        others = math.prod(np.linalg.norm(self.sizes[j]) for j in other_modes(mode, self.ndim))
        return reciprocals(self.sizes[mode] * others)

    @cached_property
    def variances(self) -> list[Floats]:
        """Each slice's mean square, in which the lone entries of small slices count little."""
        squares = [own**2 for own in self.profiles]
        sums = self.squared().sums(1, squares)
        return [np.maximum(a, 0) * reciprocals(b) for a, b in zip(sums, squares, strict=True)]

    def _at_entries(self, mode: int, vector: Floats) -> Any:
        return vector[0] if (vector == vector[0]).all() else vector.take(self.coords[mode])

    def _term_at_entries(self, term: Term) -> Any:
        return math.prod(self._at_entries(mode, vector) for mode, vector in enumerate(term))

    def _terms_at_entries(self) -> Any:
        return sum(map(self._term_at_entries, self.terms))

    def _totals(self, stored: Floats, terms: Sequence[Term]) -> list[Floats]:
        sums = [
            np.bincount(c, stored, n) * 1.0 for c, n in zip(self.coords, self.shape, strict=True)
        ]
        for term in terms:
            for mode, own in enumerate(sums):
                own += term[mode] * math.prod(term[j].sum() for j in other_modes(mode, self.ndim))
        return sums

    def _sums(self, power: int, factors: Sequence[Floats] | None) -> list[Floats]:
        tensor = [self.observed, lambda: self, self.squared][power]()
        for mode, own in enumerate(factors or ()):
            tensor = tensor.scaled(mode, own)
        sums = tensor._totals(tensor.stored, tensor.terms)
        return [np.maximum(own, 0) for own in sums] if power == 2 else sums

    def squared(self) -> Self:
        terms = tuple(tuple(map(np.multiply, a, b)) for a in self.terms for b in self.terms)
        stored = self.stored * (self.stored + 2 * self._terms_at_entries())
        return replace(self, stored=stored, terms=terms)

    def deviations(self, mode: int, weights: Floats) -> Floats:
        """Beside a slice of so few entries, the mean slice is nothing."""
        return self.variances[mode] * (self.size / self.shape[mode])

    def drawn_in(self, mode: int, weights: Floats, factors: Floats) -> Self:
        return replace(self.scaled(mode, factors), _sizes=self.sizes)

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

    def _arguments(self, arrays: Sequence[Floats]) -> list[Any]:
        return [self._at_entries(int(np.argmax(a.shape)), a.ravel()) for a in arrays]

    def entrywise(
        self, function: Callable[..., Floats], *arrays: Floats, makes_gaps: bool = False
    ) -> Self:
        low = self._terms_at_entries()
        entries = function(self.stored + low, *self._arguments(arrays))
        return replace(self, stored=(np.nan_to_num(entries) if makes_gaps else entries) - low)

    @cached_property
    def _entries(self) -> Floats:
        return self.stored + self._terms_at_entries() if self.terms else self.stored

    def in_pieces(self, function: Callable[..., Any], *arrays: Floats) -> Floats:
        return np.array([function(self._entries, *self._arguments(arrays))])

    def cell_sums(self, cells: Sequence[Integers]) -> Floats:
        shape, kept = [int(own.max()) + 1 for own in cells], np.arange(len(self.stored))
        for own, at in zip(cells, self.coords, strict=True):
            kept = kept[(own >= 0).take(at[kept])] if own.min() < 0 else kept
        places = np.ravel_multi_index(
            [c[at[kept]] for c, at in zip(cells, self.coords, strict=True)], shape
        )
        sums = np.bincount(places, self.stored[kept], math.prod(shape)).reshape(shape) * 1.0
        for term in self.terms:
            sums += _outer([membership(c) @ own for c, own in zip(cells, term, strict=True)])
        return sums

    def part(self, indices: Sequence[Integers]) -> Floats:
        cells = [np.full(n, -1) for n in self.shape]
        for own, chosen in zip(cells, indices, strict=True):
            own[chosen] = np.arange(len(chosen))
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
        coords = tuple(own[:0] for own in self.coords)
        return replace(self, coords=coords, stored=self.stored[:0], terms=()).shifted(1.0)

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        others = {j: own for j, own in enumerate(bases) if j != mode and own is not None}
        widths = np.array([own.shape[1] for own in others.values()])
        padded = [
            np.pad(own, [(0, 0), (0, widths.max() - own.shape[1])]) for own in others.values()
        ]
        stacked, starts = np.vstack(padded), np.cumsum([0, 0, *map(len, padded[:-1])])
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
            out += np.outer(term[mode], _outer([term[j] @ own for j, own in others.items()]))
        return out
