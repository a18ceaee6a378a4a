"""Nearest neighbours among points with few coordinates, without an n × n array."""

import numpy as np

from .arrays import Floats, Integers
from .compiled import kernel
from .graph import Graph
from .partition import members_of, n_groups

# The floor on an edge's weight, beside a largest weight of about 1.
LEAST_WEIGHT = 1e-3
# Among more points than this, the search is approximate.
_LARGEST_EXACT = 8192
# The exact search computes about this many inner products at a time.
_BLOCK = 2**17
# The most points in a leaf of a random projection tree, unless k is large.
_LEAF = 512
# The number of those trees.
_TREES = 6


@kernel
def _keep_nearest(
    products: Floats, first: int, squares: Floats, indices: Integers, distances: Floats
) -> None:
    """Update the sorted lists of nearest neighbours of the points from `first` on.

    `products` has those points' inner products with all points, and `squares` all squared norms.
    `distances` leaves out a point's own squared norm, which does not affect the order. Of two
    candidates at the same distance, the one with the lower index comes first.

    The candidates are visited outwards from the point: first the earlier ones, and then the later.
    The points are usually sorted by their first coordinate, so near candidates come early, and few
    of the rest need to be inserted.
    """
    k = indices.shape[1]
    for row in range(len(products)):
        point = first + row
        row_products = products[row]
        found = indices[point]
        least = distances[point]
        for step in range(1, len(row_products)):
            wins_ties = step <= point
            other = np.uint64(point - step if wins_ties else step)
            distance = squares[other] - 2 * row_products[other]
            place = k - 1
            if distance <= least[place] and (wins_ties or distance < least[place]):
                while place and (
                    distance <= least[place - 1] if wins_ties else distance < least[place - 1]
                ):
                    found[place], least[place] = found[place - 1], least[place - 1]
                    place -= 1
                found[place] = other
                least[place] = distance


def _exact(points: Floats, k: int) -> tuple[Integers, Floats]:
    """Return each point's k nearest neighbours, nearest first, and their squared distances."""
    n = len(points)
    points = points - points.mean(axis=0)
    squares = np.einsum("ij,ij->i", points, points)
    run = max(_BLOCK // n, 1)
    indices, distances = np.empty((n, k), np.int64), np.full((n, k), np.inf)
    for first in range(0, n, run):
        _keep_nearest(points[first : first + run] @ points.T, first, squares, indices, distances)
    return indices, distances + squares[:, None]


def _leaves(
    points: Floats, members: Integers, size: int, rng: np.random.Generator
) -> list[Integers]:
    """Return the leaves of a random projection tree on `members`, each of up to `size` points.

    Each split halves the points along the line through two random ones.
    """
    if len(members) <= size:
        return [members]
    a, b = points[rng.choice(members, 2, replace=False)]
    order = members[np.argpartition(points[members] @ (a - b), len(members) // 2)]
    return [leaf for half in np.array_split(order, 2) for leaf in _leaves(points, half, size, rng)]


def _approximate(points: Floats, k: int) -> tuple[Integers, Floats]:
    """Return what `_exact` does, searching only within the leaves of random projection trees."""
    n = len(points)
    rng = np.random.default_rng(0)
    indices = np.full((n, 2 * k), -1)
    distances = np.full((n, 2 * k), np.inf)
    for _ in range(_TREES):
        for leaf in _leaves(points, np.arange(n), max(_LEAF, 4 * k), rng):
            local, found = _exact(points[leaf], k)
            is_known = (leaf[local][:, :, None] == indices[leaf, None, :k]).any(axis=2)
            indices[leaf, k:] = leaf[local]
            distances[leaf, k:] = np.where(is_known, np.inf, found)
        order = np.argsort(distances, axis=1)
        indices, distances = (np.take_along_axis(a, order, 1) for a in (indices, distances))
    return indices[:, :k], distances[:, :k]


def nearest(points: Floats, k: int) -> Integers:
    """Return each point's k nearest other points, nearest first.

    Among very many points the result is approximate.
    """
    search = _exact if len(points) <= _LARGEST_EXACT else _approximate
    return np.ascontiguousarray(search(points, k)[0])


def neighbour_pairs(near: Integers) -> tuple[Integers, Integers]:
    n, k = near.shape
    return np.repeat(np.arange(n), k), near.ravel()


def neighbour_distances(points: Floats, near: Integers) -> Floats:
    differences = points.take(near, axis=0)
    differences -= points[:, None]
    return np.sqrt(np.einsum("ijk,ijk->ij", differences, differences))


@kernel
def _count_shared(
    near: Integers, heads: Integers, tails: Integers, marks: Integers, counts: Floats
) -> None:
    for edge in range(len(heads)):
        head, tail = heads[edge], tails[edge]
        marks[head] = edge
        for point in near[head]:
            marks[point] = edge
        counts[edge] = marks[tail] == edge
        for point in near[tail]:
            counts[edge] += marks[point] == edge


def shared_neighbours(near: Integers, heads: Integers, tails: Integers) -> Floats:
    """Return the Jaccard index of the neighbourhoods of each head and tail.

    A point's neighbourhood is its row of `near` and the point itself.
    """
    n, k = near.shape
    counts = np.empty(len(heads))
    _count_shared(near, heads, tails, np.full(n, -1), counts)
    return counts / (2 * k + 2 - counts)


def _closest_to(points: Floats, members: Integers, target: Floats) -> int:
    return int(members[np.argmin(((points[members] - target) ** 2).sum(axis=1))])


def bridges(points: Floats, components: Integers) -> tuple[Integers, Integers]:
    """Return the two ends of short edges that connect all the components.

    In each round, every component is joined to the one with the nearest centre. The edge's ends
    come from alternating searches for the closest point, so it is short but may not be the
    shortest.
    """
    pairs = []
    while (count := n_groups(components)) > 1:
        members = members_of(components)
        centres = np.array([points[group].mean(axis=0) for group in members])
        partners = nearest(centres, 1)[:, 0]
        links = Graph.from_pairs(count, np.arange(count), partners, np.ones(count))
        for one, other in zip(links.heads, links.tails, strict=True):
            a = _closest_to(points, members[one], centres[other])
            b = _closest_to(points, members[other], points[a])
            pairs.append((_closest_to(points, members[one], points[b]), b))
        components = links.components()[components]
    ends, others = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return ends, others


def gaussian_weighted(graph: Graph, points: Floats) -> Graph:
    """Return the graph with each weight multiplied by a Gaussian kernel of the edge's length.

    The kernel's standard deviation is the median length.
    """
    squares = sum((column[graph.heads] - column[graph.tails]) ** 2 for column in points.T)
    width = max(float(np.median(squares)), 1e-6 * float(np.max(squares)), 1e-300)
    return graph.reweighted(np.maximum(np.exp(-squares / (2 * width)), LEAST_WEIGHT))
