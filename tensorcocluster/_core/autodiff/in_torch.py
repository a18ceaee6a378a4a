"""An `Opaque` function for PyTorch's autograd, and for the transformations of `torch.func`."""

from typing import Any

import torch

from ..arrays import Array
from .opaque import NO_SECOND_DERIVATIVE, Opaque


def _batch_first(size: int, axes: tuple[int | None, ...], tensors: tuple[Array, ...]) -> list[Any]:
    """Return the tensors with the axis of a `vmap` in front, which is repeated if one lacks it."""
    return [
        tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(tensors, axes, strict=True)
    ]


class _Backward(torch.autograd.Function):
    """The backward pass is a function of its own, so that it too gets plain tensors."""

    @staticmethod
    def forward(function: Opaque, *tensors: Array) -> tuple[Array, ...]:
        return function.backward(*(tensor.detach() for tensor in tensors))

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        """There is no second derivative to prepare for."""

    @staticmethod
    def backward(context: Any, *gradients: Array) -> None:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)

    @staticmethod
    def vmap(info: Any, axes: Any, function: Opaque, *tensors: Array) -> tuple[Any, int]:
        return _Backward.apply(function, *_batch_first(info.batch_size, axes[1:], tensors)), 0


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(function: Opaque, with_memo: bool, tensor: Array, radii: Array) -> Any:
        return function.forward(tensor.detach(), radii.detach(), with_memo)

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.opaque, _, *tensors = inputs
        context.mark_non_differentiable(*outputs[1:])
        context.save_for_backward(*tensors, *outputs)

    @staticmethod
    def backward(context: Any, G: Array, *of_memo: Array) -> tuple[Any, ...]:
        context.opaque.require_gradient()
        return None, None, *_Backward.apply(context.opaque, G, *context.saved_tensors)

    @staticmethod
    def vmap(
        info: Any, axes: Any, function: Opaque, with_memo: bool, *tensors: Array
    ) -> tuple[Any, int]:
        batched = _batch_first(info.batch_size, axes[2:], tensors)
        return _Forward.apply(function, with_memo, *batched), 0


def call(function: Opaque, tensor: Array, radii: Array) -> Array:
    # Under `vmap` a tensor does not show whether it requires a gradient, so that is not asked.
    with_memo = function.has_memo and torch.is_grad_enabled()
    # The backward pass needs the result, so the caller gets a copy that may be changed in place.
    return _Forward.apply(function, with_memo, tensor, radii)[0].clone()
