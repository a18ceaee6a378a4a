"""The levels that a mode's slider reaches, and every slice's cluster at each."""

from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Integers
from ..._core.partition import first_members, renumber
from .._subject import Subject

# How many levels a mode gets on either side of the fitted one. Each is a pass over its tree.
_REACH, _LONG_REACH, _LONG_MODE = 15, 3, 50_000


def _counts(subject: Subject, mode: int) -> list[int]:
    n, fitted = subject.shape[mode], subject.solution.n_clusters[mode]
    reach = (_REACH if n <= _LONG_MODE else _LONG_REACH) * subject.model._has_tree(mode)
    least = subject.model._fewest(mode) if reach else 1
    near = range(max(fitted - reach, least), min(fitted + reach, n) + 1)
    return sorted({*near, *subject.offered_counts(mode)})


@dataclass(frozen=True)
class Levels:
    finest: Integers
    """Each slice's part. The slices of a part share a cluster at every level."""
    cuts: dict[int, Integers]
    """For each count of clusters, in rising order, the cluster of each part."""

    @classmethod
    def of(cls, subject: Subject, mode: int) -> "Levels":
        labels = {count: subject.model.cut(mode, count) for count in _counts(subject, mode)}
        finest: Integers = np.zeros(subject.shape[mode], np.int64)
        for count, each in labels.items():
            finest = renumber(finest * count + each)
        members = first_members(finest)
        return cls(finest, {count: each[members] for count, each in labels.items()})

    def labels(self, count: int) -> Integers:
        return self.cuts[count][self.finest]
