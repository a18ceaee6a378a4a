"""Numba kernels: one decorator, its cache, and explicit vectors."""

from .kernels import kernel, routine

__all__ = ["kernel", "routine"]
