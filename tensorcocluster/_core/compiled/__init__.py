"""Numba kernels: their decorators, their cache, and SIMD vectors."""

from .kernels import kernel, routine
