"""The normalising stage: remove units, levels and other variation that is not cluster structure.

`normalized` runs it for a fit, and `normalize` is the public function. `steps` applies the methods,
and `preparation` chooses them from what `values` sees.
"""

from .codes import warn_of_codes, warn_of_new_codes, warn_of_unmeasured_zeros
from .copies import find_copies, without_copies
from .covariates import without_covariates
from .normalize import normalize
from .preparation import normalized
from .sample import Sampler, dense_part, interactions, slice_means
from .shared_groups import GroupSearch
from .standard_units import require_room_to_fit
from .steps import (
    Normalized,
    Recipe,
    Step,
    in_own_units,
    in_words,
    read_steps,
    replayed,
    with_covariates,
)
