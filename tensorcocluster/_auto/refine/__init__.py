"""The refining stage: improve each mode's clusters, given the other modes'. `refine` runs it."""

from .refinement import refine
from .strays import Strays, find_strays, with_own_clusters

__all__ = ["Strays", "find_strays", "refine", "with_own_clusters"]
