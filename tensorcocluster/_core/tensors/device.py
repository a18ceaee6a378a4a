"""A dense tensor that stays on its GPU, for the passes of a Tucker approximation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..arrays import Array, beside, computing_on, is_on_device, to_host
from .slabs import SlabTensor


def _converted(convert: Callable[[Array], Array], item: Any) -> Any:
    """Convert an array, or those in nested lists. Anything else is left as it is."""
    if isinstance(item, list | tuple):
        return [_converted(convert, each) for each in item]
    return convert(item) if hasattr(item, "shape") else item


class DeviceTensor(SlabTensor):
    """One slab, on a device. Each pass sends its small arguments there, and fetches its result.

    It has the passes that `Tucker` needs: sums, scaling, and products with the unfoldings. The
    others work only on the host.
    """

    _is_remote = False

    def _on_the_slab(self, function: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> Any:
        (slab,) = self.slabs
        with computing_on(slab):
            shares = (_converted(lambda a: beside(slab, a), share) for (share,) in arguments)
            return function(slab, *shares)

    def _on_each_slab(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> Any:
        # A copy, since callers write to the result, and JAX's own is read-only.
        return [_converted(lambda a: np.array(to_host(a)), self._on_the_slab(function, arguments))]

    def _mapped(self, function: Callable[..., Array], *arguments: Sequence[Any]) -> Self:
        return replace(self, slabs=[self._on_the_slab(function, arguments)])


def where_it_lies(array: Array, longest: int, is_complete: bool = True) -> SlabTensor:
    if not is_on_device(array):
        return SlabTensor.of(array, longest, is_complete=is_complete)
    shape = tuple(array.shape)
    return DeviceTensor(shape, longest, [array], [slice(0, shape[longest])], is_complete)
