"""The tensor Sylvester equation of ADMM's update of U:  U + ρ Σ_j U ×_j L_j = B.

With each Laplacian L_j = D_jᵀD_j = Q_j diag(s_j) Q_jᵀ, the equation is diagonal in the basis of
the Q_j. So a solve is a change of basis, a division by 1 + ρ (s_1 + s_2 + …), and the change back.
One eigendecomposition serves every ρ.
"""

import functools
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import opt_einsum

from ..._core.arrays import Array, along, beside, computing_on, library, namespace, precision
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
    """Return the context in which neither JAX's TF32 nor PyTorch's `autocast` drops digits."""
    if library(array) == "jax":
        return sys.modules["jax"].default_matmul_precision("highest")
    return computing_on(array)


def _has_coarse_products(array: Array) -> bool:
    """Say whether PyTorch is set to multiply these float32 matrices in TF32 or bfloat16.

    That setting holds for all threads and for the backward pass, so it is not ours to change.
    """
    if library(array) != "torch" or precision(array) == np.float64 or array.is_mps:
        return False
    torch = sys.modules["torch"]
    if not hasattr(torch.backends, "fp32_precision"):  # before PyTorch 2.9
        return bool(torch.get_float32_matmul_precision() != "highest")
    backend = torch.backends.cuda if array.is_cuda else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


class SylvesterSolver:
    """Solves the equation for tensors with the shape, precision and device of `like`.

    `spectra` has the eigendecomposition of L_j for each mode j in the sum.
    """

    def __init__(self, spectra: Mapping[int, Spectrum], like: Array) -> None:
        self._modes = tuple(spectra)
        dtype = namespace(like).float64 if _has_coarse_products(like) else like.dtype
        self._bases = [beside(like, vectors, dtype) for _, vectors in spectra.values()]
        self._eigenvalues = sum(
            along(beside(like, values, like.dtype), mode, like.ndim)
            for mode, (values, _) in spectra.items()
        )

    def solve(self, B: Array, rho: float) -> Array:
        if not self._modes:
            return B + 0
        to_eigenbasis, from_eigenbasis = _changes_of_basis(tuple(B.shape), self._modes)
        xp, name = namespace(B), library(B)
        with _full_precision_products(B):
            wide = xp.astype(B, self._bases[0].dtype, copy=False)
            rotated = to_eigenbasis(wide, *self._bases, backend=name)
            rotated = rotated / (1 + rho * self._eigenvalues)
            U = from_eigenbasis(rotated, *self._bases, backend=name)
            return xp.astype(U, B.dtype, copy=False)
