"""Choose: one partition of a mode, from those of its tree. The way in is `choose`."""

from .choice import Choice, Kind, at_count, choose, reconciled
from .means_model import are_tiny, distinct_finer, mixture_on
from .mixture import FEWEST
from .plausible import other_counts

__all__ = [
    "FEWEST",
    "Choice",
    "Kind",
    "are_tiny",
    "at_count",
    "choose",
    "distinct_finer",
    "mixture_on",
    "other_counts",
    "reconciled",
]
