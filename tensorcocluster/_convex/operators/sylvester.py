"""The tensor Sylvester equation of ADMM's update of U:  U + ρ Σ_j U ×_j L_j = B.

With each Laplacian L_j = D_jᵀD_j = Q_j diag(s_j) Q_jᵀ, the equation is diagonal in the basis of
the Q_j. So a solve is a change of basis, a division by 1 + ρ (s_1 + s_2 + …), and the change back.
One eigendecomposition serves every ρ.
"""

import contextlib
import functools
import sys
from collections.abc import Mapping
from typing import Any

import opt_einsum

from ..._core.arrays import Array, along, beside, library
from ..._core.graph import Spectrum


def spectrum_bytes(n_slices: int) -> int:
    """Return the peak memory of one mode's eigendecomposition: four matrices of float64."""
    return 32 * n_slices**2


@functools.lru_cache(maxsize=32)
def _changes_of_basis(shape: tuple[int, ...], modes: tuple[int, ...]) -> tuple[Any, Any]:
    """Return the functions that multiply a tensor by every Q_jᵀ, and by every Q_j.

    They use opt_einsum, so that ADMM on the Numba engine does not wait for TensorLy's import.
    """
    order, letter = len(shape), opt_einsum.get_symbol
    original = "".join(letter(j) for j in range(order))
    rotated = "".join(letter(j + order if j in modes else j) for j in range(order))
    bases = ",".join(original[j] + rotated[j] for j in modes)
    shapes = [shape, *((shape[j], shape[j]) for j in modes)]
    return (
        opt_einsum.contract_expression(f"{original},{bases}->{rotated}", *shapes),
        opt_einsum.contract_expression(f"{rotated},{bases}->{original}", *shapes),
    )


def _full_precision_products(array: Array) -> Any:
    """On a GPU, JAX would otherwise multiply float32 matrices with only three decimal digits."""
    if library(array) != "jax":
        return contextlib.nullcontext()
    return sys.modules["jax"].default_matmul_precision("highest")


class SylvesterSolver:
    """Solves the equation for tensors with the shape, precision and device of `like`.

    `spectra` has the eigendecomposition of L_j for each mode j in the sum.
    """

    def __init__(self, spectra: Mapping[int, Spectrum], like: Array) -> None:
        self._modes = tuple(spectra)
        self._bases = [beside(like, vectors, like.dtype) for _, vectors in spectra.values()]
        self._eigenvalues = sum(
            along(beside(like, values, like.dtype), mode, like.ndim)
            for mode, (values, _) in spectra.items()
        )

    def solve(self, B: Array, rho: float) -> Array:
        if not self._modes:
            return B + 0
        to_eigenbasis, from_eigenbasis = _changes_of_basis(tuple(B.shape), self._modes)
        with _full_precision_products(B):
            rotated = to_eigenbasis(B, *self._bases, backend=library(B))
            rotated = rotated / (1 + rho * self._eigenvalues)
            return from_eigenbasis(rotated, *self._bases, backend=library(B))
