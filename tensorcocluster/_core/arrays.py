"""Functions that treat NumPy, PyTorch, JAX, CuPy and Dask arrays alike."""

import contextlib
import functools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .entries import Entries

Array = Any
"""An array of any of those libraries."""
Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Labels = tuple[Integers, ...]


def library(array: Array) -> str:
    """Return "numpy", "torch", "jax", "cupy" or "dask", without importing any library."""
    if not isinstance(array, np.ndarray):
        for name in ("torch", "jax", "dask", "cupy"):
            if getattr(array_api_compat, f"is_{name}_array")(array):
                return name
    return "numpy"


def is_sparse(array: Array) -> bool:
    return sp.issparse(array) or isinstance(array, Entries)


def is_on_host(array: Array) -> bool:
    """Return whether an array is in this process's main memory, and not on a GPU or on Dask."""
    if is_sparse(array):
        return True
    return library(array) != "dask" and "cpu" in str(array.device).lower()


def is_on_device(array: Array) -> bool:
    return library(array) != "dask" and not is_on_host(array)


def namespace(array: Array) -> Any:
    return np if library(array) == "numpy" else array_api_compat.array_namespace(array)


def computing_on(array: Array) -> contextlib.AbstractContextManager[Any]:
    """Return the context for computing with `array`.

    JAX needs one to allow float64. CuPy and Triton need one to choose the array's GPU.
    """
    name = library(array)
    if name == "jax":
        return sys.modules["jax"].enable_x64(True)  # type: ignore[no-any-return]
    if name == "torch":
        return _computing_in_torch(array)
    return array.device if name == "cupy" else contextlib.nullcontext()


@contextlib.contextmanager
def _computing_in_torch(array: Array) -> Iterator[None]:
    """A caller's `autocast` is switched off, since its products have two or three digits."""
    torch = sys.modules["torch"]
    with contextlib.ExitStack() as contexts:
        if array.is_cuda:
            contexts.enter_context(torch.cuda.device(array.device))
        with contextlib.suppress(RuntimeError):  # some kinds of device have no autocast
            contexts.enter_context(torch.autocast(array.device.type, enabled=False))
        yield


def precision(array: Array) -> np.dtype[Any]:
    """Return NumPy's float32 for a float32 array of any library, and otherwise float64."""
    return np.dtype(np.float32 if array.dtype == namespace(array).float32 else np.float64)


def shared_with(xp: Any, array: Array) -> Array:
    """Return a PyTorch, JAX or CuPy array as one of the library `xp`, on the same memory.

    DLPack makes that library's stream wait for the array. The array is copied only if it has
    strides that the library might not take.
    """
    if library(array) == "cupy":
        array = namespace(array).ascontiguousarray(array)
    elif library(array) == "torch" and array_api_compat.is_jax_namespace(xp):
        array = array.contiguous()
    with computing_on(array):
        return xp.from_dlpack(array)


def beside(array: Array, values: Any, dtype: Any = None) -> Array:
    """Return `values` in the library and on the device of `array`, or as NumPy for Dask."""
    if library(array) in ("numpy", "dask"):
        return np.asarray(values if library(values) == "numpy" else to_host(values), dtype=dtype)
    xp = namespace(array)
    if library(values) != library(array):
        is_lent = library(values) not in ("numpy", "dask")
        if is_lent and values.__dlpack_device__() == array.__dlpack_device__():
            values = shared_with(xp, values)
        else:
            values = np.array(to_host(values))
    device = array_api_compat.device(array)
    # A sharded JAX array gives its sharding, which suits no other shape. JAX then finds the place.
    return xp.asarray(values, dtype=dtype, device=None if hasattr(device, "device_set") else device)


def to_host(array: Array) -> NDArray[Any]:
    """Return a dense array of any library as a NumPy array, which has no gradient."""
    name = library(array)
    if name == "torch":
        return np.asarray(array.detach().cpu())
    return np.asarray(array.get() if name == "cupy" else array)


def computable(array: Array) -> Array:
    """Return `array` as a NumPy array, unless it is sparse or on Dask and so may be too large."""
    return array if library(array) == "dask" or is_sparse(array) else to_host(array)


def all_to_host(*arrays: Array) -> list[NDArray[Any]]:
    """Return several arrays as NumPy arrays. Dask computes them in one pass over their inputs."""
    if any(library(array) == "dask" for array in arrays):
        arrays = sys.modules["dask"].compute(*arrays)
    return [to_host(array) for array in arrays]


def take(array: Array, indices: Integers, mode: int) -> Array:
    """Return the slices of a mode at `indices`, or `array` itself if that is all in order."""
    if len(indices) == array.shape[mode] and np.array_equal(indices, np.arange(len(indices))):
        return array
    if isinstance(array, Entries):
        return array.taken(indices, mode)
    if sp.issparse(array):
        return (array[:, indices] if mode else array[indices]).sorted_indices()
    return namespace(array).take(array, beside(array, indices), axis=mode)


def _expand_lazily(blocks: Array, labels: Sequence[Integers]) -> Array:
    """Return `expand` of a Dask array, in chunks of a sensible size.

    Dask's `take` would give the large result the tiny chunks of `blocks`.
    """
    da = sys.modules["dask.array"]
    shape = tuple(map(len, labels))
    lead = int(np.argmax(shape if blocks.npartitions == 1 else blocks.numblocks))
    wanted = tuple("auto" if mode == lead else -1 for mode in range(len(shape)))
    chunks = da.core.normalize_chunks(wanted, shape, dtype=blocks.dtype)
    pieces = []
    first = 0
    for length in chunks[lead]:
        needed, local = np.unique(labels[lead][first : first + length], return_inverse=True)
        piece_labels = [*labels[:lead], local, *labels[lead + 1 :]]
        pieces.append(
            take(blocks, needed, lead)
            .rechunk(-1)
            .map_blocks(
                functools.partial(expand, labels=piece_labels),
                chunks=tuple(map(len, piece_labels)),
                meta=blocks._meta,
            )
        )
        first += length
    return da.concatenate(pieces, axis=lead)


def expand(blocks: Array, labels: Sequence[Integers]) -> Array:
    """Return the full tensor in which each entry has the value of its block."""
    if library(blocks) == "dask":
        return _expand_lazily(blocks, labels)
    for mode in reversed(range(len(labels))):
        blocks = take(blocks, labels[mode], mode)
    return blocks


def along(vector: Array, mode: int, order: int) -> Array:
    return vector.reshape([-1 if axis == mode else 1 for axis in range(order)])


def other_modes(mode: int, order: int) -> tuple[int, ...]:
    return tuple(axis for axis in range(order) if axis != mode)


def slice_sums(tensor: Array, mode: int) -> Array:
    others = other_modes(mode, tensor.ndim)
    return namespace(tensor).sum(tensor, axis=others) if others else tensor


def unfold(tensor: Array, mode: int) -> Array:
    """Return the slices of a mode as the rows of a matrix."""
    xp = namespace(tensor)
    moved = xp.permute_dims(tensor, (mode, *other_modes(mode, tensor.ndim)))
    return xp.reshape(moved, (tensor.shape[mode], -1))


def mode_product(tensor: Array, matrix: Floats, mode: int) -> Array:
    """Return tensor ×_mode matrix, for a small dense matrix on the host."""
    xp = namespace(tensor)
    product = xp.tensordot(tensor, beside(tensor, matrix, tensor.dtype), axes=((mode,), (1,)))
    return xp.permute_dims(product, (*range(mode), tensor.ndim - 1, *range(mode, tensor.ndim - 1)))


def evenly(n: int, most: int) -> Integers:
    """Return at most `most` of the positions below `n`, evenly spread."""
    count = min(n, most)
    return (2 * np.arange(count) + 1) * n // max(2 * count, 1)


def strided(array: Array, size: int) -> Array:
    """Return an even sample of about `size` entries, or fewer where modes are short."""
    count = math.ceil(size ** (1 / array.ndim))
    return array[tuple(slice(None, None, max(n // count, 1)) for n in array.shape)]


def settled(array: Array) -> Array:
    """Return a Dask array persisted, so that its task graph stops growing. Others are unchanged."""
    return array.persist() if library(array) == "dask" else array
