"""The choosing stage: the kind and the number of each mode's clusters. `choose` runs it."""

from .choice import Choice, Kind, at_count, best_in_range, choose, ensemble_of, reconciled
from .means_model import mixture_on
