"""A test for a valley in the density between a cluster and its nearest.

The clusters were chosen on the same data, and two things allow for that. Each slice is projected
on a way from one cluster to the other that was found without it. And slices are counted whatever
their labels, since two cells of any partition have a waist where they meet.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import cluster_means, nearest_centre, own_squares
from ..._core.partition import members_of
from ..predict.embedding import Principal, drawn_in
from .windows import LARGEST_P, valley_p

LEVEL = 0.05
# With fewer slices, even a wide gap is seldom significant.
_FEWEST_TESTED = 8
_SPLITS, _FOLDS = 7, 3
_MOST_TESTED = 1000  # slices of the smaller cluster
# A test looks at only this many clusters around its own, so that its cost does not grow with all.
_NEIGHBOURS = 64
# The way leans to Fisher's as far as there are more slices than this for each coordinate.
_PRIOR_SLICES = 40
# A bent border can follow chance gaps, so its valley must be this deep, in so few dimensions.
_CURVED_DEPTH, _CURVED_RANK = 0.5, 3


def are_tested(sizes: Integers, p_values: Floats) -> np.ndarray:
    """Exactly 1 stands for no test, and a tiny cluster has one only if it passes."""
    return (p_values < LEVEL) | ((p_values < 1) & (sizes >= _FEWEST_TESTED))


def p_texts(sizes: Integers, p_values: Floats) -> list[str]:
    def text(p: float) -> str:
        return (
            "p < 0.001" if p < 0.001 else "p > 0.99" if p > 0.99 else f"p = {p:.{2 + (p < 0.1)}f}"
        )

    pairs = zip(p_values.tolist(), are_tested(sizes, p_values), strict=True)
    return [text(p) if is_tested else "no test" for p, is_tested in pairs]


class _Slices(NamedTuple):
    points: Floats
    labels: Integers
    means: Floats
    grain: Floats
    """Maps a direction to the steps that discrete entries take along it."""


class _Projected(NamedTuple):
    places: Floats
    """NaN for a slice that is not counted."""
    step: float


Projection = Callable[[_Slices, tuple[int, int], np.ndarray, Floats], _Projected]


def _straight(
    slices: _Slices, pair: tuple[int, int], learning: np.ndarray, points: Floats
) -> _Projected:
    learnt = [slices.points[(slices.labels == cluster) & learning] for cluster in pair]
    ends, left = [each.mean(axis=0) for each in learnt], np.vstack([e - e.mean(0) for e in learnt])
    scatter = left.T @ left
    prior = (_PRIOR_SLICES * np.trace(scatter) / len(left) + 1e-12) * np.eye(len(scatter))
    whitening = np.linalg.inv(np.linalg.cholesky(scatter + prior)).T
    middle, way = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) @ whitening
    squared_length = way @ way + 1e-300
    direction = whitening @ way / squared_length
    places = (points - middle) @ direction
    # A third cluster beside the way would fill the valley. Walls along the way keep it out, and
    # unlike the labels they cannot make a waist.
    offsets = (np.delete(slices.means, pair, axis=0) - middle) @ whitening
    along = offsets @ way / squared_length
    asides = (offsets - along[:, None] * way)[np.abs(along) < 0.5]
    heights = (points - middle) @ (whitening @ asides.T)
    places[(heights > (asides**2).sum(axis=1) / 2).any(axis=1)] = np.nan
    return _Projected(places, np.abs(slices.grain @ direction).max(initial=0))


def _curved(
    slices: _Slices, pair: tuple[int, int], learning: np.ndarray, points: Floats
) -> _Projected:
    """Measure from the first cluster's border, wherever that runs."""
    inside = slices.labels == pair[0]
    inner, outer = (
        np.sqrt(own_squares(points, known, nearest_centre(points, known)))
        for known in (slices.points[inside & learning], slices.points[~inside & learning])
    )
    return _Projected((inner - outer) / 2, np.linalg.norm(slices.grain, axis=1).max(initial=0))


def _median_p(
    slices: _Slices,
    pair: tuple[int, int],
    project: Projection,
    depth: float,
    rng: np.random.Generator,
) -> float:
    n, found = len(slices.labels), []
    for _ in range(_SPLITS):
        folds, places = np.empty(n, np.int64), np.empty(n)
        folds[np.lexsort((rng.random(n), slices.labels))] = np.arange(n) % _FOLDS
        for fold in range(_FOLDS):
            own, step = project(slices, pair, folds != fold, slices.points[folds == fold])
            # Discrete values have valleys between them, which noise of half a step fills.
            places[folds == fold] = own + step / 2 * rng.normal(size=len(own))
        counted = ~np.isnan(places)
        found.append(valley_p(places[counted], [slices.labels[counted] == c for c in pair], depth))
    return float(np.median(found))


def _neighbourhoods(means: Floats) -> Integers:
    """Return a sorted row for each cluster: itself, and those whose means are nearest."""
    if len(means) <= _NEIGHBOURS:
        return np.tile(np.arange(len(means)), (len(means), 1))
    near = KDTree(means).query(means, _NEIGHBOURS)[1]
    own = np.arange(len(means))
    is_left_out = (near != own[:, None]).all(axis=1)  # among equal means
    near[is_left_out, -1] = own[is_left_out]
    return np.sort(near, axis=1)


def _nearest(slices: _Slices, members: Sequence[Integers], near: Integers) -> list[int]:
    """Return the cluster of its neighbourhood that each is fewest deviations from."""
    means, found = slices.means, []
    lefts = (slices.points[own] - mean for own, mean in zip(members, means, strict=True))
    covariances = np.array([left.T @ left / len(left) for left in lefts])
    for cluster, others in enumerate(near):
        ways = means[others] - means[cluster]
        own = np.einsum("ij,ij->i", ways @ covariances[cluster], ways)
        theirs = np.einsum("ij,ijk,ik->i", ways, covariances[others], ways)
        squares = np.einsum("ij,ij->i", ways, ways)
        deviations = np.sqrt(np.maximum([own, theirs], 0)).sum(axis=0) + 2e-6 * squares + 1e-300
        apart = np.where(others == cluster, np.inf, squares / deviations)
        found.append(int(others[apart.argmin()]))
    return found


def _among(slices: _Slices, members: Sequence[Integers], clusters: Integers) -> _Slices:
    """Keep some clusters, numbered anew, and their slices in the same order."""
    if len(clusters) == len(members):
        return slices
    kept = np.sort(np.concatenate([members[cluster] for cluster in clusters]))
    labels = np.searchsorted(clusters, slices.labels[kept])
    return _Slices(slices.points[kept], labels, slices.means[clusters], slices.grain)


def _thinned(slices: _Slices, pair: tuple[int, int]) -> _Slices:
    """They are in random order, so the first of them keep the shape of the density."""
    n, sizes = len(slices.labels), np.bincount(slices.labels)[list(pair)]
    count = min(n, _MOST_TESTED * n // sizes.min())
    return slices._replace(points=slices.points[:count], labels=slices.labels[:count])


def valley_p_values(
    principal: Principal,
    labels: Integers,
    counted: Integers,
    is_curved: bool,
    rng: np.random.Generator,
) -> Floats:
    """A cluster with one `counted` slice cannot be tested, and gets 1. Nor is it a nearest."""
    placed, p_values = principal.placed, np.ones(labels.max() + 1)
    seen = counted[placed.shares[counted] > 0]
    seen = rng.permutation(seen[np.argsort(placed.prints[seen, 0], kind="stable")])
    is_testable = np.bincount(labels[seen], minlength=len(p_values)) > 1
    if (clusters := np.flatnonzero(is_testable)).size < 2:
        return p_values
    seen = seen[is_testable[labels[seen]]]
    own, points = np.searchsorted(clusters, labels[seen]), drawn_in(placed.coordinates[seen])
    grain = (principal.embedding.directions * principal.steps[:, None])[principal.steps > 0]
    scale, means = np.abs(points).max() or 1.0, cluster_means(points, own, np.ones(len(own)))
    slices = _Slices(points / scale, own, means / scale, grain / scale)
    straight: dict[frozenset[int], float] = {}
    members = list(members_of(own))
    near = _neighbourhoods(slices.means)
    for cluster, other in enumerate(_nearest(slices, members, near)):
        first, second = np.searchsorted(near[cluster], [cluster, other]).tolist()
        pair, key = (first, second), frozenset((cluster, other))
        some = _thinned(_among(slices, members, near[cluster]), pair)
        if key not in straight:
            straight[key] = _median_p(some, pair, _straight, 1.0, rng)
        p_value = straight[key]
        if is_curved and principal.rank <= _CURVED_RANK:
            either = min(p_value, _median_p(some, pair, _curved, _CURVED_DEPTH, rng))
            p_value = min(2 * either, max(either, LARGEST_P))
        p_values[clusters[cluster]] = p_value
    return p_values
