"""A linear map from any slice of a mode, with or without gaps, to a few coordinates."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, Labels, evenly, expand, is_sparse, to_host, unfold
from ..._core.entries import Entries
from ..._core.low_rank import principal
from ..._core.tensors import SlabTensor, ThinTensor, UnfoldableTensor, WholeTensor, unfoldable
from ..._core.thin_tucker import ThinTucker
from ..._input.data import Data
from ..embed import embed, pair_products, ridge_solutions
from ..normalize import Recipe, Step, normalized, replayed
from ..normalize.far_slices import far_reach, shortened

# Real clusters show in directions below the edge of the noise.
_LEAST_DIRECTIONS = 8
_STEP_SLICES, _STEP_ENTRIES, _TIED = 200, 2**22, 0.05


class Placed(NamedTuple):
    """One row a slice."""

    coordinates: Floats
    outside: Floats
    """The mean square of what the coordinates leave of the observed entries."""
    shares: Floats
    """The share of its entries that is observed."""
    prints: Floats
    """Two numbers that only an equal slice has too, and the length that they are relative to."""


@dataclass(frozen=True)
class Embedding:
    """Arrays have a row for each entry of a slice."""

    mode: int
    origin: tuple[float, float]
    """The centre and the scale of the fit's standard units."""
    factors: list[Floats]
    """For each mode, how far the fit turned each slice down."""
    centre: Floats
    directions: Floats
    """Orthonormal."""
    spreads: Floats
    """The deviation along each, over that of the noise."""
    recipe: Recipe = Recipe()  # noqa: RUF009 (older pickles have none, and find it on the class)
    bases: Sequence[Floats] = ()
    """For a thin tensor, what each mode is first reduced by. A slice is then its projection."""

    def normalized(self, data: Data) -> WholeTensor:
        if self.bases and not is_sparse(data.values):
            data = dataclasses.replace(data, values=Entries.of_dense(to_host(data.values)))
        elif len(data.shape) > 2 and not self.bases:
            data = data.dense("A model of a denser tensor", "Pass fewer slices at a time.")
        return replayed(data, self.recipe, self.mode, self.origin)

    def tensor(self, data: Data) -> UnfoldableTensor:
        if not self.bases:
            return unfoldable(self.normalized(data).seen_from(self.mode, self.factors))
        bases = [own * f[:, None] for own, f in zip(self.bases, self.factors, strict=True)]
        tensor = self.normalized(data)
        assert isinstance(tensor, ThinTensor)
        rows = tensor.project(self.mode, bases) * tensor.evening(self.mode)[:, None]
        widths = [own.shape[1] for j, own in enumerate(bases) if j != self.mode]
        return SlabTensor.of(np.moveaxis(rows.reshape(-1, *widths), 0, self.mode), self.mode)

    def place(self, data: Data) -> Placed:
        """A slice with gaps gets its expected coordinates, as in probabilistic PCA."""
        mode, width, tensor = self.mode, len(self.centre), self.tensor(data)
        counts = tensor.sums(0)[mode]
        centred = tensor.residual(mode, np.ones((len(counts), 1)), self.centre)
        # Saved prints must keep their meaning, and NumPy may change its random numbers.
        marks = np.cos(np.arange(1, width + 1)[:, None] ** 1.5 * np.array([math.e, math.pi**2]))
        products, energies = (
            centred.times(mode, np.c_[marks, self.directions]),
            centred.sums(2)[mode],
        )
        coordinates = targets = products[:, 2:]
        if counts.min() < width - 0.5:
            grams = tensor.observed().times(mode, pair_products(self.directions * self.spreads))
            scores = ridge_solutions(grams, targets * self.spreads, 1.0)
            coordinates = scores * (self.spreads + 1 / self.spreads)
        left = np.maximum(energies - np.einsum("ij,ij->i", coordinates, targets), 0)
        prints = np.c_[products[:, :2], np.sqrt(energies)]
        return Placed(coordinates, left / np.maximum(counts, 1), counts / width, prints)

    def along(self, spanning: Floats, noise: float) -> "Embedding":
        """Take the leading directions of some columns, whose squares add up to the variance."""
        directions, deviations = principal(spanning)
        floor = max(1e-3 * np.mean(deviations**2), 1e-300)
        spreads = np.maximum(deviations / math.sqrt(max(noise, floor)), 0.1)
        return dataclasses.replace(self, directions=directions, spreads=spreads)


def drawn_in(coordinates: Floats) -> Floats:
    """Keep a few far slices from ruling any mean."""
    middle = np.median(coordinates[evenly(len(coordinates), 2000)], axis=0)
    lengths = np.linalg.norm(coordinates - middle, axis=1)
    reach = far_reach(lengths)
    if not 0 < reach < lengths.max():
        return coordinates
    excess = np.maximum(lengths / reach, 1)
    return middle + (coordinates - middle) * (shortened(excess) / excess)[:, None]


class Principal(NamedTuple):
    """The embedding of the fit's own stage, which owes nothing to the labels."""

    embedding: Embedding
    placed: Placed
    rank: int
    shrinkage: Floats
    """A new slice lies this much nearer in than a fitted one, whose noise helped make the map."""
    steps: Floats
    """For each entry of a slice, the step between its values if they are discrete, or else 0."""


def _steps(tensor: WholeTensor, mode: int) -> Floats:
    indices: list[Integers] = [np.arange(n) for n in tensor.shape]
    count = max(_STEP_ENTRIES * tensor.shape[mode] // tensor.size, 8)
    indices[mode] = evenly(tensor.shape[mode], min(count, _STEP_SLICES))
    rows = np.sort(unfold(tensor.part(indices), mode), axis=0)
    counts, columns = (~np.isnan(rows)).sum(axis=0), np.arange(rows.shape[1])
    gaps = np.sort(np.abs(rows - rows[np.maximum(counts - 1, 0) // 2, columns]), axis=0)
    ties = (gaps <= 1e-12).sum(axis=0)
    steps = gaps[np.minimum(ties + (counts - ties) // 4, len(gaps) - 1), columns]
    return np.where((ties > 1) & (ties >= _TIED * counts), np.nan_to_num(steps), 0.0)


def principal_embedding(data: Data, mode: int, steps: Sequence[Step]) -> Principal:
    clustered = normalized(data, steps)
    embedded = embed(clustered, [mode], {})
    own, origin = embedded.embeddings[mode], clustered.origin
    coordinates = own.coordinates[:, : max(own.rank, _LEAST_DIRECTIONS)]
    lengths = np.maximum(np.linalg.norm(coordinates, axis=0), 1e-150)
    empty, is_thin = np.empty(0), clustered.tensor.is_thin
    bases = own.tucker.reducing(mode) if isinstance(own.tucker, ThinTucker) else []
    embedding = Embedding(
        mode, origin, embedded.factors, empty, empty, empty, clustered.recipe, bases
    )
    tensor = embedding.tensor(data)
    weighed = tensor.scaled(mode, own.weighing.factors) if is_thin else own.tucker.seen_from(mode)
    spanning = unfoldable(weighed).combined(mode, own.padded(coordinates / lengths))
    centre = tensor.mean_slice(mode, (own.weighing.factors == 1) * 1.0)
    left = float(np.mean(own.energies) - np.sum(lengths**2) / own.n)
    noise = left / max(own.width - len(lengths), 1)
    embedding = dataclasses.replace(embedding, centre=centre)
    embedding = embedding.along(spanning / math.sqrt(own.n), noise)
    energies = own.n * np.maximum(np.sum((embedding.directions.T @ spanning) ** 2, 1), 1e-300)
    shrinkage = np.clip(1 - left * own.n / energies, 0.2, 1)
    return Principal(embedding, embedding.place(data), own.rank, shrinkage, _steps(tensor, mode))


def centroid_rows(means: Floats, labels: Labels, mode: int) -> Floats:
    """Return the fitted slice of each cluster."""
    own = np.arange(means.shape[mode])
    return unfold(expand(means, [*labels[:mode], own, *labels[mode + 1 :]]), mode)


def block_embedding(principal: Principal, means: Floats, labels: Labels) -> Embedding:
    """The span of the fitted slices, which the other modes' clusters have freed of noise."""
    embedding, mode = principal.embedding, principal.embedding.mode
    others = [factors for j, factors in enumerate(embedding.factors) if j != mode]
    factors = math.prod(np.ix_(*others), start=np.ones(1)).ravel()
    rows, sizes = centroid_rows(means, labels, mode), np.bincount(labels[mode])
    rows = (rows - sizes @ rows / sizes.sum()) * factors * np.sqrt(sizes / sizes.sum())[:, None]
    return embedding.along(rows.T, float(np.median(principal.placed.outside)))
