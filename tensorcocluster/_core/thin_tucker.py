"""The Tucker approximation of a thin tensor: a large, very sparse one of order 3 or more."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Floats
from .low_rank import NOISE_MARGIN, principal, random_start, subspace_iteration
from .tensors import ThinTensor
from .tensors.margins import shared_fibres, two_way_margins
from .tucker import LEAST_RANK, Coordinates, Tucker

# The number of vectors in a subspace iteration.
_WIDTH = 32
# The number of its steps.
_STEPS = 8
# The ranks are capped so that a projection costs at most this many products for each stored entry.
_MOST_COLUMNS = 256
# A few entries could make a direction by themselves. So a basis vector is clipped, at each slice,
# to this many times the slice's profile, which is that many standard deviations.
_CLIP = 4.0
# A basis starts with this many vectors beyond the signal, which let a faint signal emerge.
_SPARE = 2
# The most sweeps over the modes.
_SWEEPS = 8


def _leading_eigenvectors(times: Callable[[Floats], Floats], n: int) -> tuple[Floats, Floats]:
    """Return the result of `subspace_iteration` for an n × n operator."""
    return subspace_iteration(times, random_start(np.arange(n), _WIDTH), _STEPS)


def _with_profile(vectors: Floats, profile: Floats) -> Floats:
    """Return an orthonormal basis of the profile and the clipped vectors, the profile first.

    Projecting on the profile sums over the mode, so the basis keeps the tensor's margins.
    """
    bound = _CLIP * profile[:, None]
    return np.linalg.qr(np.c_[profile, np.clip(vectors, -bound, bound)])[0]


def _margins_edge(shape: Sequence[int]) -> float:
    """Return the largest squared eigenvalue of `two_way_margins` for noise of unit variance."""
    *rest, second, longest = sorted(shape)
    return (math.sqrt(longest) + math.sqrt(second + sum(rest)) + math.sqrt(sum(rest))) ** 2


class ThinTucker(Tucker):
    """A Tucker approximation whose projections are those of correspondence analysis.

    Each slice is divided by its expected size, so that its coordinates show only its pattern.
    """

    tensor: ThinTensor

    def _fit(self, roughly: bool) -> None:
        """Start the bases from the two-way margins, then refine each given the others.

        The unfoldings cannot give the start, because their signal is far below their noise.
        """
        tensor = self.tensor.with_others_scaled(-1, self.influence)
        shape = self.shape
        self.noise = max(float(self.tensor.variances[0] @ self.tensor.profiles[0] ** 2), 1e-300)
        self.energy = self.noise * sum(shape)
        self._most = max(int(_MOST_COLUMNS ** (1 / (len(shape) - 1))) - 1, 1)
        self.ranks, self.bases = [0] * len(shape), [None] * len(shape)
        self._noise_excess = np.ones(len(shape))
        images, values = _leading_eigenvectors(two_way_margins(tensor), sum(shape))
        n_signal = np.sum(values**2 > NOISE_MARGIN * self.noise * _margins_edge(shape))
        for mode, mode_images in enumerate(np.split(images, np.cumsum(shape)[:-1])):
            rows = mode_images[:, : n_signal + _SPARE]
            self._set_basis(mode, rows, sum(shape) - len(rows), np.ones(rows.shape[1]))
        if self.ranks.count(0) > 1:
            for mode in (mode for mode in self.shortest_first[:-1] if not self.ranks[mode]):
                self._start_from_fibres(tensor, mode)
        squared = tensor.squared()
        for sweep in range(_SWEEPS):
            before = list(self.ranks)
            for mode in reversed(self.shortest_first):
                rows = super().project(mode, self.bases)
                noises = self._relative_noises(squared, mode)
                self._set_basis(mode, rows, self.fitted_width(mode), noises)
            if self.ranks == before and (sweep or min(before)) and before.count(0) < 2:
                break
        # Count the profile, which is the first vector of each basis.
        self.ranks = [rank + 1 for rank in self.ranks]

    def _relative_noises(self, squared: ThinTensor, mode: int) -> Floats:
        """Return the noise variance of each column of a mode's projection, relative to `noise`.

        They differ because large counts vary more than small ones. `squared` is the tensor with its
        entries squared.
        """
        squares = [None if basis is None else basis**2 for basis in self.bases]
        return self.tensor.profiles[mode] ** 2 @ squared.project(mode, squares) / self.noise

    def _set_basis(self, mode: int, rows: Floats, width: float, noises: Floats) -> None:
        """Set a mode's basis and rank from the principal components of `rows`.

        `rows` has a row for each slice, and has fitted as much noise as `width` columns would.
        `noises` has the relative noise variance of each of its columns.
        """
        profile = self.tensor.profiles[mode]
        rows = rows - np.outer(profile, profile @ rows)
        vectors, values = principal(rows, self._most)
        excess = np.maximum((vectors.T @ rows / values[:, None]) ** 2 @ noises, 1)
        squares = np.minimum.accumulate(values**2 / (NOISE_MARGIN * excess))
        self.ranks[mode] = self._rank(squares, len(rows), width, self._most)
        self._noise_excess[mode] = excess[: max(self.ranks[mode], 1)].max()
        self.bases[mode] = _with_profile(vectors[:, : max(self.ranks[mode] + 1, _SPARE)], profile)

    def _start_from_fibres(self, tensor: ThinTensor, mode: int) -> None:
        """Start a mode's basis from `shared_fibres`, which shows signal that the margins miss.

        Only noise gives that operator negative eigenvalues, so they measure the edge of the noise.
        """
        images, values = _leading_eigenvectors(shared_fibres(tensor, mode), self.shape[mode])
        edge = max(-values.min(), 2 * self.noise * math.sqrt(self.size))
        if (is_signal := values > NOISE_MARGIN * edge).any():
            vectors = principal(images[:, is_signal], self._most)[0]
            self.bases[mode] = _with_profile(vectors, self.tensor.profiles[mode])

    def _gain(self, mode: int) -> float:
        """Return the factor that restores the mean noise variance after `ThinTensor.evening`."""
        variance = np.mean(self.tensor.variances[mode] * self.tensor.unit_length_factors(mode) ** 2)
        return math.sqrt(self.noise / variance) if variance else 1.0

    def projection_bases(self, mode: int) -> list[Floats]:
        """Return bases that give `project` from slices scaled by `unit_length_factors`."""
        share = self._gain(mode) ** (1 / (len(self.shape) - 1))
        return [share * basis for basis in self.bases if basis is not None]

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        return (
            super().project(mode, bases)
            * self._gain(mode)
            * self.tensor.unit_length_factors(mode)[:, None]
        )

    def width(self, mode: int) -> int:
        """Return `fitted_width`, rounded up.

        Only a slice's projection is ever used, and that has the noise of this many entries.
        """
        return math.ceil(self.fitted_width(mode))

    def coordinates(self, mode: int) -> Coordinates:
        rows = super().coordinates(mode).rows
        return Coordinates(rows, min(max(self.ranks[mode], LEAST_RANK), rows.shape[1]))

    def energies(self, mode: int, signal: Floats) -> Floats:
        """Return each slice's sum of squares in `signal`, plus the noise expected outside it."""
        noises = (
            self.tensor.variances[mode]
            * (self._gain(mode) * self.tensor.unit_length_factors(mode)) ** 2
        )
        outside = self._noise_excess[mode] * noises * max(self.width(mode) - signal.shape[1], 0)
        return outside + (signal**2).sum(axis=1)

    def drop_spare_vectors(self) -> None:
        """Keep all vectors, because `predict` projects new slices on the whole bases."""
