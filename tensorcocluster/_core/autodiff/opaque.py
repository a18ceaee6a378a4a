"""A function that needs the numbers themselves, as one operation of PyTorch or JAX."""

from abc import ABC, abstractmethod

from ..arrays import Array, library

NO_SECOND_DERIVATIVE = "This operator has no second derivative. Differentiate it only once."


class Opaque(ABC):
    """Maps a tensor and its radii to a tensor of the same shape, precision and device.

    Its methods get plain arrays, whose leading axes are a batch that all of them share. So `vmap`
    only adds one more such axis.
    """

    has_memo = False
    """Whether `backward` needs an int32 array of the tensor's shape from `forward`."""

    @abstractmethod
    def forward(self, tensor: Array, radii: Array, with_memo: bool) -> tuple[Array, ...]:
        """Return the result, and then the memo if that is asked for."""

    def require_gradient(self) -> None:  # noqa: B027
        """Raise an error if there is no `backward`."""

    @abstractmethod
    def backward(self, G: Array, tensor: Array, radii: Array, *outputs: Array) -> tuple[Array, ...]:
        """Return the gradients of ⟨G, result⟩ with respect to the tensor and the radii."""

    def __call__(self, tensor: Array, radii: Array) -> Array:
        if library(tensor) == "torch":
            from . import in_torch

            return in_torch.call(self, tensor, radii)
        if library(tensor) == "jax":
            from . import in_jax

            return in_jax.call(self, tensor, radii)
        return self.forward(tensor, radii, False)[0]
