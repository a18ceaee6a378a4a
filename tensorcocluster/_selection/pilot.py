"""Pilot clusters for every mode, found by convex clustering of each alone and refined in turn."""

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Integers, Labels
from .._problem.partition import n_groups
from .._weights.sketch import Sketch, principal
from .criteria import favours_correlation, leaves_white_noise
from .view import View

_ROUNDS = 4
# With more directions of signal than this, cluster means cannot be expected to explain them all.
_HIGHEST_MIXTURE_RANK = 24
_MOST_CORRELATED = 30


def _indicators(labels: Integers) -> Floats:
    return np.eye(n_groups(labels))[labels] / np.sqrt(np.bincount(labels))


class Pilot:
    """For each clustered mode, its labels and the view that judged them."""

    def __init__(self, sketch: Sketch, modes: Sequence[int], counts: Sequence[int | None]) -> None:
        self.sketch, self._counts = sketch, counts
        self.views: dict[int, View] = {}
        self.labels: dict[int, Integers] = {}
        for mode in modes:
            self._begin(mode)
        mixtures = [
            mode
            for mode in sketch.shortest_first[::-1]
            if mode in modes and self.views[mode].is_mixture
        ]
        first_views = dict(self.views)
        for _ in range(_ROUNDS):
            before = dict(self.labels)
            for mode in mixtures:
                self._refine(mode, mixtures)
            if all(np.array_equal(before[mode], self.labels[mode]) for mode in mixtures):
                break
        if len(mixtures) < len(modes):
            # Beside a mode with structure, slices that all differ a little are not each a cluster.
            for mode in mixtures:
                if n_groups(self.labels[mode]) > max(first_views[mode].cloud.n / 2, 3):
                    self.views[mode], first_views[mode].is_mixture = first_views[mode], False
        self.is_noise = len(mixtures) == len(modes) and not any(counts) and self._is_noise()
        for mode, view in self.views.items():
            if self.is_noise:
                self.labels[mode] = np.zeros(sketch.shape[mode], np.int64)
            elif counts[mode] or not view.is_mixture:
                self.labels[mode] = view.choose(counts[mode])

    def _begin(self, mode: int) -> None:
        sketch, (rows, rank) = self.sketch, self.sketch.coordinates(mode)
        view = self.views[mode] = View(
            sketch, mode, rows[:, :rank], rank, count := self._counts[mode]
        )
        if count and count > view.cloud.n:
            raise ValueError(
                f"n_clusters asks for {count} clusters of mode {mode}, which has only "
                f"{view.cloud.n} distinct slices, and equal slices share a label. Ask for fewer."
            )
        view.is_mixture = rank <= _HIGHEST_MIXTURE_RANK
        if view.is_mixture:
            labels = self.labels[mode] = view.choose()
            view.is_mixture = leaves_white_noise(rows, labels, sketch.energy(mode), sketch.size)
        is_narrow = (
            1 < rows.shape[1] < len(rows) / 4 and sketch.size / len(rows) <= _MOST_CORRELATED
        )
        if view.is_mixture and is_narrow and labels.any():
            view.is_mixture = False
            view.is_mixture = not favours_correlation(rows, labels, view.choose())

    def _basis(self, mode: int, mixtures: Sequence[int]) -> Floats:
        # Averaging removes no noise where the clusters are nearly single slices.
        if mode in mixtures and n_groups(self.labels[mode]) <= max(self.sketch.shape[mode] / 3, 4):
            return _indicators(self.labels[mode])
        return self.sketch.signal_basis(mode, least=2)

    def _refine(self, mode: int, mixtures: Sequence[int]) -> None:
        """Describe each slice by its means over the other modes' clusters, with far less noise."""
        sketch = self.sketch
        rows = sketch.project(
            mode, [self._basis(other, mixtures) for other in range(len(sketch.shape))]
        )
        vectors, values = principal(rows - rows.mean(axis=0))
        view = View(sketch, mode, vectors * values, rows.shape[1], self._counts[mode])
        if view.cloud.n >= (self._counts[mode] or 1):
            self.views[mode], self.labels[mode] = view, view.choose()

    def _is_noise(self) -> bool:
        """Modes that are fitted in turn can fit each other's noise, so judge them once together.

        It is noise if no singular value stands out, and the blocks explain only what chance can.
        """
        sketch, order = self.sketch, len(self.sketch.shape)
        if order == 1 or any(sketch.ranks):
            return False
        bases = [self._basis(mode, list(self.labels)) for mode in range(order)]
        explained = np.sum((bases[0].T @ sketch.project(0, bases)) ** 2)
        # What the best of all such checkerboxes explains of noise: a union bound on χ² tails.
        freedom = math.prod(basis.shape[1] for basis in bases)
        choices = 5 + sum(
            len(labels) * math.log(n_groups(labels)) for labels in self.labels.values()
        )
        price = freedom + 2 * math.sqrt(freedom * choices) + 2 * choices
        return bool(explained < price * sketch.noise)

    def score(self, labels: Labels) -> float:
        """The criterion that chose the pilot's labels, summed over the clustered modes."""
        if self.is_noise:
            return sum(
                2 * len(labels[mode]) * math.log(n_groups(labels[mode])) for mode in self.views
            )
        return sum(view.score(labels[mode]) for mode, view in self.views.items())
