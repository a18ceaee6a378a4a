"""What a fit may ask of a whole tensor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Floats, Integers, unfold
from ..memory import require_memory


def membership(cells: Integers) -> sp.csr_array:
    """Return a row for each cell, with ones at its slices."""
    kept = np.flatnonzero(cells >= 0)
    return sp.csr_array((np.ones(len(kept)), (cells[kept], kept)), (cells.max() + 1, len(cells)))


class WholeTensor(ABC):
    """A tensor in double precision that never changes. Arguments and results are small arrays.

    T is the unfolding of the mode in question, with one slice a row. Only the methods that speak
    of missing entries allow them.
    """

    shape: tuple[int, ...]
    longest: int
    """A mode than which none is longer."""
    is_thin = False
    """Whether it is held as a list of entries. Every other is an `UnfoldableTensor`."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_gaps(self) -> bool:
        return bool(self.sums(0)[0].sum() < self.size - 0.5)

    @cached_property
    def _plain_sums(self) -> dict[int, list[Floats]]:
        return {}

    @abstractmethod
    def _sums(self, power: int, factors: Sequence[Floats] | None) -> list[Floats]: ...

    def sums(self, power: int = 1, factors: Sequence[Floats] | None = None) -> list[Floats]:
        """For each mode, sum each slice's observed entries to the power 0, 1 or 2.

        With `factors`, each term is multiplied by those of the slices that meet in it.
        """
        if factors is not None:
            return self._sums(power, factors)
        if power not in self._plain_sums:  # many steps ask for them
            self._plain_sums[power] = self._sums(power, None)
        return [each.copy() for each in self._plain_sums[power]]

    @abstractmethod
    def squared(self) -> Self:
        """Square every entry."""

    @abstractmethod
    def deviations(self, mode: int, weights: Floats) -> Floats:
        """Return each slice's sum of squares about the weighted mean slice, where observed."""

    @abstractmethod
    def drawn_in(self, mode: int, weights: Floats, factors: Floats) -> Self:
        """Multiply each slice's difference from that mean. Missing entries stay so."""

    @abstractmethod
    def scaled(self, mode: int, factors: Floats) -> Self:
        """Multiply each slice."""

    @abstractmethod
    def shifted(self, amount: float) -> Self:
        """Add a number to every entry."""

    @abstractmethod
    def plus(self, *factors: Floats) -> Self:
        """Add the product of some arrays that broadcast to the tensor. Missing entries stay so."""

    @abstractmethod
    def entrywise(
        self, function: Callable[..., Floats], *arrays: Floats, makes_gaps: bool = False
    ) -> Self:
        """Return function(entries, *arrays), for arrays that broadcast to the tensor.

        It must leave a zero as it is: a sparse tensor shows it only the entries that it stores.
        """

    @abstractmethod
    def in_pieces(self, function: Callable[..., Any], *arrays: Floats) -> Floats:
        """Stack function(entries, *arrays) for pieces that hold all but perhaps the zeros."""

    def of_longest(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return function(T) for the longest mode, given a function that treats rows apart."""
        n, indices, parts = self.shape[self.longest], [np.arange(k) for k in self.shape], []
        for some in np.array_split(np.arange(n), min(self.size // 2**20 + 1, n)):
            indices[self.longest] = some
            parts.append(function(unfold(self.part(indices), self.longest)))
        return np.concatenate(parts)

    @abstractmethod
    def cell_sums(self, cells: Sequence[Integers]) -> Floats:
        """Add up the observed entries by the cell of each slice, leaving out those with −1."""

    @abstractmethod
    def whole(self) -> Array:
        """Return all entries: as a Dask array if they are on Dask, and sparse if they still are."""

    def _require_room_to_fill(self) -> None:
        require_memory(
            32 * self.size,
            "Normalising in this way fills the sparse X, and",
            "Pass the method as ConvexCoClustering's `normalize`, which keeps X sparse.",
        )

    @abstractmethod
    def observed(self) -> Self:
        """Return one for each observed entry, and zero for each missing one."""

    @abstractmethod
    def part(self, indices: Sequence[Integers]) -> Floats:
        """Return the entries, missing or not, where some increasing slices of each mode meet."""

    def sample_rows(self, mode: int, indices: Sequence[Integers]) -> Floats:
        """Return `part(indices)` with one slice of `mode` a row, for tests on single entries."""
        return unfold(self.part(indices), mode)

    @abstractmethod
    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        """Return T with every other mode reduced by its basis, if it has one."""

    def seen_from(self, mode: int, factors: Sequence[Floats]) -> Self:
        """Multiply the slices of every other mode by their factors."""
        tensor = self
        for other, own in enumerate(factors):
            if other != mode and (own != 1).any():
                tensor = tensor.scaled(other, own)
        return tensor

    def centred(self) -> Self:
        mean = float(self.sums()[0].sum()) / self.size
        return self if abs(mean) < 1e-15 else self.shifted(-mean)
