"""The further interface of a tensor whose slices are small enough to hold as dense vectors."""

from abc import abstractmethod
from typing import Self

import numpy as np

from ..arrays import Floats, Integers, unfold
from .base import WholeTensor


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
        """Return T Tᵀ factors."""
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


def unfoldable(tensor: WholeTensor) -> UnfoldableTensor:
    """Return the same tensor, typed as unfoldable. The caller must know that it is not thin."""
    assert isinstance(tensor, UnfoldableTensor)
    return tensor
