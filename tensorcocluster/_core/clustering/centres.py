"""The arithmetic of points and the centres of their clusters."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Integers
from ..compiled import kernel
from ..compiled.simd import LANES, exceeds, larger, like, load, smaller, store, total
from ..partition import n_groups

_LLOYD_STEPS = 15
# Centres that are measured at once, to keep the processor's units busy.
_TOGETHER = 4
# Distances in one call of a kernel, which Ctrl-C cannot stop.
_RUN = 2**25


@kernel
def _add_up(points: Floats, width: int, labels: Integers, masses: Floats, sums: Floats) -> None:
    """The rows of `sums` are padded to whole vectors."""
    padded = (width + LANES - 1) // LANES * LANES
    for point in range(len(labels)):
        for c in range(0, width, LANES):
            at, added = labels[point] * padded + c, load(points, point * width + c, width - c)
            store(sums, at, LANES, load(sums, at, LANES) + added * masses[point])


def weighted_sums(points: Floats, labels: Integers, masses: Floats, count: int = 0) -> Floats:
    """`count` is the number of clusters, if that is at hand."""
    width = points.shape[1]
    sums = np.zeros((count or n_groups(labels), -(-width // LANES) * LANES))
    _add_up(points.ravel(), width, labels, masses, sums.ravel())
    return sums[:, :width]


def cluster_means(points: Floats, labels: Integers, masses: Floats | None = None) -> Floats:
    """Return each cluster's mean point, weighted by the points' `masses` if they are given."""
    masses = np.ones(len(labels)) if masses is None else masses
    sizes = np.bincount(labels, masses)
    return weighted_sums(points, labels, masses, len(sizes)) / sizes[:, None]


def between_squares(points: Floats, labels: Integers) -> float:
    """Return the between-cluster sum of squares of centred points."""
    return float(np.bincount(labels) @ (cluster_means(points, labels) ** 2).sum(axis=1))


@kernel
def _measure_own(
    points: Floats, centres: Floats, width: int, labels: Integers, out: Floats
) -> None:
    for point in range(len(labels)):
        squares = like(points, 0)
        for c in range(0, width, LANES):
            gap = load(points, point * width + c, width - c)
            gap = gap - load(centres, labels[point] * width + c, width - c)
            squares += gap * gap
        out[point] = total(squares)


def own_squares(points: Floats, centres: Floats, labels: Integers) -> Floats:
    """Return each point's squared distance from the centre of its cluster."""
    squares = np.empty(len(points))
    _measure_own(points.ravel(), centres.ravel(), points.shape[1], labels, squares)
    return squares


@kernel
def _measure(
    points: Floats, centres: Floats, handicaps: Floats, tile: Floats, out: Floats, found: Integers
) -> None:
    """Write a row of distances for each centre, or if `found` has room, each point's nearest."""
    (n, width), index = points.shape, np.uint64
    stride = LANES if len(found) else len(out) // len(centres)
    for first in range(0, n, LANES):
        count, at = min(LANES, n - first), 0 if len(found) else first
        for point in range(count):
            for c in range(width):
                tile[index(c * LANES + point)] = points[index(first + point), index(c)]
        for k in range(0, len(centres), _TOGETHER):
            s0, s1 = like(tile, handicaps[k]), like(tile, handicaps[k + 1])
            s2, s3 = like(tile, handicaps[k + 2]), like(tile, handicaps[k + 3])
            for c in range(index(width)):
                x = load(tile, c * index(LANES), LANES)
                d0, d1 = x - centres[index(k), c], x - centres[index(k + 1), c]
                d2, d3 = x - centres[index(k + 2), c], x - centres[index(k + 3), c]
                s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
            store(out, at + k * stride, LANES, s0)
            store(out, at + (k + 1) * stride, LANES, s1)
            store(out, at + (k + 2) * stride, LANES, s2)
            store(out, at + (k + 3) * stride, LANES, s3)
        if len(found):
            least, best = load(out, 0, LANES), like(out, 0)
            for k in range(1, len(centres)):
                squares = load(out, k * LANES, LANES)
                best = larger(best, exceeds(least, squares) * k)
                least = smaller(least, squares)
            store(out, 0, LANES, best)
            for lane in range(count):
                found[first + lane] = out[lane]


def _packed(centres: Floats, handicaps: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Single precision resolves the points' grid, since differences come before squares."""
    count, width = centres.shape
    padded = np.zeros((-(-count // _TOGETHER) * _TOGETHER, width), np.float32)
    offsets = np.full(len(padded), np.inf, np.float32)
    padded[:count], offsets[:count] = centres, handicaps
    return padded, offsets, np.zeros(width * LANES, np.float32)


def squared_distances(points: Floats, centres: Floats, handicaps: Floats | float = 0.0) -> Floats:
    """Return a row for each centre: its squared distance from each point, plus its handicap."""
    packed = _packed(centres, handicaps)
    squares = np.empty((len(packed[0]), len(points) + LANES), np.float32)
    _measure(np.ascontiguousarray(points), *packed, squares.ravel(), np.empty(0, np.int64))
    return squares[: len(centres), : len(points)]


def nearest_centre(points: Floats, centres: Floats, handicaps: Floats | float = 0.0) -> Integers:
    """Return the centre with the least squared distance plus handicap, for each point."""
    packed, found = _packed(centres, handicaps), np.empty(len(points), np.int64)
    scratch, run = np.empty(len(packed[0]) * LANES, np.float32), _RUN // len(centres) + 1
    for first in range(0, len(points), run):
        some = np.ascontiguousarray(points[first : first + run])
        _measure(some, *packed, scratch, found[first:])
    return found


def is_any_lost(moved: Integers, labels: Integers) -> bool:
    return bool(np.count_nonzero(np.bincount(moved)) < n_groups(labels))


def lloyd(
    labels: Integers, reassign: Callable[[Integers], Integers], steps: int = _LLOYD_STEPS
) -> Integers:
    """Reassign the points until none moves, or until that would empty a cluster."""
    for _ in range(steps):
        moved = reassign(labels)
        if np.array_equal(moved, labels) or is_any_lost(moved, labels):
            break
        labels = moved
    return labels


def k_means(points: Floats, labels: Integers, masses: Floats) -> Integers:
    """Take Lloyd's steps from `labels`."""
    return lloyd(labels, lambda own: nearest_centre(points, cluster_means(points, own, masses)))


def silhouette(points: Floats, labels: Integers, masses: Floats) -> float:
    """The mean silhouette, with root mean square distances, which take no pass over all pairs."""
    means, sizes = cluster_means(points, labels, masses), np.bincount(labels, masses)
    own = own_squares(points, means, labels)
    spreads = np.bincount(labels, masses * own) / sizes
    within = np.sqrt((own + spreads[labels]) * (sizes / np.maximum(sizes - 1, 1))[labels])
    squares = squared_distances(points, means, spreads)
    squares[labels, np.arange(len(labels))] = np.inf
    nearest = np.sqrt(squares.min(axis=0))
    widths = (nearest - within) / np.maximum(np.maximum(nearest, within), 1e-300)
    return float(masses @ (widths * (sizes[labels] > 1)) / sizes.sum())
