"""The interfaces of dense, sparse and thin tensors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Floats, Integers, unfold


def membership(cells: Integers) -> sp.csr_array:
    """Return a sparse matrix with a row for each cell, and ones at the slices in that cell.

    `cells` has each slice's cell, or −1 for a slice that is in none.
    """
    kept = np.flatnonzero(cells >= 0)
    return sp.csr_array((np.ones(len(kept)), (cells[kept], kept)), (cells.max() + 1, len(cells)))


class WholeTensor(ABC):
    """An immutable tensor in double precision. Methods that change it return a new one.

    Arrays that are passed or returned are small beside the tensor. T is the unfolding of the mode
    in question, with one slice a row. A method allows missing entries only if its docstring
    mentions missing or observed entries.
    """

    shape: tuple[int, ...]
    longest: int
    """The longest mode, or one of them if several tie."""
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
        """Return, for each mode, each slice's sum of its observed entries to the power 0, 1 or 2.

        `factors` has a vector for each mode. Each term is then multiplied by the factors of all the
        slices that it lies in.
        """
        if factors is not None:
            return self._sums(power, factors)
        if power not in self._plain_sums:  # many steps ask for them
            self._plain_sums[power] = self._sums(power, None)
        return [each.copy() for each in self._plain_sums[power]]

    @abstractmethod
    def squared(self) -> Self:
        """Return the tensor with every entry squared."""

    @abstractmethod
    def deviations(self, mode: int, weights: Floats) -> Floats:
        """Return each slice's sum of squares about the weighted mean slice, where observed."""

    @abstractmethod
    def drawn_in(self, mode: int, weights: Floats, factors: Floats) -> Self:
        """Return the tensor with each slice's difference from the weighted mean slice scaled.

        `weights` define that mean, and `factors` are the scales. Missing entries stay missing.
        """

    @abstractmethod
    def scaled(self, mode: int, factors: Floats) -> Self:
        """Return the tensor with each slice of a mode multiplied by its factor."""

    def shifted(self, amount: float) -> Self:
        return self.plus(np.full([1] * self.ndim, amount)) if amount else self

    @abstractmethod
    def plus(self, *factors: Floats) -> Self:
        """Return the tensor plus the product of some arrays that broadcast to it.

        Missing entries stay missing.
        """

    @abstractmethod
    def entrywise(
        self, function: Callable[..., Floats], *arrays: Floats, makes_gaps: bool = False
    ) -> Self:
        """Return the tensor function(entries, *arrays), for arrays that broadcast to the tensor.

        The function must map zero to zero, because a sparse tensor applies it only to its stored
        entries. Pass `makes_gaps` if it may return NaN.
        """

    @abstractmethod
    def in_pieces(self, function: Callable[..., Any], *arrays: Floats) -> Floats:
        """Return the stacked results of function(entries, *arrays) on each piece of the tensor.

        The pieces together hold every entry, except that a sparse tensor leaves out those that it
        does not store.
        """

    def of_longest(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return function(T) for the longest mode. The function must treat each row separately."""
        n = self.shape[self.longest]
        indices = [np.arange(k) for k in self.shape]
        parts = []
        for some in np.array_split(np.arange(n), min(self.size // 2**20 + 1, n)):
            indices[self.longest] = some
            parts.append(function(unfold(self.part(indices), self.longest)))
        return np.concatenate(parts)

    @abstractmethod
    def cell_sums(self, cells: Sequence[Integers]) -> Floats:
        """Return the sum of the observed entries in each block.

        `cells` has, for each mode, each slice's cell, or −1 to leave the slice out.
        """

    @abstractmethod
    def whole(self) -> Array:
        """Return the tensor as an array: Dask's if it is on Dask, and sparse if it still is."""

    @abstractmethod
    def observed(self) -> Self:
        """Return one for each observed entry, and zero for each missing one."""

    @abstractmethod
    def part(self, indices: Sequence[Integers]) -> Floats:
        """Return the dense subtensor at increasing `indices` of each mode, with NaN if missing."""

    def sample_rows(self, mode: int, indices: Sequence[Integers]) -> Floats:
        """Return `part(indices)` with one slice of `mode` a row, for tests on single entries."""
        return unfold(self.part(indices), mode)

    @abstractmethod
    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        """Return T with every other mode reduced by its basis, if it has one."""

    def with_others_scaled(self, mode: int, factors: Sequence[Floats]) -> Self:
        """Return the tensor with the slices of every mode but `mode` multiplied by their factors.

        With `mode` −1, all modes are multiplied.
        """
        tensor = self
        for other, mode_factors in enumerate(factors):
            if other != mode and (mode_factors != 1).any():
                tensor = tensor.scaled(other, mode_factors)
        return tensor

    def centred(self) -> Self:
        """Return the tensor less its mean entry."""
        mean = float(self.sums()[0].sum()) / self.size
        return self if abs(mean) < 1e-15 else self.shifted(-mean)


class UnfoldableTensor(WholeTensor):
    """A dense tensor or a sparse matrix, which can multiply by its unfolding T.

    Its methods take or return arrays with a row for each column of T. For a thin tensor those would
    be too large.
    """

    @abstractmethod
    def residual(self, mode: int, left: Floats, right: Floats) -> Self:
        """Return T − left rightᵀ, with zero for each missing entry."""

    @abstractmethod
    def minus(self, mode: int, left: Floats, right: Floats) -> Self:
        """Return T − left rightᵀ. Missing entries stay so."""

    @abstractmethod
    def filled(self, mode: int, left: Floats, right: Floats) -> Self:
        """Return the tensor with its missing entries taken from left rightᵀ."""

    @abstractmethod
    def combined(self, mode: int, factors: Floats) -> Floats:
        """Return Tᵀ factors, whose columns are linear combinations of the slices."""

    @abstractmethod
    def times(self, mode: int, columns: Floats) -> Floats:
        """Return the matrix product of T and `columns`."""

    @abstractmethod
    def gram(self, mode: int) -> Floats:
        """Return T Tᵀ, or Tᵀ T for the longest mode."""

    def gram_times(self, mode: int, factors: Floats) -> Floats:
        return self.times(mode, self.combined(mode, factors))

    def gram_among(self, mode: int, chosen: Integers) -> Floats:
        """Return the Gram matrix of the `chosen` slices, after subtracting the mean slice."""
        n = self.shape[mode]
        if mode == self.longest:
            indices = [
                np.sort(chosen) if j == mode else np.arange(k) for j, k in enumerate(self.shape)
            ]
            rows = unfold(self.part(indices), mode)[np.argsort(np.argsort(chosen))]
            rows -= self.combined(mode, np.full((n, 1), 1 / n)).T
            return rows @ rows.T
        factors = (np.arange(n)[:, None] == chosen) - 1 / n
        return factors.T @ self.gram_times(mode, factors)

    def mean_slice(self, mode: int, weights: Floats) -> Floats:
        """Return the weighted mean of the observed entries in each column of T, as a column."""
        n = len(weights)
        zero_filled = self.residual(mode, np.zeros((n, 1)), np.zeros((self.size // n, 1)))
        sums, totals = (T.combined(mode, weights[:, None]) for T in (zero_filled, self.observed()))
        return np.where(totals > 1e-9, sums / np.maximum(totals, 1e-9), 0.0)

    def squares_from(self, mode: int, means: Floats, middle: Floats) -> Floats:
        """Return each slice's squared distance from each column of `means`, where it is observed.

        Both are first measured from the column `middle`, near them all, so that no digits cancel.
        """
        centred = self.residual(mode, np.ones((self.shape[mode], 1)), middle)
        offsets = means - middle
        squares = self.observed().times(mode, offsets**2) - 2 * centred.times(mode, offsets)
        return squares + centred.sums(2)[mode][:, None]

    def centred_along(self, mode: int) -> Self:
        """Return the tensor less its mean slice, with zero for each missing entry."""
        ones = np.ones((self.shape[mode], 1))
        return self.residual(mode, ones, self.mean_slice(mode, ones[:, 0]))


def unfoldable(tensor: WholeTensor) -> UnfoldableTensor:
    """Return the same tensor, typed as unfoldable. The caller must know that it is not thin."""
    assert isinstance(tensor, UnfoldableTensor)
    return tensor
