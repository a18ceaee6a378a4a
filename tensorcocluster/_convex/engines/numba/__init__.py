"""The Numba engine: compiled passes over NumPy arrays."""

from .engine import NumbaEngine

__all__ = ["NumbaEngine"]
