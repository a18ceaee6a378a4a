"""A thin tensor: a large, very sparse one of order 3 or more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Floats, Integers, other_modes
from ..compiled import kernel
from ..entries import Entries
from .sparse import SparseTensor, khatri_rao

# Kernels run over this many entries at a time, so that Ctrl-C stops them soon.
RUN = 2**20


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


@dataclass(frozen=True, eq=False)
class ThinTensor(SparseTensor):
    """Its entries lie at `coords`. A missing entry is treated as one that is not stored."""

    coords: tuple[NDArray[np.int32], ...]
    _sizes: Sequence[Floats] = ()
    is_thin = True

    @classmethod
    def of(cls, entries: Entries, longest: int) -> Self:
        factors = tuple(np.empty((n, 0)) for n in entries.shape)
        return cls(entries.shape, longest, entries.data, factors, entries.coords)

    @property
    def has_gaps(self) -> bool:
        return False

    @cached_property
    def sizes(self) -> Sequence[Floats]:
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

    def _slice_values(self, mode: int, vector: Floats) -> Floats:
        return vector.take(self.coords[mode])

    def _sums(self, power: int, factors: Sequence[Floats] | None) -> list[Floats]:
        tensor = [self.observed, lambda: self, self.squared][power]()
        tensor = tensor.with_others_scaled(-1, factors or ())
        totals = np.array([each.sum(axis=0) for each in tensor.factors])
        sums = [
            np.bincount(tensor.coords[mode], tensor.stored, n)
            + tensor.factors[mode] @ np.delete(totals, mode, axis=0).prod(axis=0)
            for mode, n in enumerate(self.shape)
        ]
        return [np.maximum(vector, 0) for vector in sums] if power == 2 else sums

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

    def _stored_array(self) -> Array:
        return Entries.of(self.coords, self.stored, self.shape)

    def _stored_cell_sums(self, cells: Sequence[Integers]) -> Floats:
        shape = [int(mode_cells.max()) + 1 for mode_cells in cells]
        kept = np.arange(len(self.stored))
        for mode_cells, at in zip(cells, self.coords, strict=True):
            kept = kept[(mode_cells >= 0).take(at[kept])] if mode_cells.min() < 0 else kept
        places = np.ravel_multi_index(
            [c[at[kept]] for c, at in zip(cells, self.coords, strict=True)], shape
        )
        return np.bincount(places, self.stored[kept], math.prod(shape)).reshape(shape) * 1.0

    def part(self, indices: Sequence[Integers]) -> Floats:
        cells = [np.full(n, -1) for n in self.shape]
        for mode_cells, chosen in zip(cells, indices, strict=True):
            mode_cells[chosen] = np.arange(len(chosen))
        return self.cell_sums(cells)

    def sample_rows(self, mode: int, indices: Sequence[Integers]) -> Floats:
        """Return rows with no columns, because a sample would hold hardly any stored entry."""
        return np.empty((len(indices[mode]), 0))

    def observed(self) -> Self:
        none = Entries(tuple(each[:0] for each in self.coords), self.stored[:0], self.shape)
        return self.of(none, self.longest).shifted(1.0)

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
        reduced = [basis.T @ self.factors[j] for j, basis in others.items()]
        out += self.factors[mode] @ khatri_rao(reduced).T
        return out
