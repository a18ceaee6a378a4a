"""A few denoised coordinates for every slice, from a Tucker approximation of the data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Array, Floats, beside, mode_product, namespace, other_modes
from .low_rank import MOST_RANK, noise_edge, principal, random_start, subspace_iteration
from .tensors import WholeTensor, unfoldable

# At least this many directions are treated as signal, if the data have as many.
LEAST_RANK = 3
# The ranks are capped so that a mode's projection on the others' bases has at most this many
# columns.
_MOST_COLUMNS = 2048
# A Gram matrix with more rows than this is not formed. Subspace iteration is used instead.
_LONGEST_GRAM = 1500
# The steps of that iteration.
_STEPS = 6
# The sweeps of higher-order orthogonal iteration (HOOI) over the modes.
_SWEEPS = 2
# The same where some unfolding shows hardly any signal, which then takes longer to emerge.
_FAINT_SWEEPS = 8


class Coordinates(NamedTuple):
    """One row a slice: principal components, of which the first `rank` stand out from the noise."""

    rows: Floats
    rank: int


def _median_of_noise(ratio: float) -> float:
    """Return the median of the Marchenko–Pastur law, to about 1%, for an aspect ratio up to 1."""
    return 1 - ratio / 3 - 0.014 * ratio**2


class Tucker:
    """A Tucker approximation of a complete, centred tensor: a basis for each mode's signal.

    `order` lists the modes, shortest first. Any `influence` has a factor for each slice of each
    mode, which multiplies it when other modes are projected. `roughly` skips the sweeps of HOOI.

    After the fit, `energy` is the tensor's sum of squares, `noise` the variance of an entry's
    noise, and `ranks` the number of directions above the noise in each mode. A basis may have more.
    """

    def __init__(
        self,
        tensor: WholeTensor,
        order: Sequence[int],
        influence: Sequence[Floats] = (),
        roughly: bool = False,
    ) -> None:
        self.tensor = tensor
        self.shortest_first = list(order)
        self.influence = influence or [np.ones(n) for n in tensor.shape]
        self.shape = tuple(tensor.shape)
        self.size = math.prod(tensor.shape)
        self._fit(roughly)

    def _fit(self, roughly: bool) -> None:
        order = len(self.shape)
        longest = self.shortest_first[-1]
        most = min(MOST_RANK, max(int(_MOST_COLUMNS ** (1 / max(order - 1, 1))), 2))
        self.energy = float(self.tensor.sums(2)[0].sum())
        spectra = {mode: self._spectrum(mode) for mode in self.shortest_first[:-1]}
        energy = self.energy / self.size
        noises = [energy, *(noise for _, _, noise in spectra.values())]
        if order > 2 and self.shape[longest] ** 2 > self.size:
            # Signal can fill the whole spectrum of a short mode, and so inflate its estimate of the
            # noise. It hardly fills that of the longest mode, whose columns span all the others.
            noises.append(self._spectrum(longest)[2])
        self.noise = max(min(noises), 1e-12 * energy, 1e-300)
        self.bases: list[Floats | None] = [None] * order
        self.ranks = [1] * order
        for mode, (vectors, squares, _) in spectra.items():
            self.ranks[mode] = self._rank(
                squares, self.shape[mode], self.size / self.shape[mode], most
            )
            self.bases[mode] = vectors[:, : self._basis_size(mode, most)]
        is_faint = min((self.ranks[mode] for mode in spectra), default=0) < 2
        sweeps = 0 if order <= 2 or roughly else _FAINT_SWEEPS if is_faint else _SWEEPS
        for mode in [longest, *(self.shortest_first * sweeps)]:
            vectors, values = principal(self.project(mode, self.bases), most)
            if order == 2:
                self.ranks[mode] = self.ranks[self.shortest_first[0]]
            elif mode == longest:
                self.ranks[mode] = self._rank(
                    values**2, self.shape[mode], self.size / self.shape[mode], most
                )
            self.bases[mode] = vectors[:, : self._basis_size(mode, most)]

    def _spectrum(self, mode: int) -> tuple[Floats, Floats, float]:
        """Return a Gram matrix's leading eigenvectors and eigenvalues, and the noise variance.

        The matrix is T Tᵀ for the mode's unfolding T, or Tᵀ T for the longest mode.
        """
        tensor = unfoldable(self.tensor)
        n = self.shape[mode]
        is_longest = mode == tensor.longest

        def times(vectors: Floats) -> Floats:
            if is_longest:
                return tensor.combined(mode, tensor.times(mode, vectors))
            return tensor.gram_times(mode, vectors)

        if (length := self.size // n if is_longest else n) <= _LONGEST_GRAM:
            squares, vectors = np.linalg.eigh(tensor.gram(mode))
            width = self.size / length
            noise = np.median(squares) / width / _median_of_noise(length / width)
            return vectors[:, ::-1], squares[::-1], noise
        squares = tensor.sums(2)[mode]
        keys = tensor.combined(mode, squares[:, None])[:, 0] if is_longest else squares
        images = subspace_iteration(times, random_start(keys, 2 * MOST_RANK), _STEPS)[0]
        vectors, squares, _ = np.linalg.svd(images, full_matrices=False)
        return vectors, squares, (self.energy - squares.sum()) / self.size

    def _rank(self, squares: Floats, n: float, m: float, most: int) -> int:
        """Return how many of an n × m matrix's squared singular values exceed the noise edge."""
        return min(int(np.sum(squares > self.noise * noise_edge(n, m))), most)

    def _basis_size(self, mode: int, most: int) -> int:
        # Extra vectors do no harm in a matrix. In a tensor they would fit noise, so keep few.
        return most if len(self.shape) == 2 else min(max(self.ranks[mode] + 1, LEAST_RANK), most)

    def signal_basis(self, mode: int, least: int = 1) -> Floats:
        """Return the vectors of a mode's basis that are above the noise, or the first `least`."""
        basis = self.bases[mode]
        assert basis is not None
        return basis[:, : max(self.ranks[mode], least)]

    def drop_spare_vectors(self) -> None:
        """Free the vectors beyond the signal, which only the coordinates needed."""
        self.bases = [self.signal_basis(mode, least=2).copy() for mode in range(len(self.shape))]

    def width(self, mode: int) -> int:
        return self.size // self.shape[mode]

    def energies(self, mode: int, signal: Floats) -> Floats:
        """Return each slice's squared distance from the mean slice.

        `signal` has the slices' leading coordinates. Only a thin tensor needs them.
        """
        return self.with_others_scaled(mode).deviations(mode, np.ones(self.shape[mode]))

    def fitted_width(self, mode: int) -> float:
        """Return the width of a matrix whose principal components would fit as much noise.

        A mode's coordinates come from its projection on the other modes' bases. So they fit the
        noise of that projection's columns, plus the noise that those bases have fitted themselves.
        """
        others = other_modes(mode, len(self.shape))
        n_columns = math.prod(self.signal_basis(j, least=MOST_RANK).shape[1] for j in others)
        fitted_by_bases = sum(math.sqrt(self.shape[j]) for j in others) ** 2
        return min(n_columns + fitted_by_bases, self.size / self.shape[mode])

    def with_others_scaled(self, mode: int) -> WholeTensor:
        return self.tensor.with_others_scaled(mode, self.influence)

    def approximation(self, like: Array) -> Array:
        """Return the low-rank tensor itself, in the library and on the device of `like`."""
        bases = [self.signal_basis(mode) for mode in range(len(self.shape))]
        core = bases[0].T @ self.tensor.project(0, bases)
        tensor = beside(like, core.reshape([basis.shape[1] for basis in bases]))
        tensor = namespace(like).asarray(tensor)
        for mode, basis in enumerate(bases):
            tensor = mode_product(tensor, basis, mode)
        return tensor

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        """Return a mode's slices as rows, with the other modes weighted and reduced by `bases`."""
        weighted = [
            basis if basis is None or factors.min() == 1 else basis * factors[:, None]
            for basis, factors in zip(bases, self.influence, strict=True)
        ]
        return self.tensor.project(mode, weighted)

    def coordinates(self, mode: int) -> Coordinates:
        rows = self.project(mode, self.bases)
        n = self.shape[mode]
        rows -= rows.mean(axis=0)
        vectors, values = principal(rows)
        vectors *= values
        rank = self._rank(values**2, n, self.width(mode), MOST_RANK)
        return Coordinates(vectors, min(max(rank, LEAST_RANK), len(values)))
