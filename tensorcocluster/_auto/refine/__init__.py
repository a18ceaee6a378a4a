"""The refining stage: improve each mode's clusters, given the other modes'. `refine` runs it."""

from .assessment import Assessment
from .refinement import Refined, refine
from .strays import Strays, find_strays
