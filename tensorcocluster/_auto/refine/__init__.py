"""The refining stage: improve each mode's clusters, given the other modes'. `refine` runs it."""

from .refinement import refine

__all__ = ["refine"]
