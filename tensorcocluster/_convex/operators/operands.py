"""The arguments of the public operators: tensors, modes, difference matrices and radii."""

import math
import numbers
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import Array, beside, library, namespace, to_host
from ..._core.autodiff import has_gradient, is_traced
from ..._input.graph_matrix import unwrap_matrix
from ..._input.numbers import floats, is_extension_number
from ..._input.options import read_number
from ..._input.sparse import is_any_sparse
from .slices import Edges


def _is_live(array: Any) -> bool:
    """Say whether a copy in another library would cut an array off from its transformation."""
    return has_gradient(array) or is_traced(array)


def _replicated(array: Array) -> Array:
    """Return a JAX array whose type names no mesh axis, since JAX cannot index along such axes."""
    jax = sys.modules["jax"]
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    mesh = sharding.mesh if is_traced(array) else array.sharding.mesh
    return jax.sharding.reshard(array, jax.NamedSharding(mesh, jax.P()))


def read_tensor(
    name: str, tensor: Any, radii: Iterable[Any] = (), may_have_gaps: bool = False
) -> Array:
    """Return a float32 or float64 array of the caller's library, with its gradients if any.

    A NumPy array moves to the library of any `radii` that carry gradients or are traced.
    """
    if is_any_sparse(tensor):
        raise TypeError(f"{name} is sparse. Pass a dense NumPy, PyTorch, JAX or CuPy array.")
    if library(tensor) == "dask":
        raise TypeError(f"{name} is a Dask array. Pass {name}.compute(), if that fits in memory.")
    if library(tensor) == "numpy":
        if np.ma.is_masked(tensor):
            if not may_have_gaps:
                raise ValueError(f"{name} has masked entries. Fill every one of them.")
            tensor = np.where(tensor.mask, np.nan, tensor.data)
        try:
            tensor = np.asarray(tensor)
        except ValueError as error:
            raise ValueError(f"{name} is ragged. Pass one rectangular array.") from error
        tensor = floats(tensor) if is_extension_number(tensor.dtype) else tensor
    xp = namespace(tensor)
    if not xp.isdtype(tensor.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"{name} must hold real numbers, not {tensor.dtype}.")
    if tensor.dtype not in (xp.float32, xp.float64):
        tensor = xp.astype(tensor, xp.asarray(0.0).dtype)  # the library's default precision
    if library(tensor) == "numpy":
        return next((beside(each, tensor) for each in radii if _is_live(each)), tensor)
    return _replicated(tensor) if library(tensor) == "jax" else tensor


def read_mode(mode: Any, name: str, tensor: Array) -> int:
    if not isinstance(mode, numbers.Integral) or isinstance(mode, bool):
        raise TypeError(
            f"mode must be an integer, not {mode!r}. The operators work on bare arrays, whose "
            "modes have no names."
        )
    if not -tensor.ndim <= int(mode) < tensor.ndim:
        raise ValueError(
            f"mode={mode} does not exist: {name} has the shape {tuple(tensor.shape)}. Modes are "
            "numbered from 0."
        )
    return int(mode) % tensor.ndim


def read_difference_matrix(name: str, D: Any) -> sp.csr_array:
    """Return a copy of D that stores exactly a +1 and a −1 for each row."""
    remedy = "Pass the first of the two results of difference_matrix(weights)."
    if D is None or (isinstance(D, tuple) and any(map(sp.issparse, D))):
        raise TypeError(f"{name} must be a matrix, not {'a tuple' if D else None}. {remedy}")
    if is_traced(D):
        raise TypeError(f"{name} is traced, but the graph must be fixed. Close over it instead.")
    D = to_host(D) if library(D) == "jax" else D  # under `jit`, converting it would trace it
    matrix = D if sp.issparse(D) else unwrap_matrix(D, name)[0]
    if matrix.ndim != 2 or matrix.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a real matrix, but holds {matrix.dtype} in the shape {matrix.shape}. "
            f"{remedy}"
        )
    matrix = sp.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    has_pairs, firsts = (np.diff(matrix.indptr) == 2).all(), matrix.data[::2]
    if not (has_pairs and ((np.abs(firsts) == 1) & (matrix.data[1::2] == -firsts)).all()):
        raise ValueError(
            f"{name} is not a difference matrix: each row must have one +1, one −1, and zeros. "
            f"{remedy}"
        )
    return matrix


def read_by_mode(name: str, item: str, symbol: str, items: Any) -> list[Any]:
    """Return the list with an item for each mode. `item` and `symbol` describe one, for errors."""
    if hasattr(items, "ndim") or isinstance(items, Mapping) or not isinstance(items, Iterable):
        raise TypeError(
            f"{name} must be a list with {item} or None for each mode, not a "
            f"{type(items).__name__}. For the rows of a matrix alone, pass [{symbol}, None]."
        )
    return list(items)


def read_difference_matrices(Ds: Any) -> list[sp.csr_array | None]:
    is_array_of_them = getattr(Ds, "ndim", 2) != 2
    given = list(Ds) if is_array_of_them else read_by_mode("Ds", "a difference matrix", "D", Ds)
    return [D if D is None else read_difference_matrix(f"Ds[{j}]", D) for j, D in enumerate(given)]


def edges_of(D: sp.csr_array, like: Array) -> Edges:
    """Return the ends of the edges of a checked D, on the device of `like`."""
    columns = D.indices.astype(np.int64)
    return Edges(beside(like, columns[D.data > 0]), beside(like, columns[D.data < 0]))


def check_length(name: str, tensor: Array, mode: int, length: int, counted: str) -> None:
    """`counted` names what the mode must have a slice for, such as "columns of D"."""
    if tensor.shape[mode] != length:
        raise ValueError(
            f"{name} has {tensor.shape[mode]} slices along mode {mode}, but needs one for each of "
            f"the {length} {counted}. Check the mode, and that the matrix is that mode's."
        )


def check_radii(name: str, radii: Array) -> None:
    if not (to_host(radii) >= 0).all():
        raise ValueError(f"{name} has negative or NaN entries. Use numbers from 0 to infinity.")


def read_radii(name: str, radii: Any, tensor: Array) -> Array:
    """Return finite, non-negative numbers in the library, device and precision of the tensor.

    Traced ones cannot be checked, so there a negative one becomes NaN.
    """
    radii, xp = read_tensor(name, radii), namespace(tensor)
    if not is_traced(radii):
        check_radii(name, radii)
    # An infinite radius becomes the largest finite one, so that multiplying it by 0 gives 0.
    largest = float(xp.finfo(tensor.dtype).max)
    if library(radii) == library(tensor) != "numpy":
        radii = xp.astype(radii, tensor.dtype)
        radii = radii.to(tensor.device) if library(tensor) == "torch" else radii
        return xp.where(radii >= 0, radii.clip(max=largest), xp.nan)
    if _is_live(radii):
        raise TypeError(
            f"{name} belongs to {library(radii)}, and the tensor to {library(tensor)}, so no "
            "gradient could pass between them. Use one library for both."
        )
    capped = np.minimum(to_host(radii), largest, dtype=np.float64)
    return beside(tensor, capped, tensor.dtype)


def read_slice_radii(name: str, radii: Any, tensor: Array, mode: int) -> Array:
    """Return `read_radii`, with one number for each slice of the mode."""
    radii, n = read_radii(name, radii, tensor), tensor.shape[mode]
    if tuple(radii.shape) not in ((), (n,)):
        raise ValueError(
            f"{name} has the shape {tuple(radii.shape)}, but mode {mode} has {n} slices. Pass one "
            "number for each slice, or one for all."
        )
    return namespace(tensor).broadcast_to(radii, (n,))


def read_rho(rho: Any, tensor: Array) -> Any:
    """Return ρ as a number, or as an array if it carries a gradient or is traced."""
    if _is_live(rho) and rho.ndim == 0:
        return read_radii("rho", rho, tensor)
    if (rho := read_number("rho", rho, 0)) == math.inf:
        raise ValueError("rho is infinite. Use a finite number, such as 1.")
    return rho
