"""The normalising stage: remove units, levels and other variation that is not cluster structure.

`normalized` runs it for a fit, and `normalize` is the public function.
"""

from .automatic import in_own_units, normalized
from .covariates import without_covariates
from .normalize import normalize
from .sample import dense_part
from .shared_groups import GroupSearch
from .steps import Normalized, Recipe, Step, in_words, read_steps, replayed, with_covariates

__all__ = [
    "GroupSearch",
    "Normalized",
    "Recipe",
    "Step",
    "dense_part",
    "in_own_units",
    "in_words",
    "normalize",
    "normalized",
    "read_steps",
    "replayed",
    "with_covariates",
    "without_covariates",
]
