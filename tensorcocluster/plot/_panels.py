"""How the modes that a heatmap does not show become its panels."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._convex.solve.solution import Solution
from .._core.arrays import Integers
from .._input.names import as_text

_MOST_PANELS, _MOST_ACROSS = 36, 8
_MOST_NAMED, _TITLE_WIDTH, _TITLE_LINES = 8, 26, 3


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

    def _describe(self, mode: int, cluster: int) -> list[str]:
        names = self._solution._names
        members = np.flatnonzero(self._solution.labels[mode] == cluster)
        dim, lines = as_text(names.dims[mode], 14), []
        if len(members) <= _MOST_NAMED:
            lines = [f"{dim}:"]
            for name in names.texts(mode, members, _TITLE_WIDTH):
                lines += [""] * (len(lines[-1]) + len(name) > _TITLE_WIDTH)
                lines[-1] += f" {name},"
            lines[-1] = lines[-1][:-1]
        if not 0 < len(lines) <= _TITLE_LINES:
            return [f"{dim}: cluster {cluster} (n = {len(members):,})"]
        return [line.strip() for line in lines]

    def titles(self) -> list[list[str]]:
        """Return the lines of each panel's title."""
        lines = [[self._describe(mode, c) for c in kept] for mode, kept in self._kept.items()]
        return [list(itertools.chain(*each)) for each in itertools.product(*lines)]
