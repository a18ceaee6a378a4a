"""The rule that places new slices: whichever of a few best reproduces the fit."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Integers, Labels, evenly, to_host, unfold
from ..._core.clustering.centres import nearest_centre, own_squares
from ..._core.partition import members_of
from ..._core.tensors import WholeTensor, unfoldable
from ..._input.data import Data
from .embedding import Embedding, Placed, Principal, block_embedding, centroid_rows, drawn_in
from .prototypes import Prototypes, Sample, confidences, local_means_of, margins, means_of

_JUDGED = 3000
# A later rule has more freedom, which costs it this share of the slices.
_HANDICAP, _CURVED_HANDICAP = 0.01, 0.05
# A slice is unlike a cluster beyond the median distance, plus this many times the way from there
# to the 90th percentile, and beyond this many times the median.
_REACH, _LEAST_REACH = 3.5, 1.15
_SAME = 1e-9


class _Rule(NamedTuple):
    embedding: Embedding
    placed: Placed
    prototypes: Callable[[Floats, Integers], tuple[Prototypes, Sample]]
    handicap: float


class Classifier(NamedTuple):
    embedding: Embedding
    prototypes: Prototypes
    reaches: Floats
    """For each cluster, how far a slice may lie from a prototype, and from the embedding."""
    prints: Floats
    confidences: Floats
    shares: Floats
    noise: float
    """The variance about the block means, in standard units."""
    means: Floats | None = None
    """The block means of normalised data, in standard units. Else the solution's own serve."""

    @property
    def is_curved(self) -> bool:
        return len(self.prototypes.labels) > len(self.reaches)

    def _twins(self, prints: Floats) -> Integers:
        """Return the fitted slice that each one equals, or −1. Its own place comes first."""
        known, order = self.prints, np.argsort(self.prints[:, 0], kind="stable")
        after = np.searchsorted(known[order, 0], prints[:, 0])
        found = np.full(len(prints), -1)
        for places in (order[after - 1], order[after % len(order)], np.arange(len(prints))):
            places = places % len(known)
            errors = np.abs(known[places] - prints).max(axis=1)
            found = np.where(errors <= _SAME * prints[:, 2] + 1e-15, places, found)
        return found

    def predict(self, data: Data, fitted: Integers, reject: bool) -> Integers:
        placed = self.embedding.place(data)
        nearest, distances = _distances(self.prototypes, placed)
        labels = self.prototypes.labels[nearest]
        labels[placed.shares == 0] = np.bincount(fitted).argmax()
        if reject:
            labels[(distances > self.reaches[labels]).any(axis=1) | (placed.shares == 0)] = -1
        twins = self._twins(placed.prints)
        return np.where((twins < 0) | (reject & (placed.shares == 0)), labels, fitted[twins])

    def log_likelihood(self, data: Data, solution: Solution) -> float:
        """Return the mean for a slice, under a mixture of the fitted slices plus white noise."""
        mode, origin = self.embedding.mode, self.embedding.origin
        means = _standard_means(solution, origin) if self.means is None else self.means
        tensor = self.embedding.normalized(data)
        counts, sizes = tensor.sums(0)[mode], np.bincount(solution.labels[mode])
        measure = _squares_by_blocks if tensor.is_thin else _squares_by_entries
        squares = measure(tensor, mode, means, solution.labels)
        mixed = logsumexp(np.log(sizes / sizes.sum()) - squares / (2 * self.noise), axis=1)
        unit = math.log(2 * math.pi * self.noise) / 2 + math.log(origin[1])
        return float(np.mean(mixed - counts * unit))


def _squares_by_entries(tensor: WholeTensor, mode: int, means: Floats, labels: Labels) -> Floats:
    """Return each slice's squared distance from each cluster's fitted slice."""
    tensor = unfoldable(tensor)
    rows, sizes = centroid_rows(means, labels, mode), np.bincount(labels[mode])
    middle = (sizes @ rows / sizes.sum())[:, None]
    centred, offsets = (
        tensor.residual(mode, np.ones((tensor.shape[mode], 1)), middle),
        rows.T - middle,
    )
    squares = tensor.observed().times(mode, offsets**2) - 2 * centred.times(mode, offsets)
    return squares + centred.sums(2)[mode][:, None]


def _squares_by_blocks(tensor: WholeTensor, mode: int, means: Floats, labels: Labels) -> Floats:
    cells, rows = (
        [*labels[:mode], np.arange(tensor.shape[mode]), *labels[mode + 1 :]],
        unfold(means, mode),
    )
    sums, counts = (unfold(each.cell_sums(cells), mode) for each in (tensor, tensor.observed()))
    return tensor.sums(2)[mode][:, None] - 2 * sums @ rows.T + counts @ rows.T**2


def _standard_means(solution: Solution, origin: tuple[float, float]) -> Floats:
    return to_host(solution.block_means).astype(np.float64) / origin[1] - origin[0] / origin[1]


def _distances(prototypes: Prototypes, placed: Placed) -> tuple[Integers, Floats]:
    """Return each slice's nearest prototype, and its distances from that and from the embedding."""
    scale = np.abs(prototypes.centres).max() or 1.0
    points = np.clip(placed.coordinates, -1e9 * scale, 1e9 * scale) / scale
    nearest = nearest_centre(points, prototypes.centres / scale)
    squares = own_squares(placed.coordinates, prototypes.centres, nearest) * placed.shares**2
    return nearest, np.sqrt(np.c_[squares, placed.outside])


def _reaches(distances: Floats, labels: Integers, free_share: Floats, floor: float) -> Floats:
    def reach(some: Floats) -> Floats:
        middle, high = np.quantile(some, [0.5, 0.9], axis=0)
        return np.maximum(middle + _REACH * (high - middle), _LEAST_REACH * middle)

    pooled = np.maximum(reach(distances), floor)
    own = [np.maximum(reach(distances[members]), pooled) for members in members_of(labels)]
    # What was fitted to these slices lies nearer to them than it will to new ones.
    return np.array(own) * np.sqrt((2 - free_share) / free_share)


def _rules(data: Data, means: Floats, labels: Labels, principal: Principal) -> Iterator[_Rule]:
    embedding, placed = principal.embedding, principal.placed
    # In a matrix the columns' clusters were fitted to the same noise as these slices, and would
    # flatter them. A slice of a tensor has far more entries than the other modes have labels.
    if len(data.shape) > 2 and labels[embedding.mode].any() and not embedding.bases:
        blocks = block_embedding(principal, means, labels)
        yield _Rule(blocks, blocks.place(data), means_of, 0.0)
    shrunk = placed._replace(coordinates=placed.coordinates * principal.shrinkage)
    yield _Rule(embedding, shrunk, means_of, _HANDICAP)
    yield _Rule(embedding, shrunk, local_means_of, _CURVED_HANDICAP)


def _blocks(tensor: WholeTensor, labels: Labels) -> tuple[Floats, float]:
    """Return the means of the observed entries, and the variance about them."""
    sums, counts = tensor.cell_sums(labels), tensor.observed().cell_sums(labels)
    means = sums / np.maximum(counts, 1)
    return means, float(tensor.sums(2)[0].sum() - np.vdot(sums, means)) / max(counts.sum(), 1)


def make_classifier(data: Data, solution: Solution, principal: Principal) -> Classifier:
    labels, best = solution.labels[principal.embedding.mode], -math.inf
    judged = np.argsort(principal.placed.prints[:, 0])[evenly(len(labels), _JUDGED)]
    means, variance = _blocks(principal.embedding.normalized(data), solution.labels)
    own_means = means if principal.embedding.recipe.steps else None
    if own_means is None:
        means = _standard_means(solution, principal.embedding.origin)
    for rule in _rules(data, means, solution.labels, principal):
        if best >= 1 - rule.handicap:
            break
        points = drawn_in(rule.placed.coordinates)
        points = points / (scale := np.abs(points).max() or 1.0)
        found = rule.prototypes(points, labels)
        if (share := np.mean(margins(*found, points, labels, judged) > 0) - rule.handicap) > best:
            best, chosen = share, (rule, points, scale, *found)
    (embedding, placed, _, _), points, scale, prototypes, sample = chosen
    within = margins(prototypes, sample, points, labels, np.arange(len(labels)))
    prototypes = prototypes._replace(centres=prototypes.centres * scale)
    fitted = np.array([len(prototypes.labels) / len(sample.slices), points.shape[1] / len(labels)])
    free_share = np.maximum(1 - fitted, 0.1)
    reaches = _reaches(_distances(prototypes, placed)[1], labels, free_share, 1e-6 * scale)
    noise = max(variance, 1e-12 * scale**2)
    sure = confidences(within, placed.shares)
    return Classifier(
        embedding, prototypes, reaches, placed.prints, sure, placed.shares, noise, own_means
    )
