"""An `Opaque` function for JAX's `grad`, `jit` and `vmap`.

It runs on the host, except for arrays that lie on one GPU and are not under `jit` or `vmap`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ..arrays import Array, is_on_host
from .opaque import NO_SECOND_DERIVATIVE, Opaque
from .tracing import is_traced

Types = Sequence[jax.ShapeDtypeStruct]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _called_back(function: Callable[..., Any], types: Types, *arrays: Array) -> list[Any]:
    """Return the results of a function of NumPy arrays, within a trace.

    Numbers travel as words of 32 bits. A callback may run on a thread where `jax.enable_x64` is not
    in force, and JAX would then round them to float32.
    """
    dtypes = [array.dtype for array in arrays]

    def words_of(array: Any) -> tuple[int, ...]:
        return (*array.shape, array.dtype.itemsize // 4)

    def on_words(*words: Array) -> list[np.ndarray]:
        given = (np.array(w).view(dtype)[..., 0] for w, dtype in zip(words, dtypes, strict=True))
        return [
            np.ascontiguousarray(r).view(np.uint32).reshape(words_of(r)) for r in function(*given)
        ]

    results = jax.pure_callback(
        on_words,
        [jax.ShapeDtypeStruct(words_of(each), np.uint32) for each in types],
        *(array[..., None].view(np.uint32) for array in arrays),
        vmap_method="broadcast_all",
    )
    return [w.view(each.dtype)[..., 0] for w, each in zip(results, types, strict=True)]


@_called_back.defjvp
def _refuse_to_differentiate(*arguments: Any) -> None:
    """Words have no derivative, so JAX would take that of a callback for zero."""
    raise NotImplementedError(NO_SECOND_DERIVATIVE)


def _run(function: Callable[..., Any], types: Types, *arrays: Array) -> Sequence[Array]:
    arrays = tuple(map(jax.numpy.asarray, arrays))  # `grad` passes NumPy's arrays on as they are
    if any(map(is_traced, arrays)):
        return _called_back(function, tuple(types), *arrays)  # type: ignore[no-any-return]
    first = arrays[0]
    if all(len(array.devices()) == 1 for array in arrays) and not is_on_host(first):
        return function(*arrays)  # type: ignore[no-any-return]
    results = function(*map(np.asarray, arrays))
    places = (
        first.sharding if first.committed and r.shape == first.shape else None for r in results
    )
    return list(map(jax.device_put, results, places))


def _type_of(array: Array, dtype: Any = None) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, dtype or array.dtype)


def _outputs(function: Opaque, with_memo: bool, tensor: Array, radii: Array) -> Sequence[Array]:
    types = [_type_of(tensor), _type_of(tensor, np.int32)][: 1 + with_memo]
    return _run(partial(function.forward, with_memo=with_memo), types, tensor, radii)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def call(function: Opaque, tensor: Array, radii: Array) -> Array:
    return _outputs(function, False, tensor, radii)[0]


def _forward(function: Opaque, tensor: Array, radii: Array) -> tuple[Array, tuple[Array, ...]]:
    outputs = _outputs(function, function.has_memo, tensor, radii)
    return outputs[0], (tensor, radii, *outputs)


def _backward(function: Opaque, saved: tuple[Array, ...], G: Array) -> tuple[Array, ...]:
    function.require_gradient()
    return tuple(_run(function.backward, list(map(_type_of, saved[:2])), G, *saved))


call.defvjp(_forward, _backward)
