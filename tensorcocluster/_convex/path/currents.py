"""Flows within clusters, sent as electrical currents with the edges' weights as conductances."""

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import Floats, Integers
from ..._core.graph import Graph
from ..._core.partition import first_members
from ..._core.sparse_product import cluster_sums

LONGEST_DENSE_MODE = 512
"""Up to this many nodes, the Laplacian is inverted. Beyond, conjugate gradients solve with it."""

# Conjugate gradients stop after this many steps, or at this relative residual.
_MOST_STEPS, _RESIDUAL = 1000, 1e-5
# For an estimate, this residual is enough.
_ROUGH_RESIDUAL = 0.02
# Columns are taken in runs, so that a value for each edge and column makes about this many.
_RUN = 2**17


class Currents:
    """The edges within the clusters of a graph. Each cluster must be connected.

    With `is_rough` the loads are quick estimates, and no bounds.
    """

    def __init__(self, graph: Graph, labels: Integers, is_rough: bool = False) -> None:
        self._is_rough = is_rough
        within = labels[graph.heads] == labels[graph.tails]
        heads, tails, weights = graph.heads[within], graph.tails[within], graph.weights[within]
        self.edges = Graph(graph.n, heads, tails, weights)
        self._labels = labels
        self._shares = graph.sizes / np.bincount(labels, graph.sizes)[labels]
        degrees = self.edges.degrees(weights)
        self._degrees = np.where(degrees > 0, degrees, 1.0)
        self._laplacian = (sp.diags(degrees) - self.edges.matrix()).tocsr()
        self._inverse = self._grounded_inverse() if graph.n <= LONGEST_DENSE_MODE else None

    def _grounded_inverse(self) -> Floats:
        """Invert the Laplacian, with one node of each cluster tied to the ground."""
        matrix, grounded = self._laplacian.toarray(), first_members(self._labels)
        matrix[grounded, grounded] += self._degrees[grounded]
        # Very unequal weights would otherwise make it singular after rounding.
        matrix[np.diag_indices(len(matrix))] += 1e-13 * self._degrees
        return np.linalg.inv(matrix / self._degrees[:, None]) / self._degrees

    def _potentials(self, supplies: Floats) -> Floats:
        """Return about the φ with Lφ = `supplies`."""
        if self._inverse is not None:
            return self._inverse @ supplies
        return np.column_stack([self._iterated(np.array(column)) for column in supplies.T])

    def _iterated(self, residual: Floats) -> Floats:
        """Do conjugate gradients. SciPy's would call BLAS, whose threads spin on."""
        potentials, direction = np.zeros_like(residual), residual / self._degrees
        size = first_size = np.einsum("i,i", residual, direction)
        wanted = _ROUGH_RESIDUAL if self._is_rough else _RESIDUAL
        for _ in range(_MOST_STEPS):
            if not size > wanted**2 * first_size:
                break
            image = self._laplacian @ direction
            step = size / np.einsum("i,i", direction, image)
            potentials += step * direction
            residual -= step * image
            scaled = residual / self._degrees
            before, size = size, np.einsum("i,i", residual, scaled)
            direction = scaled + size / before * direction
        return potentials

    def loads(self, supplies: Floats, p: int) -> Floats:
        """Bound each edge's flow over its weight, in the p-norm over the columns of `supplies`.

        The flow spreads each column over its cluster, in proportion to the nodes' masses. The bound
        holds however inexact the currents are, since what they leave over can go along a spanning
        tree, on which no edge carries more than half of it.
        """
        edges, labels = self.edges, self._labels
        drops, left = np.zeros(edges.n_edges), np.zeros(edges.n)
        run = max(_RUN // max(edges.n_edges, edges.n), 1)
        for first in range(0, supplies.shape[1], run):
            some = supplies[:, first : first + run]
            some = some - self._shares[:, None] * cluster_sums(some, labels, 0)[labels]
            potentials = self._potentials(some)
            drops += np.sum(np.abs(potentials[edges.heads] - potentials[edges.tails]) ** p, axis=1)
            left += np.sum(np.abs(some - self._laplacian @ potentials) ** p, axis=1)
        loads = drops ** (1 / p)
        if self._is_rough:
            return loads
        tree = edges.spanning_forest(np.argsort(-edges.weights))
        halves = np.bincount(labels, left ** (1 / p)) / 2
        loads[tree] += halves[labels[edges.heads[tree]]] / edges.weights[tree]
        return loads
