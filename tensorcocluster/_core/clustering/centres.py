"""Cluster means, distances to them, and Lloyd's algorithm."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Integers
from ..compiled import kernel
from ..compiled.simd import LANES, exceeds, larger, like, load, smaller, store, total
from ..partition import n_groups

_LLOYD_STEPS = 15
# The kernel measures this many centres at once, to keep the processor's arithmetic units busy.
_CENTRES_AT_ONCE = 4
# One call of the kernel computes about this many distances, since Ctrl-C cannot interrupt a call.
_DISTANCES_PER_CALL = 2**25


@kernel
def _add_up(points: Floats, width: int, labels: Integers, masses: Floats, sums: Floats) -> None:
    """Add each point times its mass to its cluster's row of `sums`.

    Both arrays are flat, and the rows of `sums` are padded to a multiple of LANES.
    """
    padded = (width + LANES - 1) // LANES * LANES
    for point in range(len(labels)):
        for c in range(0, width, LANES):
            at = labels[point] * padded + c
            added = load(points, point * width + c, width - c)
            store(sums, at, LANES, load(sums, at, LANES) + added * masses[point])


def weighted_sums(points: Floats, labels: Integers, masses: Floats, count: int = 0) -> Floats:
    """Return each cluster's sum of its points times their masses.

    Passing `count`, the number of clusters, saves a pass over the labels.
    """
    width = points.shape[1]
    sums = np.zeros((count or n_groups(labels), -(-width // LANES) * LANES))
    _add_up(points.ravel(), width, labels, masses, sums.ravel())
    return sums[:, :width]


def cluster_means(points: Floats, labels: Integers, masses: Floats | None = None) -> Floats:
    masses = np.ones(len(labels)) if masses is None else masses
    sizes = np.bincount(labels, masses)
    return weighted_sums(points, labels, masses, len(sizes)) / sizes[:, None]


def between_squares(points: Floats, labels: Integers) -> float:
    """Return the between-cluster sum of squares of centred points."""
    return float(np.bincount(labels) @ (cluster_means(points, labels) ** 2).sum(axis=1))


@kernel
def _measure_to_assigned(
    points: Floats, centres: Floats, width: int, labels: Integers, out: Floats
) -> None:
    """Write each point's squared distance from its cluster's centre to `out`. Arrays are flat."""
    for point in range(len(labels)):
        squares = like(points, 0)
        for c in range(0, width, LANES):
            gap = load(points, point * width + c, width - c)
            gap = gap - load(centres, labels[point] * width + c, width - c)
            squares += gap * gap
        out[point] = total(squares)


def squares_to_centre(points: Floats, centres: Floats, labels: Integers) -> Floats:
    squares = np.empty(len(points))
    _measure_to_assigned(points.ravel(), centres.ravel(), points.shape[1], labels, squares)
    return squares


@kernel
def _measure_to_all(
    points: Floats, centres: Floats, offsets: Floats, tile: Floats, out: Floats, found: Integers
) -> None:
    """Compute each point's squared distance from each centre, plus that centre's offset.

    If `found` is empty, write them to `out`, with one row for each centre. Otherwise write each
    point's nearest centre to `found`, and use `out` as scratch space. `tile` holds LANES points at
    a time, transposed.
    """
    n, width = points.shape
    index = np.uint64
    stride = LANES if len(found) else len(out) // len(centres)
    for first in range(0, n, LANES):
        count = min(LANES, n - first)
        at = 0 if len(found) else first
        for point in range(count):
            for c in range(width):
                tile[index(c * LANES + point)] = points[index(first + point), index(c)]
        for k in range(0, len(centres), _CENTRES_AT_ONCE):
            s0, s1 = like(tile, offsets[k]), like(tile, offsets[k + 1])
            s2, s3 = like(tile, offsets[k + 2]), like(tile, offsets[k + 3])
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


def _kernel_arguments(centres: Floats, offsets: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Return the `centres`, `offsets` and `tile` of `_measure_to_all`, in single precision.

    That is precise enough, because the kernel subtracts before it squares. The centres are padded
    to a multiple of `_CENTRES_AT_ONCE` with ones that are infinitely far.
    """
    count, width = centres.shape
    padded = np.zeros((-(-count // _CENTRES_AT_ONCE) * _CENTRES_AT_ONCE, width), np.float32)
    padded[:count] = centres
    padded_offsets = np.empty(len(padded), np.float32)
    padded_offsets[:count] = offsets
    padded_offsets[count:] = np.inf
    return padded, padded_offsets, np.zeros(width * LANES, np.float32)


def squared_distances(points: Floats, centres: Floats, offsets: Floats | float = 0.0) -> Floats:
    """Return a row for each centre: its squared distance from each point, plus its offset."""
    packed = _kernel_arguments(centres, offsets)
    squares = np.empty((len(packed[0]), len(points) + LANES), np.float32)
    _measure_to_all(np.ascontiguousarray(points), *packed, squares.ravel(), np.empty(0, np.int64))
    return squares[: len(centres), : len(points)]


def nearest_centre(points: Floats, centres: Floats, offsets: Floats | float = 0.0) -> Integers:
    """Return, for each point, the centre with the least squared distance plus offset."""
    packed = _kernel_arguments(centres, offsets)
    found = np.empty(len(points), np.int64)
    scratch = np.empty(len(packed[0]) * LANES, np.float32)
    run = _DISTANCES_PER_CALL // len(centres) + 1
    for first in range(0, len(points), run):
        some = np.ascontiguousarray(points[first : first + run])
        _measure_to_all(some, *packed, scratch, found[first:])
    return found


def is_any_lost(moved: Integers, labels: Integers) -> bool:
    return bool(np.count_nonzero(np.bincount(moved)) < n_groups(labels))


def lloyd(
    labels: Integers, reassign: Callable[[Integers], Integers], steps: int = _LLOYD_STEPS
) -> Integers:
    """Return the labels after applying `reassign` up to `steps` times.

    It stops early when no point moves, or before a step that would empty a cluster.
    """
    count = n_groups(labels)
    for _ in range(steps):
        moved = reassign(labels)
        # `count_nonzero` has far less call overhead than `any` and `array_equal`.
        if not np.count_nonzero(moved != labels) or np.count_nonzero(np.bincount(moved)) < count:
            break
        labels = moved
    return labels


def k_means(points: Floats, labels: Integers, masses: Floats) -> Integers:
    return lloyd(
        labels, lambda current: nearest_centre(points, cluster_means(points, current, masses))
    )


def silhouette(points: Floats, labels: Integers, masses: Floats) -> float:
    """Return the mean silhouette width, with root mean square distances for mean distances.

    Those follow from each cluster's mean and spread, so no pass over all pairs is needed.
    """
    means = cluster_means(points, labels, masses)
    sizes = np.bincount(labels, masses)
    to_centre = squares_to_centre(points, means, labels)
    spreads = np.bincount(labels, masses * to_centre) / sizes
    within = np.sqrt((to_centre + spreads[labels]) * (sizes / np.maximum(sizes - 1, 1))[labels])
    squares = squared_distances(points, means, spreads)
    squares[labels, np.arange(len(labels))] = np.inf
    nearest = np.sqrt(squares.min(axis=0))
    widths = (nearest - within) / np.maximum(np.maximum(nearest, within), 1e-300)
    return float(masses @ (widths * (sizes[labels] > 1)) / sizes.sum())
