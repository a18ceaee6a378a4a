"""Refine: each mode again, given the others' clusters. The way in is `refine`."""

from .refinement import refine

__all__ = ["refine"]
