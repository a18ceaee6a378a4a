"""Unfolding and folding through TensorLy, on the backend where a tensor lies."""

import functools
import math
import sys
from typing import Any

from ..._core.arrays import Array, library, other_modes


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


def unfold(T: Array, mode: int) -> Array:
    """Return the slices of a mode as the rows of a matrix. There may be none."""
    tl, others = backend(library(T)), other_modes(mode, T.ndim)
    width = math.prod(T.shape[j] for j in others)
    # Unlike `moveaxis`, `transpose` works under `torch.vmap`.
    return tl.reshape(tl.transpose(T, (mode, *others)), (T.shape[mode], width))


def fold(rows: Array, mode: int, shape: tuple[int, ...]) -> Array:
    """Undo `unfold`. The mode gets one slice for each row, whatever its length in `shape`."""
    tl = backend(library(rows))
    moved = tl.reshape(rows, (rows.shape[0], *shape[:mode], *shape[mode + 1 :]))
    return tl.transpose(moved, (*range(1, mode + 1), 0, *range(mode + 1, len(shape))))
