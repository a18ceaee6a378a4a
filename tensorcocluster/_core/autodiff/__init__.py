"""Working under the transformations of PyTorch and JAX: gradients, `vmap` and `jit`."""

from .opaque import Opaque
from .tracing import can_be_read, has_gradient, is_traced, uncompiled, without_gradient
