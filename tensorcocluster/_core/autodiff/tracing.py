"""What a transformation of PyTorch or JAX has made of an array."""

import sys
from collections.abc import Callable
from typing import Any

from ..arrays import Array, library


def is_traced(array: Array) -> bool:
    """Say whether an array only stands for numbers, as under `jax.jit` or `torch.vmap`."""
    if library(array) == "jax":
        return isinstance(array, sys.modules["jax"].core.Tracer)
    if library(array) != "torch" or array.layout != sys.modules["torch"].strided:
        return False
    try:
        array.data_ptr()  # the tensors of `torch.func` have no memory of their own
    except RuntimeError:
        return True
    return False


def can_be_read(array: Array) -> bool:
    """Say whether Python can branch on an array. In PyTorch only `vmap` prevents that."""
    if library(array) != "torch" or not is_traced(array):
        return not is_traced(array)
    try:
        array.sum().item()
    except RuntimeError:
        return False
    return True


def has_gradient(array: Array) -> bool:
    """Say whether PyTorch's autograd records what is computed from an array."""
    torch = sys.modules.get("torch")
    is_torch = torch is not None and isinstance(array, torch.Tensor)
    return is_torch and array.requires_grad and sys.modules["torch"].is_grad_enabled()


def without_gradient(array: Array) -> Array:
    if library(array) == "jax":
        return sys.modules["jax"].lax.stop_gradient(array)
    return array.detach() if library(array) == "torch" else array


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that `torch.compile` runs as it is, between two of its graphs."""
    if "torch._dynamo" not in sys.modules:  # then nothing compiles, and importing it takes seconds
        return function
    return sys.modules["torch"].compiler.disable(function)  # type: ignore[no-any-return]
