"""How the modes that a heatmap does not show become its panels."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Integers
from .._solve.solution import Solution
from ._text import as_text, slice_names

_MOST_PANELS, _MOST_ACROSS = 36, 8


class Panels:
    """One panel for each combination of clusters of `modes`; of too many, the largest clusters."""

    def __init__(self, solution: Solution, modes: Sequence[int]) -> None:
        self._solution = solution
        counts = [solution.n_clusters[mode] for mode in modes]
        self.total = math.prod(counts)
        while math.prod(counts) > _MOST_PANELS:
            counts[counts.index(max(counts))] -= 1
        self._kept = {
            mode: np.sort(np.argsort(-np.bincount(solution.labels[mode]), kind="stable")[:count])
            for mode, count in zip(modes, counts, strict=True)
        }
        self.count = math.prod(counts)
        if len(counts) > 1 and self.count / 6 <= counts[-1] <= _MOST_ACROSS and counts[-1] > 1:
            self.across = counts[-1]
        else:
            self.across = math.ceil(self.count / math.ceil(self.count / 6))
        self.down = math.ceil(self.count / self.across)

    def cells(self, mode: int) -> Integers:
        """Return the place of each slice's cluster among those shown, or -1."""
        places = np.full(self._solution.n_clusters[mode], -1)
        places[self._kept[mode]] = np.arange(len(self._kept[mode]))
        return places[self._solution.labels[mode]]

    def _describe(self, mode: int, cluster: int) -> str:
        names = self._solution._names
        members = np.flatnonzero(self._solution.labels[mode] == cluster)
        dim, listed = (
            as_text(names.dims[mode], 14),
            ", ".join(slice_names(names, mode, members[:4])),
        )
        if len(members) == 1 or (
            names.indexes[mode] is not None and len(members) <= 4 and len(listed) <= 18
        ):
            return f"{dim}: {listed}"
        return f"{dim}: cluster {cluster} (n = {len(members):,})"

    def titles(self) -> list[list[str]]:
        """Return the lines of each panel's title."""
        lines = [[self._describe(mode, c) for c in kept] for mode, kept in self._kept.items()]
        return [list(each) for each in itertools.product(*lines)]
