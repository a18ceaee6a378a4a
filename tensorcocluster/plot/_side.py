"""The rows or the columns of a heatmap: which slice is drawn where."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import Floats, Integers, evenly
from .._core.clustering.grow import Tree
from .._core.partition import renumber
from ._annotations import Annotation
from ._names import NAMES_PER_INCH
from ._subject import Subject
from ._text import text_inches

# In inches: the depth of a tree, a line of text, and an annotation's bar.
TREE, LINE, _BAR = 0.9, 0.17, 0.2
_MOST_BOUNDARIES = 60
# Along a side of the figure, which has about this many pixels.
_MOST_CELLS = 1000
# A cluster gets at least this many inches, for its number, as long as all such take this share.
_NARROWEST, _MOST_WIDENED = 0.14, 0.5


@dataclass(frozen=True)
class Side:
    """The one column of a vector has `mode` None."""

    mode: int | None
    order: Integers
    """The slice at each place. Those of a widened cluster fill several."""
    labels: Integers
    """The cluster at each place."""
    tree: Tree | None
    bars: list[Annotation]

    @classmethod
    def of(cls, subject: Subject, mode: int | None, bars: dict[int, list[Annotation]]) -> "Side":
        if mode is None:
            return cls(None, np.zeros(1, int), np.zeros(1, int), None, [])
        labels, order = subject.solution.labels[mode], subject.order(mode)
        return cls(mode, order, labels[order], subject.tree(mode), bars.get(mode, []))

    @property
    def n(self) -> int:
        return int(self.order.max()) + 1

    @property
    def is_widened(self) -> bool:
        return len(self.order) > self.n

    def widened(self, inches: float) -> "Side":
        """Repeat the slices of each cluster that would be a sliver along this length."""
        if not len(self.edges()):
            return self
        sizes, repeats = np.bincount(self.labels), np.ones(1, int)
        share = min(_NARROWEST / inches, _MOST_WIDENED / len(sizes))
        for _ in range(3):  # widening some leaves less for the others
            repeats = np.ceil(share * np.sum(sizes * repeats) / sizes - 0.25).clip(1).astype(int)
        each = repeats[self.labels]
        return replace(self, order=self.order.repeat(each), labels=self.labels.repeat(each))

    def remarks(self, panels: int) -> list[str]:
        """Say how the side departs from one row or column for each slice, with lines between."""
        count = int(self.labels.max()) + 1
        return [
            *["small clusters are widened"] * self.is_widened,
            *["neighbours are averaged"] * (len(self.order) > _MOST_CELLS // panels),
            *[f"{count:,} clusters, not outlined"] * (count < self.n and not len(self.edges())),
        ]

    def cells(self, panels: int) -> tuple[Integers, Integers]:
        """Return the cell that each slice is averaged into, and the cell that each pixel shows."""
        most = _MOST_CELLS // panels
        length, cells = len(self.order), np.empty(self.n, np.int64)
        keys = np.arange(length) * min(length, most) // length
        if len(self.edges()):
            keys += np.cumsum(np.diff(self.labels, prepend=self.labels[0]) != 0)
        cells[self.order[::-1]] = keys[::-1]
        cells[self.order] = renumber(cells[self.order])
        return cells, cells[self.order[evenly(length, most)]]

    def edges(self) -> Floats:
        """Return the ends of the clusters, or nothing where lines would only make a grid."""
        starts = np.flatnonzero(np.diff(self.labels)) + 1
        if len(starts) == self.n - 1 or len(starts) > _MOST_BOUNDARIES:
            return np.empty(0)
        return np.concatenate([[0], starts, [len(self.order)]]) - 0.5

    def wanted_inches(self, panels: int, most: float) -> float:
        """Return the length of one of `panels`: room for every name, if `most` in all allows it."""
        if self.mode is None:
            return 1.0
        each = max(1.1 * self.n / NAMES_PER_INCH, 3.5 / panels, 1.0)
        return min(each, max(most / panels, 2.2 if panels < 6 else 1.9))

    def margin_inches(self, subject: Subject) -> float:
        """Return the room that the tree, the names and the axis label take."""
        if self.mode is None:
            return 0.0
        some = self.order[evenly(len(self.order), 100)]
        names = subject.solution._names.texts(self.mode, some)
        return text_inches(names) + 3 * LINE + sum(self.strips(TREE))

    def strips(self, tree_inches: float) -> list[float]:
        """Return the inches of what lies before the panels: the tree, then the bars."""
        return [tree_inches] * (self.tree is not None) + [_BAR * len(self.bars)] * bool(self.bars)
