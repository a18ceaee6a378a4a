"""The Tucker approximation of a thin tensor.

Its unfoldings cannot show its structure, which there lies far below the noise of single entries.
The leading eigenvectors of `two_way_margins` and of `shared_fibres` do, and start the bases.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from .arrays import Floats, Integers, other_modes
from .compiled import kernel
from .compiled.simd import LANES, like, load, prefetch, store
from .entries import sort_keys
from .low_rank import NOISE_MARGIN, principal, random_start, subspace_iteration
from .tensors.thin import RUN, ThinTensor, reciprocals
from .tucker import LEAST_RANK, Coordinates, Tucker

# The kernel prefetches the rows that it will need this many entries later.
_AHEAD = 8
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


@kernel
def _add_margin_products(
    places: Integers, entries: Floats, given: Floats, width: int, out: Floats
) -> None:
    """Add to `out` the product of the stored entries' Burt matrix with `given`.

    For each slice that an entry lies in, that is the entry times the sum of the rows of `given` of
    the entry's other slices. `places` has each entry's row in every mode.
    """
    order = places.shape[1]
    for entry in range(len(entries)):
        for mode in range(1, order):
            later = places[min(entry + _AHEAD, len(entries) - 1), mode] * width
            for c in range(0, width, LANES):
                prefetch(given, later + c)
                prefetch(out, later + c)
        for c in range(0, width, LANES):
            total = like(given, 0)
            for mode in range(order):
                total += load(given, places[entry, mode] * width + c, LANES)
            for mode in range(order):
                at = places[entry, mode] * width + c
                others = total - load(given, at, LANES)
                store(out, at, LANES, load(out, at, LANES) + others * entries[entry])


def two_way_margins(tensor: ThinTensor) -> Callable[[Floats], Floats]:
    """Return a function that multiplies by the tensor's Burt matrix, less its diagonal blocks.

    As in multiple correspondence analysis, that matrix has a row and a column for each slice of
    every mode. Each element is the tensor's sum where two slices meet, scaled to have the noise of
    one entry. The function's argument must have a multiple of LANES columns.
    """
    starts = np.cumsum([0, *tensor.shape])
    places = np.column_stack(
        [indices + np.int32(start) for indices, start in zip(tensor.coords, starts, strict=False)]
    )
    profiles = tensor.profiles
    roots = reciprocals(np.concatenate(profiles))[:, None]
    tensor = tensor.with_others_scaled(-1, profiles)
    unit = np.abs(tensor.stored).max(initial=1e-300)
    entries = (tensor.stored / unit).astype(np.float32)

    def times(vectors: Floats) -> Floats:
        given = np.ascontiguousarray(vectors * roots, np.float32)
        sums = np.zeros_like(given)
        for first in range(0, len(entries), RUN):
            some = slice(first, first + RUN)
            _add_margin_products(
                places[some], entries[some], given.ravel(), given.shape[1], sums.ravel()
            )
        out = sums.astype(np.float64) * unit
        for term in tensor.terms:
            inner = [
                vector @ each
                for vector, each in zip(term, np.split(given, starts[1:-1]), strict=True)
            ]
            for mode, mode_rows in enumerate(np.split(out, starts[1:-1])):
                others = other_modes(mode, tensor.ndim)
                rests = [math.prod(term[j].sum() for j in others if j != k) for k in others]
                mode_rows += np.outer(term[mode], rests @ np.array([inner[k] for k in others]))
        return out * roots

    return times


def shared_fibres(tensor: ThinTensor, mode: int) -> Callable[[Floats], Floats]:
    """Return a function that multiplies by T Tᵀ, less the squares of the stored entries.

    Those squares lie on the diagonal and are mostly noise. Without them, only the columns of T with
    at least two stored entries contribute to the sparse part.
    """
    others = other_modes(mode, tensor.ndim)
    n = tensor.shape[mode]
    keys = sort_keys([tensor.coords[j] for j in others], [tensor.shape[j] for j in others])
    _, fibres, counts = np.unique(keys, return_inverse=True, return_counts=True)
    kept = np.flatnonzero(counts[fibres] > 1)
    rows = tensor.coords[mode][kept]
    columns = np.cumsum(counts > 1)[fibres[kept]] - 1
    stored = sp.csr_array((tensor.stored[kept], (rows, columns)), (n, max(np.sum(counts > 1), 1)))
    squares = np.bincount(rows, tensor.stored[kept] ** 2, n)[:, None]
    own, rest = tensor.factors[mode], [tensor.factors[j] for j in others]
    # Each term's product with the stored entries, and half of that with all the terms.
    mixed = own @ math.prod(each.T @ each for each in rest) / 2
    for place, term in enumerate(tensor.terms):
        entries = math.prod((term[j][tensor.coords[j]] for j in others), start=tensor.stored)
        mixed[:, place] += np.bincount(tensor.coords[mode], entries, n)

    def times(vectors: Floats) -> Floats:
        low_rank = own @ (mixed.T @ vectors) + mixed @ (own.T @ vectors)
        return stored @ (stored.T @ vectors) - squares * vectors + low_rank

    return times


def _leading_eigenvectors(times: Callable[[Floats], Floats], n: int) -> tuple[Floats, Floats]:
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
        """Return the factor that restores the mean noise variance after `unit_length_factors`."""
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
