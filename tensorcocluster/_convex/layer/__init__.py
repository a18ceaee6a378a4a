"""The solve as a layer of a model: a batch of problems, and the gradients of their optima."""

from .fuse import fuse
