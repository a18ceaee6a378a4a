"""Unfolding and folding through TensorLy, on the backend where a tensor lies."""

import functools
import math
import sys
from typing import Any

from ..._core.arrays import Array, library


@functools.cache
def backend(name: str) -> Any:
    """Return a TensorLy backend of our own, so that the caller's global choice is never touched."""
    import tensorly

    if name != "jax":
        return tensorly.backend.load_backend({"torch": "pytorch"}.get(name, name))
    # Loading this backend switches JAX to 64 bits for the whole process.
    jax = sys.modules["jax"]
    setting = jax.enable_x64.get_global()
    try:
        return tensorly.backend.load_backend(name)
    finally:
        jax.config.update("jax_enable_x64", setting)


def unfold(T: Array, mode: int, n_members: int = 1) -> Array:
    """Return the slices of a mode as the rows of a matrix. There may be none.

    If mode 0 holds a stack of several members, each of them has rows of its own.
    """
    tl, count = backend(library(T)), n_members if mode else 1
    outer, inner = math.prod(T.shape[:mode]) // count, math.prod(T.shape[mode + 1 :])
    # Unlike `moveaxis`, `transpose` works under `torch.vmap`.
    moved = tl.transpose(tl.reshape(T, (count, outer, T.shape[mode], inner)), (0, 2, 1, 3))
    return tl.reshape(moved, (count * T.shape[mode], outer * inner))


def fold(rows: Array, mode: int, shape: tuple[int, ...], n_members: int = 1) -> Array:
    """Undo `unfold`. The mode gets one slice for each row, whatever its length in `shape`."""
    tl, count = backend(library(rows)), n_members if mode else 1
    outer, inner = math.prod(shape[:mode]) // count, math.prod(shape[mode + 1 :])
    length = rows.shape[0] // count
    moved = tl.transpose(tl.reshape(rows, (count, length, outer, inner)), (0, 2, 1, 3))
    return tl.reshape(moved, (*shape[:mode], length, *shape[mode + 1 :]))
