"""The Numba engine: compiled passes over NumPy arrays."""

from .engine import NumbaEngine
