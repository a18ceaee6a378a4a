"""The ensemble's methods, each of which gives a partition of one view at any count."""

import numpy as np
import scipy.sparse as sp

from ...arrays import Floats, Integers
from ...graph import Graph, compressed_rows
from ...low_rank import subspace_iteration
from ...partition import n_groups, renumber
from ..centres import k_means, lloyd, nearest_centre, weighted_sums
from ..grow import ClusterTree
from ..sizes import FEWEST_MEASURED
from .views import EQUALISED, on_sphere

# This share of a covariance's mean variance is added to its diagonal.
_RIDGE = 0.02
# This share of the mean degree is added to every node's degree, so that a few weakly connected
# points cannot make a leading eigenvector.
_REGULARISER = 0.05
# The steps of subspace iteration, and the products with the matrix in each step.
_STEPS = 5
# The size of the first block of eigenvectors. Most searches end below this count of clusters.
_FIRST_BLOCK = 24


def tied_gaussians(points: Floats, labels: Integers, masses: Floats) -> Integers:
    """Return the labels after Lloyd's steps for Gaussians that share one full covariance.

    Only the leading columns are used, as many as the points can estimate a covariance for.
    """
    width = min(max(len(points) // FEWEST_MEASURED, 2), EQUALISED)
    points = np.ascontiguousarray(points[:, :width])
    moments = (points.T * masses) @ points
    identity = np.eye(points.shape[1])
    total_mass = masses.sum()

    def likeliest(labels: Integers) -> Integers:
        sizes = np.bincount(labels, masses)
        means = weighted_sums(points, labels, masses, len(sizes)) / sizes[:, None]
        covariance = (moments - (means.T * sizes) @ means) / total_mass
        covariance += (_RIDGE * covariance.trace() / len(identity) + 1e-9) * identity
        slopes = np.linalg.solve(covariance, means.T)
        offsets = np.log(sizes) - (means.T * slopes).sum(axis=0) / 2
        return (points @ slopes + offsets).argmax(axis=1)

    return lloyd(labels, likeliest)


def leading_eigenvectors(graph: Graph, start: Integers) -> Floats:
    """Return the leading eigenvectors of the graph's regularised, normalised adjacency matrix.

    They are columns of unit length. The iteration starts from the indicators of the clusters in
    `start`, and finds at most one vector for each.
    """
    degrees = graph.degrees(graph.weights)
    scales = (degrees + _REGULARISER * degrees.mean()) ** -0.5
    weights = graph.weights * (scales[graph.heads] * scales[graph.tails])
    nodes = np.arange(graph.n)
    # Add ½ to the diagonal, so that negative eigenvalues are not among the largest in size.
    starts, columns, values = compressed_rows(
        graph.n,
        rows=[graph.tails, nodes, graph.heads],
        columns=[graph.heads, nodes, graph.tails],
        values=[weights, np.full(graph.n, 0.5), weights],
    )
    matrix = sp.csr_array((values, columns, starts), shape=(graph.n, graph.n))
    if n_groups(start) == graph.n:  # all eigenvectors are wanted, so there is nothing to iterate
        eigenvalues, eigenvectors = np.linalg.eigh(matrix.toarray())
        return eigenvectors[:, np.argsort(-np.abs(eigenvalues))]

    def times(vectors: Floats) -> Floats:
        for _ in range(_STEPS):
            vectors = matrix @ vectors
        return vectors

    return on_sphere(subspace_iteration(times, np.eye(n_groups(start))[start], _STEPS)[0].T).T


def spectral(vectors: Floats, masses: Floats) -> Integers:
    """Return a cluster for each eigenvector, by k-means on the rows scaled to unit length.

    Each starting centre is the row at the widest angle from the centres before it.
    """
    points = on_sphere(vectors)
    starts = [int(np.abs(points[:, 0]).argmax())]
    largest_cosines = np.full(len(points), -np.inf)
    while len(starts) < points.shape[1]:
        np.maximum(largest_cosines, points @ points[starts[-1]], out=largest_cosines)
        starts.append(int(largest_cosines.argmin()))
    return k_means(points, renumber(nearest_centre(points, points[starts])), masses)


class Members:
    def __init__(self, tree: ClusterTree) -> None:
        self._tree = tree
        self._eigenvectors: dict[int, Floats] = {}

    def _leading(self, count: int) -> Floats:
        """Return the `count` leading eigenvectors of the neighbour graph.

        They are computed in blocks that several counts share. A block's size depends only on
        `count`, so the result does not depend on which counts were asked for before.
        """
        width = _FIRST_BLOCK
        while width < count + count // 4:
            width *= 2
        if width not in self._eigenvectors:
            start = self._tree.merged(min(width, self._tree.most))
            self._eigenvectors[width] = leading_eigenvectors(self._tree.neighbours, start)
        return self._eigenvectors[width][:, :count]

    def partitions(self, count: int) -> list[Integers]:
        """Return each method's partition of the points into `count` clusters.

        The methods are k-means from Ward's clusters, Gaussians with a shared covariance, spectral
        clustering, and the tree's splits. Connected clusters come only from the tree.
        """
        tree = self._tree
        masses = tree.points.masses
        if tree.connectivity:
            return [tree.divided(count), tree.merged(count)]
        compact = k_means(tree.view, tree.merged(count), masses)
        return [
            compact,
            tied_gaussians(tree.view, compact, masses),
            spectral(self._leading(count), masses),
            tree.divided(count),
        ]
