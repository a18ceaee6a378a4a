"""How the modes that a heatmap does not show become its panels."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._convex.solve.solution import Solution
from .._core.arrays import Integers
from .._input.names import as_text

_MOST_PANELS = 36
# A title lists a cluster of up to this many slices, if they fit in so many characters and lines.
_MOST_NAMED, _TITLE_WIDTH, _TITLE_LINES = 8, 26, 3
# A figure should be about this many times as wide as it is high.
_ASPECT = 1.5


class Grid(NamedTuple):
    across: int
    down: int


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

    def cells(self, mode: int) -> Integers:
        """Return the place of each slice's cluster among those shown, or -1."""
        places = np.full(self._solution.n_clusters[mode], -1)
        places[self._kept[mode]] = np.arange(len(self._kept[mode]))
        return places[self._solution.labels[mode]]

    def grid(self, figure_size: Callable[[Grid], tuple[float, float]]) -> Grid:
        """Return the arrangement that gives a well-shaped figure, with few empty places."""
        last = len([*self._kept.values()][-1]) if self._kept else 1

        def cost(grid: Grid) -> float:
            width, height = figure_size(grid)
            empty = grid.across * grid.down / self.count - 1
            emptiness = 2 * empty + 0.3 * (empty > 0)
            # Panels are easier to compare if a column has one cluster of the last mode.
            is_misaligned = len(self._kept) > 1 and grid.across % last != 0
            return abs(math.log(width / height / _ASPECT)) + emptiness + 0.4 * is_misaligned

        widths = range(self.count, 0, -1)
        return min((Grid(across, math.ceil(self.count / across)) for across in widths), key=cost)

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
