"""A few denoised coordinates for every slice, from a Tucker approximation of the data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import (
    Array,
    Floats,
    all_to_host,
    double_precision,
    is_on_host,
    library,
    mode_product,
    namespace,
    other_modes,
    settled,
    to_host,
    unfold,
)
from .._input.data import Data
from .._memory import require_memory
from .cleaning import additive_fill, slice_sums, spread, trim

LEAST_RANK = 3
_MOST_RANK = 30
_MOST_COLUMNS = 2048
_LONGEST_GRAM = 1500
_FILLING_ROUNDS = 8
_COPIES = 5
# A signal that barely shows in any one unfolding takes more sweeps to emerge.
_SWEEPS, _FAINT_SWEEPS = 2, 8


class Coordinates(NamedTuple):
    """One row a slice: principal components, of which the first `rank` stand out from the noise."""

    rows: Floats
    rank: int


def principal(rows: Floats, most: int = _MOST_RANK) -> tuple[Floats, Floats]:
    """Return the leading left singular vectors and values, through the smaller Gram matrix."""
    is_wide = rows.shape[0] <= rows.shape[1]
    squares, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    keep = max(min(most, int(np.sum(squares > 1e-13 * squares[-1]))), 1)
    values, vectors = np.sqrt(np.maximum(squares[::-1][:keep], 1e-300)), vectors[:, ::-1][:, :keep]
    return (vectors if is_wide else rows @ vectors / values), values


def _median_of_noise(ratio: float) -> float:
    """The median of the Marchenko–Pastur law, to about 1%, for an aspect ratio up to 1."""
    return 1 - ratio / 3 - 0.014 * ratio**2


def _spectrum(tensor: Array, mode: int) -> tuple[Floats, Floats, float]:
    """Return a mode's leading vectors, their squared singular values, and the noise variance."""
    xp, n, others = namespace(tensor), tensor.shape[mode], other_modes(mode, tensor.ndim)
    size = math.prod(tensor.shape)
    if n <= _LONGEST_GRAM:
        if library(tensor) == "dask":  # or every pair of its chunks would have to meet
            tensor = tensor.rechunk({mode: -1} | dict.fromkeys(others, "auto"))
        gram = to_host(xp.tensordot(tensor, tensor, axes=(others, others))).astype(np.float64)
        squares, vectors = np.linalg.eigh(gram)
        noise = np.median(squares) / (size / n) / _median_of_noise(n * n / size)
        return vectors[:, ::-1], squares[::-1], noise
    vectors = np.random.default_rng(0).normal(size=(n, 2 * _MOST_RANK))
    for _ in range(6):
        reduced = mode_product(tensor, np.linalg.qr(vectors)[0].T, mode)
        image = to_host(xp.tensordot(tensor, reduced, axes=(others, others))).astype(np.float64)
        vectors, squares, _ = np.linalg.svd(image, full_matrices=False)
    return vectors, squares, (float(xp.sum(tensor * tensor)) - squares.sum()) / size


def _shortest_first(tensor: Array) -> list[int]:
    """Order the modes by length, and equal ones by their data, never by their position."""
    xp, keys = namespace(tensor), np.zeros(tensor.ndim)
    if len(set(tensor.shape)) < tensor.ndim:
        filled = xp.where(xp.isnan(tensor), 0.0, tensor)
        sums = all_to_host(*(slice_sums(filled * filled, mode) for mode in range(tensor.ndim)))
        keys = np.array([np.var(each) for each in sums])
    return np.lexsort((keys, tensor.shape)).tolist()


class Sketch:
    """The cleaned data, in standard units, and a basis for the signal of each mode."""

    def __init__(self, data: Data) -> None:
        values, xp = data.values, namespace(data.values)
        self.shape, self.size = tuple(values.shape), math.prod(values.shape)
        if is_on_host(values):
            require_memory(
                8 * _COPIES * self.size,
                f"X has {self.size:,} entries, so finding its weights",
                "Pass your own weights, fewer slices, or a Dask array with a cluster.",
            )
        self.observed_share = 1 - data.units.n_missing / self.size
        self._energies: dict[int, float] = {}
        with double_precision(values):
            self.tensor = settled(data.units.standardise(values))
            self.shortest_first = _shortest_first(self.tensor)
            if data.units.n_missing:
                observed = ~xp.isnan(self.tensor)
                self.tensor = additive_fill(self.tensor, observed, self.shortest_first)
            self.far = [np.zeros(n, dtype=bool) for n in self.shape]
            for mode in reversed(self.shortest_first):
                self.tensor, self.far[mode] = trim(self.tensor, mode)
            self.tensor = settled(self.tensor - xp.mean(self.tensor))
            for _ in range(_FILLING_ROUNDS if data.units.n_missing and values.ndim > 1 else 0):
                self._fit(roughly=True)
                self.tensor = settled(xp.where(observed, self.tensor, self._approximation()))
            self._fit()

    def _fit(self, roughly: bool = False) -> None:
        """Start from each mode's own spectrum, then refine each basis given the others (HOOI)."""
        order, longest = len(self.shape), self.shortest_first[-1]
        most = min(_MOST_RANK, max(int(_MOST_COLUMNS ** (1 / max(order - 1, 1))), 2))
        spectra = {mode: _spectrum(self.tensor, mode) for mode in self.shortest_first[:-1]}
        energy = float(namespace(self.tensor).sum(self.tensor * self.tensor)) / self.size
        noises = [energy, *(noise for _, _, noise in spectra.values())]
        if order > 2 and self.shape[longest] ** 2 > self.size:
            # Signal can fill a short mode's spectrum, but hardly that of all of them at once.
            noises.append(_spectrum(unfold(self.tensor, longest), 1)[2])
        self.noise = max(min(noises), 1e-12 * energy, 1e-300)
        self.bases: list[Floats | None] = [None] * order
        self.ranks = [1] * order
        for mode, (vectors, squares, _) in spectra.items():
            self.ranks[mode] = self._rank(
                squares, self.shape[mode], self.size / self.shape[mode], most
            )
            self.bases[mode] = vectors[:, : self._carried(mode, most)]
        is_faint = min((self.ranks[mode] for mode in spectra), default=0) < 2
        sweeps = 0 if order <= 2 or roughly else _FAINT_SWEEPS if is_faint else _SWEEPS
        for mode in [longest, *(self.shortest_first * sweeps)]:
            rows = self.project(mode, self.bases)
            vectors, values = principal(rows, most)
            if order == 2:
                self.ranks[mode] = self.ranks[self.shortest_first[0]]
            elif mode == longest:
                self.ranks[mode] = self._rank(
                    values**2, self.shape[mode], self.size / self.shape[mode], most
                )
            self.bases[mode] = vectors[:, : self._carried(mode, most)]

    def _rank(self, squares: Floats, n: float, m: float, most: int) -> int:
        """Count the singular values above the edge of the noise, with room for its fluctuation."""
        edge = self.noise * (math.sqrt(n) + math.sqrt(m) + 1) ** 2
        return min(int(np.sum(squares > edge)), most)

    def _carried(self, mode: int, most: int) -> int:
        # A matrix loses nothing by carrying more. In a tensor, spare vectors fit noise.
        return most if len(self.shape) == 2 else min(max(self.ranks[mode] + 1, LEAST_RANK), most)

    def release(self) -> None:
        """Free the cleaned copy of the data. Nothing can be projected afterwards."""
        self.tensor = None

    def signal_basis(self, mode: int, least: int = 1) -> Floats:
        basis = self.bases[mode]
        assert basis is not None
        return basis[:, : max(self.ranks[mode], least)]

    def _seen_from(self, mode: int) -> Array:
        """Return the data with other modes' far slices blanked, so that they sway nothing."""
        tensor = self.tensor
        for other, is_far in enumerate(self.far):
            if other != mode and is_far.any():
                tensor = tensor * spread(~is_far, other, tensor)
        return tensor

    def energy(self, mode: int) -> float:
        """Return the sum of squares of a mode's slices about their mean."""
        if mode not in self._energies:
            with double_precision(self.tensor):
                xp, tensor = namespace(self.tensor), self._seen_from(mode)
                deviation = tensor - xp.mean(tensor, axis=mode, keepdims=True)
                self._energies[mode] = float(xp.sum(deviation * deviation))
        return self._energies[mode]

    def _approximation(self) -> Array:
        tensor, bases = self.tensor, [self.signal_basis(mode) for mode in range(len(self.shape))]
        for mode in reversed(self.shortest_first):
            tensor = mode_product(tensor, bases[mode].T, mode)
        for mode, basis in enumerate(bases):
            tensor = mode_product(tensor, basis, mode)
        return tensor

    def project(self, mode: int, bases: Sequence[Floats | None]) -> Floats:
        """Return a mode's slices, on the host, with every other mode reduced by its basis."""
        with double_precision(self.tensor):
            tensor = self._seen_from(mode)
            for other in reversed(self.shortest_first):
                if other != mode and (basis := bases[other]) is not None:
                    tensor = mode_product(tensor, basis.T, other)
            return unfold(to_host(tensor), mode)

    def coordinates(self, mode: int) -> Coordinates:
        rows = self.project(mode, self.bases)
        rows = rows - rows.mean(axis=0)
        vectors, values = principal(rows)
        n = self.shape[mode]
        rank = self._rank(values**2, n, self.size / n, _MOST_RANK)
        return Coordinates(vectors * values, min(max(rank, LEAST_RANK), len(values)))
