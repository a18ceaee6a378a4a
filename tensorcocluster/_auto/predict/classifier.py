"""The classifier that labels new slices, by their nearest prototype in an embedding.

A rule is an embedding and a kind of prototypes. The classifier uses whichever of a few rules best
reproduces the fitted labels.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Integers, Labels, evenly, to_host, unfold
from ..._core.clustering.centres import nearest_centre, squares_to_centre
from ..._core.partition import members_of
from ..._core.tensors import WholeTensor, unfoldable
from ..._input.data import Data
from ..far import drawn_in
from .embedding import Embedding, Placed, Principal, block_embedding, centroid_rows
from .prototypes import Prototypes, Sample, confidences, local_means_of, margins, means_of

# The rules are compared on at most this many slices.
_JUDGED = 3000
# A more flexible rule must reproduce more labels. Its share of them is lowered by this much for
# means of principal components,
_HANDICAP = 0.01
# and by this much for several local means in each cluster.
_CURVED_HANDICAP = 0.05
# A cluster's reach is its median distance, plus this many times the way on to the 90th percentile.
_REACH = 3.5
# The reach is also at least this many times the median.
_LEAST_REACH = 1.15
# Two slices are equal if their fingerprints agree to this share of their norm.
_SAME = 1e-9


class _Rule(NamedTuple):
    embedding: Embedding
    placed: Placed
    prototypes: Callable[[Floats, Integers], tuple[Prototypes, Sample]]
    handicap: float


class Classifier(NamedTuple):
    """All that is needed to label and score new slices of one mode, without the fitted data."""

    embedding: Embedding
    prototypes: Prototypes
    reaches: Floats
    """For each cluster, the two `_distances` beyond which a slice can be rejected."""
    prints: Floats
    """The fitted slices' fingerprints; see `Placed`."""
    confidences: Floats
    shares: Floats
    noise: float
    """The variance about the block means, in standard units."""
    means: Floats | None = None
    """The block means in standard units if the data were normalised. None means the solution's."""

    @property
    def is_curved(self) -> bool:
        return len(self.prototypes.labels) > len(self.reaches)

    def block_means(self, solution: Solution) -> Floats:
        return (
            _standard_means(solution, self.embedding.origin) if self.means is None else self.means
        )

    def _equal_fitted(self, prints: Floats) -> Integers:
        """Return the fitted slice that each fingerprint matches, or −1 for none.

        Of several matches, the one at the same position wins. So predicting the fitted data gives
        the fitted labels, even if equal slices have different ones.
        """
        known = self.prints
        order = np.argsort(known[:, 0], kind="stable")
        after = np.searchsorted(known[order, 0], prints[:, 0])
        found = np.full(len(prints), -1)
        for places in (order[after - 1], order[after % len(order)], np.arange(len(prints))):
            places = places % len(known)
            errors = np.abs(known[places] - prints).max(axis=1)
            found = np.where(errors <= _SAME * prints[:, 2] + 1e-15, places, found)
        return found

    def predict(self, data: Data, fitted: Integers, reject: bool) -> Integers:
        """Return a label for each slice of `data`, given the `fitted` labels.

        A slice that equals a fitted one gets its label, and a slice with no observed entry gets the
        commonest. With `reject`, the latter gets −1, as does a new slice beyond its cluster's
        reach.
        """
        placed = self.embedding.place(data)
        nearest, distances = _distances(self.prototypes, placed)
        labels = self.prototypes.labels[nearest]
        labels[placed.shares == 0] = np.bincount(fitted).argmax()
        if reject:
            labels[(distances > self.reaches[labels]).any(axis=1) | (placed.shares == 0)] = -1
        equal = self._equal_fitted(placed.prints)
        return np.where((equal < 0) | (reject & (placed.shares == 0)), labels, fitted[equal])

    def log_likelihood(self, data: Data, solution: Solution) -> float:
        mode = self.embedding.mode
        origin = self.embedding.origin
        means = self.block_means(solution)
        tensor = self.embedding.normalized(data)
        counts = tensor.sums(0)[mode]
        sizes = np.bincount(solution.labels[mode])
        measure = _squares_by_blocks if tensor.is_thin else _squares_by_entries
        squares = measure(tensor, mode, means, solution.labels)
        mixed = logsumexp(np.log(sizes / sizes.sum()) - squares / (2 * self.noise), axis=1)
        log_normaliser = math.log(2 * math.pi * self.noise) / 2 + math.log(origin[1])
        return float(np.mean(mixed - counts * log_normaliser))


def _squares_by_entries(tensor: WholeTensor, mode: int, means: Floats, labels: Labels) -> Floats:
    """Return each slice's squared distance from each of `centroid_rows`, where it is observed."""
    rows, sizes = centroid_rows(means, labels, mode), np.bincount(labels[mode])
    return unfoldable(tensor).squares_from(mode, rows.T, (sizes @ rows / sizes.sum())[:, None])


def _squares_by_blocks(tensor: WholeTensor, mode: int, means: Floats, labels: Labels) -> Floats:
    """Return what `_squares_by_entries` does, from sums over blocks, for a thin tensor."""
    cells = [*labels[:mode], np.arange(tensor.shape[mode]), *labels[mode + 1 :]]
    rows = unfold(means, mode)
    sums, counts = (unfold(each.cell_sums(cells), mode) for each in (tensor, tensor.observed()))
    return tensor.sums(2)[mode][:, None] - 2 * sums @ rows.T + counts @ rows.T**2


def _standard_means(solution: Solution, origin: tuple[float, float]) -> Floats:
    return to_host(solution.block_means).astype(np.float64) / origin[1] - origin[0] / origin[1]


def _distances(prototypes: Prototypes, placed: Placed) -> tuple[Integers, Floats]:
    """Return each slice's nearest prototype, and two distances for each slice.

    The first is from that prototype, and the second from the subspace of the embedding.
    """
    scale = np.abs(prototypes.centres).max() or 1.0
    points = np.clip(placed.coordinates, -1e9 * scale, 1e9 * scale) / scale
    nearest = nearest_centre(points, prototypes.centres / scale)
    squares = squares_to_centre(placed.coordinates, prototypes.centres, nearest) * placed.shares**2
    return nearest, np.sqrt(np.c_[squares, placed.outside])


def _reaches(distances: Floats, labels: Integers, free_share: Floats, floor: float) -> Floats:
    """Return `Classifier.reaches`, from the fitted slices' two `distances`.

    No cluster's reach is below that of all slices together. `free_share` has, for each distance,
    the share of its degrees of freedom that the fit did not use.
    """

    def reach(some: Floats) -> Floats:
        middle, high = np.quantile(some, [0.5, 0.9], axis=0)
        return np.maximum(middle + _REACH * (high - middle), _LEAST_REACH * middle)

    pooled = np.maximum(reach(distances), floor)
    by_cluster = [np.maximum(reach(distances[members]), pooled) for members in members_of(labels)]
    # The prototypes and the subspace were fitted to these slices, so new ones will lie further out.
    return np.array(by_cluster) * np.sqrt((2 - free_share) / free_share)


def _rules(data: Data, means: Floats, labels: Labels, principal: Principal) -> Iterator[_Rule]:
    embedding = principal.embedding
    placed = principal.placed
    # The block embedding is only for tensors. In a matrix the columns' clusters were fitted to the
    # noise of these same slices, so it would seem better than it is. A slice of a tensor has far
    # more entries than the other modes have labels.
    if len(data.shape) > 2 and labels[embedding.mode].any() and not embedding.bases:
        blocks = block_embedding(principal, means, labels)
        yield _Rule(blocks, blocks.place(data), means_of, 0.0)
    shrunk = placed._replace(coordinates=placed.coordinates * principal.shrinkage)
    yield _Rule(embedding, shrunk, means_of, _HANDICAP)
    yield _Rule(embedding, shrunk, local_means_of, _CURVED_HANDICAP)


def _blocks(tensor: WholeTensor, labels: Labels) -> tuple[Floats, float]:
    """Return the block means of the observed entries, and the variance about them."""
    sums, counts = tensor.cell_sums(labels), tensor.observed().cell_sums(labels)
    means = sums / np.maximum(counts, 1)
    return means, float(tensor.sums(2)[0].sum() - np.vdot(sums, means)) / max(counts.sum(), 1)


def make_classifier(data: Data, solution: Solution, principal: Principal) -> Classifier:
    labels = solution.labels[principal.embedding.mode]
    judged = np.argsort(principal.placed.prints[:, 0])[evenly(len(labels), _JUDGED)]
    means, variance = _blocks(principal.embedding.normalized(data), solution.labels)
    is_normalized = bool(principal.embedding.recipe.steps)
    if not is_normalized:
        means = _standard_means(solution, principal.embedding.origin)

    best_score = -math.inf
    for rule in _rules(data, means, solution.labels, principal):
        if best_score >= 1 - rule.handicap:  # no further rule can win
            break
        points = drawn_in(rule.placed.coordinates)
        scale = np.abs(points).max() or 1.0
        points = points / scale
        prototypes, sample = rule.prototypes(points, labels)
        share_reproduced = np.mean(margins(prototypes, sample, points, labels, judged) > 0)
        if (score := share_reproduced - rule.handicap) > best_score:
            best_score = score
            best = rule, points, scale, prototypes, sample
    rule, points, scale, prototypes, sample = best

    placed = rule.placed
    all_margins = margins(prototypes, sample, points, labels, np.arange(len(labels)))
    prototypes = prototypes._replace(centres=prototypes.centres * scale)
    # The shares of the degrees of freedom that the prototypes and the directions have used.
    used = np.array([len(prototypes.labels) / len(sample.slices), points.shape[1] / len(labels)])
    distances = _distances(prototypes, placed)[1]
    return Classifier(
        embedding=rule.embedding,
        prototypes=prototypes,
        reaches=_reaches(distances, labels, np.maximum(1 - used, 0.1), floor=1e-6 * scale),
        prints=placed.prints,
        confidences=confidences(all_margins, placed.shares),
        shares=placed.shares,
        noise=max(variance, 1e-12 * scale**2),
        means=means if is_normalized else None,
    )
