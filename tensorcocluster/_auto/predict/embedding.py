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
from ..embed import (
    TensorEmbedding,
    pair_products,
    ridge_solutions,
    single_moves,
    steps_between_values,
)
from ..normalize import Normalized, Recipe, dense_part, replayed

# At least this many directions are kept, because real clusters also show below the noise edge.
_LEAST_DIRECTIONS = 8
# The steps between discrete values are measured on at most this many slices.
_STEP_SLICES = 200
# Where slices are large, fewer are used, with about this many entries in all.
_STEP_ENTRIES = 2**22


class Placed(NamedTuple):
    """Slices as an `Embedding` places them. Each array has a row for each slice."""

    coordinates: Floats
    outside: Floats
    """The mean square of the observed entries' residuals from the coordinates."""
    shares: Floats
    """The share of its entries that is observed."""
    prints: Floats
    """A fingerprint: two fixed projections that only an equal slice shares, and the norm."""


@dataclass(frozen=True)
class Embedding:
    """The map from a raw slice of `mode` to its coordinates.

    `centre`, the mean slice, and `directions` have a row for each entry of a slice.
    """

    mode: int
    origin: tuple[float, float]
    factors: list[Floats]
    """For each mode, the factor by which the fit rescaled each slice."""
    centre: Floats
    directions: Floats
    spreads: Floats
    """The standard deviation along each direction, over that of the noise."""
    recipe: Recipe = Recipe()  # noqa: RUF009 (older pickles have none, and find it on the class)
    bases: Sequence[Floats] = ()
    """For a thin tensor, a basis for each mode. A slice is first replaced by its projection."""

    def normalized(self, data: Data) -> WholeTensor:
        """Return the data normalised as the fitted data were, and thin only if those were."""
        if self.bases and not is_sparse(data.values):
            data = dataclasses.replace(data, values=Entries.of_dense(to_host(data.values)))
        elif len(data.shape) > 2 and not self.bases:
            data = data.dense("A model of a denser tensor", "Pass fewer slices at a time.")
        return replayed(data, self.recipe, self.mode, self.origin)

    def tensor(self, data: Data) -> UnfoldableTensor:
        """Return the normalised data with the other modes rescaled, and reduced by any `bases`."""
        if not self.bases:
            return unfoldable(self.normalized(data).with_others_scaled(self.mode, self.factors))
        bases = [basis * f[:, None] for basis, f in zip(self.bases, self.factors, strict=True)]
        tensor = self.normalized(data)
        assert isinstance(tensor, ThinTensor)
        rows = tensor.project(self.mode, bases) * tensor.unit_length_factors(self.mode)[:, None]
        widths = [basis.shape[1] for j, basis in enumerate(bases) if j != self.mode]
        return SlabTensor.of(np.moveaxis(rows.reshape(-1, *widths), 0, self.mode), self.mode)

    def place(self, data: Data) -> Placed:
        """Return the coordinates of the slices in `data`.

        A slice with gaps gets its expected coordinates, as in probabilistic PCA.
        """
        mode = self.mode
        width = len(self.centre)
        tensor = self.tensor(data)
        counts = tensor.sums(0)[mode]
        centred = tensor.residual(mode, np.ones((len(counts), 1)), self.centre)
        # The fingerprints' directions come from a formula. Random ones could change with NumPy's
        # version, and saved fingerprints would then no longer match.
        print_directions = np.cos(
            np.arange(1, width + 1)[:, None] ** 1.5 * np.array([math.e, math.pi**2])
        )
        products = centred.times(mode, np.c_[print_directions, self.directions])
        energies = centred.sums(2)[mode]
        coordinates = targets = products[:, 2:]
        if counts.min() < width - 0.5:
            grams = tensor.observed().times(mode, pair_products(self.directions * self.spreads))
            scores = ridge_solutions(grams, targets * self.spreads, 1.0)
            coordinates = scores * (self.spreads + 1 / self.spreads)
        unexplained = np.maximum(energies - np.einsum("ij,ij->i", coordinates, targets), 0)
        prints = np.c_[products[:, :2], np.sqrt(energies)]
        return Placed(coordinates, unexplained / np.maximum(counts, 1), counts / width, prints)

    def along(self, spanning: Floats, noise: float) -> "Embedding":
        """Return the embedding along the principal directions of the columns of `spanning`.

        `spanning` times its transpose is the slices' covariance, and `noise` an entry's variance.
        """
        directions, deviations = principal(spanning)
        floor = max(1e-3 * np.mean(deviations**2), 1e-300)
        spreads = np.maximum(deviations / math.sqrt(max(noise, floor)), 0.1)
        return dataclasses.replace(self, directions=directions, spreads=spreads)


class Principal(NamedTuple):
    """An embedding on a mode's principal components, and the fitted slices placed in it.

    It does not depend on the labels.
    """

    embedding: Embedding
    placed: Placed
    rank: int
    shrinkage: Floats
    """For each direction, the size of a new slice's coordinate over that of a fitted slice's.

    A fitted slice's is larger, because the direction was partly fitted to its noise.
    """

    def moves(self, data: Data) -> Floats:
        """Return a row for each way in which a step of a discrete entry moves a fitted slice."""
        mode, tensor = self.embedding.mode, self.embedding.tensor(data)
        indices: list[Integers] = [np.arange(n) for n in tensor.shape]
        count = max(_STEP_ENTRIES * tensor.shape[mode] // tensor.size, 8)
        indices[mode] = evenly(tensor.shape[mode], min(count, _STEP_SLICES))
        rows = unfold(tensor.part(indices), mode)
        is_reduced = tuple(tensor.shape) != data.shape
        raw = rows if is_reduced else unfold(dense_part(data.values, indices), mode)
        coordinates = self.placed.coordinates[indices[mode]]
        return single_moves(
            raw, steps_between_values(raw, rows), self.embedding.directions, coordinates
        )


def principal_embedding(data: Data, clustered: Normalized, embedded: TensorEmbedding) -> Principal:
    """Return the map that gives any slice the principal components of the one embedded mode."""
    (mode,) = embedded.embeddings
    fitted = embedded.embeddings[mode]
    tucker = fitted.tucker
    # The centre and the directions are filled in below, from the tensor that this much gives.
    embedding = Embedding(
        mode=mode,
        origin=clustered.origin,
        factors=embedded.factors,
        centre=np.empty(0),
        directions=np.empty(0),
        spreads=np.empty(0),
        recipe=clustered.recipe,
        bases=tucker.projection_bases(mode) if isinstance(tucker, ThinTucker) else [],
    )
    tensor = embedding.tensor(data)
    factors = fitted.weighing.factors
    embedding = dataclasses.replace(embedding, centre=tensor.mean_slice(mode, (factors == 1) * 1.0))

    # The directions are the combinations of the slices that the principal components weigh.
    coordinates = fitted.coordinates[:, : max(fitted.rank, _LEAST_DIRECTIONS)]
    lengths = np.maximum(np.linalg.norm(coordinates, axis=0), 1e-150)
    weighed = tensor.scaled(mode, factors) if fitted.is_thin else tucker.with_others_scaled(mode)
    spanning = unfoldable(weighed).combined(mode, fitted.padded(coordinates / lengths))
    unexplained = float(np.mean(fitted.energies) - np.sum(lengths**2) / fitted.n)
    noise = unexplained / max(fitted.width - len(lengths), 1)
    embedding = embedding.along(spanning / math.sqrt(fitted.n), noise)

    energies = fitted.n * np.maximum(np.sum((embedding.directions.T @ spanning) ** 2, 1), 1e-300)
    shrinkage = np.clip(1 - unexplained * fitted.n / energies, 0.2, 1)
    return Principal(embedding, embedding.place(data), fitted.rank, shrinkage)


def centroid_rows(means: Floats, labels: Labels, mode: int) -> Floats:
    """Return a row for each cluster of a mode: the slice that the block means give its members."""
    clusters = np.arange(means.shape[mode])
    return unfold(expand(means, [*labels[:mode], clusters, *labels[mode + 1 :]]), mode)


def block_embedding(principal: Principal, means: Floats, labels: Labels) -> Embedding:
    """Return an embedding on the span of `centroid_rows`.

    Those rows are averages over the other modes' clusters, and so hold little noise.
    """
    embedding = principal.embedding
    mode = embedding.mode
    others = [factors for j, factors in enumerate(embedding.factors) if j != mode]
    factors = math.prod(np.ix_(*others), start=np.ones(1)).ravel()
    rows = centroid_rows(means, labels, mode)
    sizes = np.bincount(labels[mode])
    rows = (rows - sizes @ rows / sizes.sum()) * factors * np.sqrt(sizes / sizes.sum())[:, None]
    return embedding.along(rows.T, float(np.median(principal.placed.outside)))
