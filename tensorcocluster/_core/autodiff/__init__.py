"""Working under the transformations of PyTorch and JAX: gradients, `vmap` and `jit`."""

from .opaque import Opaque
from .tracing import has_gradient, is_traced, without_gradient

__all__ = ["Opaque", "has_gradient", "is_traced", "without_gradient"]
