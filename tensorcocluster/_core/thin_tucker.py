"""The Tucker approximation of a thin tensor."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Floats
from .low_rank import NOISE_MARGIN, principal, random_start, subspace_iteration
from .tensors import ThinTensor
from .tensors.margins import shared_fibres, two_way_margins
from .tucker import LEAST_RANK, Coordinates, Tucker

# The vectors of a subspace iteration, and its steps.
_WIDTH, _STEPS = 32, 8
# A projection costs this many products for each stored entry, at most.
_MOST_COLUMNS = 256
# A few entries can make a direction of their own. No slice counts beyond this many deviations.
_CLIP = 4.0
# Spare vectors let a faint signal emerge, in up to so many sweeps.
_SPARE, _SWEEPS = 2, 8


def _leading(times: Callable[[Floats], Floats], n: int) -> tuple[Floats, Floats]:
    return subspace_iteration(times, random_start(np.arange(n), _WIDTH), _STEPS)


def _with_profile(vectors: Floats, profile: Floats) -> Floats:
    """Return an orthonormal basis that starts with the profile, and so keeps the margins."""
    bound = _CLIP * profile[:, None]
    return np.linalg.qr(np.c_[profile, np.clip(vectors, -bound, bound)])[0]


def _margins_edge(shape: Sequence[int]) -> float:
    """No eigenvalue of the margins of unit noise exceeds the root of this."""
    *rest, second, longest = sorted(shape)
    return (math.sqrt(longest) + math.sqrt(second + sum(rest)) + math.sqrt(sum(rest))) ** 2


class ThinTucker(Tucker):
    """Its projections are those of correspondence analysis: a slice's size does not show."""

    tensor: ThinTensor

    def _fit(self, roughly: bool) -> None:
        tensor, shape = self.tensor.seen_from(-1, self.influence), self.shape
        self.noise = max(float(self.tensor.variances[0] @ self.tensor.profiles[0] ** 2), 1e-300)
        self.energy = self.noise * sum(shape)
        self._most = max(int(_MOST_COLUMNS ** (1 / (len(shape) - 1))) - 1, 1)
        self.ranks, self.bases = [0] * len(shape), [None] * len(shape)
        self._excess = np.ones(len(shape))
        images, values = _leading(two_way_margins(tensor), sum(shape))
        n_signal = np.sum(values**2 > NOISE_MARGIN * self.noise * _margins_edge(shape))
        for mode, own in enumerate(np.split(images, np.cumsum(shape)[:-1])):
            rows = own[:, : n_signal + _SPARE]
            self._take(mode, rows, sum(shape) - len(rows), np.ones(rows.shape[1]))
        if self.ranks.count(0) > 1:
            for mode in (mode for mode in self.shortest_first[:-1] if not self.ranks[mode]):
                self._try_fibres(tensor, mode)
        squared = tensor.squared()
        for sweep in range(_SWEEPS):
            before = list(self.ranks)
            for mode in reversed(self.shortest_first):
                rows, noises = super().project(mode, self.bases), self._noises(squared, mode)
                self._take(mode, rows, self.fitted_width(mode), noises)
            if self.ranks == before and (sweep or min(before)) and before.count(0) < 2:
                break
        self.ranks = [rank + 1 for rank in self.ranks]

    def _noises(self, squared: ThinTensor, mode: int) -> Floats:
        """Counts are noisy where they are many. Compare each projection's noise with an entry's."""
        squares = [None if basis is None else basis**2 for basis in self.bases]
        return self.tensor.profiles[mode] ** 2 @ squared.project(mode, squares) / self.noise

    def _take(self, mode: int, rows: Floats, width: float, noises: Floats) -> None:
        """Make a mode's basis from some columns that have fitted the noise of `width` entries."""
        profile = self.tensor.profiles[mode]
        rows = rows - np.outer(profile, profile @ rows)
        vectors, values = principal(rows, self._most)
        excess = np.maximum((vectors.T @ rows / values[:, None]) ** 2 @ noises, 1)
        squares = np.minimum.accumulate(values**2 / (NOISE_MARGIN * excess))
        self.ranks[mode] = self._rank(squares, len(rows), width, self._most)
        self._excess[mode] = excess[: max(self.ranks[mode], 1)].max()
        self.bases[mode] = _with_profile(vectors[:, : max(self.ranks[mode] + 1, _SPARE)], profile)

    def _try_fibres(self, tensor: ThinTensor, mode: int) -> None:
        """Find what no two-way margin shows. Only noise has negative eigenvalues there."""
        images, values = _leading(shared_fibres(tensor, mode), self.shape[mode])
        edge = max(-values.min(), 2 * self.noise * math.sqrt(self.size))
        if (is_signal := values > NOISE_MARGIN * edge).any():
            vectors = principal(images[:, is_signal], self._most)[0]
            self.bases[mode] = _with_profile(vectors, self.tensor.profiles[mode])

    def _gain(self, mode: int) -> float:
        """With this factor, evening the slices leaves the mean variance of their noise as it is."""
        variance = np.mean(self.tensor.variances[mode] * self.tensor.evening(mode) ** 2)
        return math.sqrt(self.noise / variance) if variance else 1.0

    def reducing(self, mode: int) -> list[Floats]:
        """Return the bases that take a mode's evened slices to their projections."""
        share = self._gain(mode) ** (1 / (len(self.shape) - 1))
        return [share * basis for basis in self.bases if basis is not None]

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        return super().project(mode, bases) * self._gain(mode) * self.tensor.evening(mode)[:, None]

    def width(self, mode: int) -> int:
        """Its slices are described in full by their projections, with the noise of this many."""
        return math.ceil(self.fitted_width(mode))

    def coordinates(self, mode: int) -> Coordinates:
        rows = super().coordinates(mode).rows
        return Coordinates(rows, min(max(self.ranks[mode], LEAST_RANK), rows.shape[1]))

    def energies(self, mode: int, signal: Floats) -> Floats:
        noises = self.tensor.variances[mode] * (self._gain(mode) * self.tensor.evening(mode)) ** 2
        return self._excess[mode] * noises * max(self.width(mode) - signal.shape[1], 0) + (
            signal**2
        ).sum(axis=1)

    def drop_spare_vectors(self) -> None:
        """They place new slices."""
