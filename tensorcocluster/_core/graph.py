"""The graph of one mode, its Laplacian, and step sizes that are safe for it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .arrays import Floats, Integers
from .compiled import kernel
from .partition import label_components, stable_order, unite

# Above this many slices, bounds come from degrees and no n × n array is made.
_LONGEST_DENSE_MODE = 512

Spectrum = tuple[Floats, Floats]
"""Eigenvalues, and their eigenvectors as columns."""


def laplacian_spectrum(laplacian: Floats) -> Spectrum:
    """Return the eigenvalues and eigenvectors of a dense Laplacian."""
    values, vectors = np.linalg.eigh(laplacian)
    return np.maximum(values, 0), vectors  # rounding can leave a zero slightly negative


def compressed_rows(
    n: int, rows: Sequence[Integers], columns: Sequence[Integers], values: Sequence[Floats]
) -> tuple[Integers, Integers, Floats]:
    """Return the row starts, the columns and the values of a sparse matrix in CSR form.

    Each argument lists the entries in several parts, and each row keeps its entries in that order.
    SciPy's conversions would take longer to check a small matrix than to convert it.
    """
    all_rows = np.concatenate(rows, dtype=np.int64)
    order = stable_order(all_rows)
    starts = np.zeros(n + 1, np.int64)
    starts[1:] = np.bincount(all_rows, minlength=n).cumsum()
    return starts, np.concatenate(columns, dtype=np.int64)[order], np.concatenate(values)[order]


@kernel
def _bound_below_one(matrix: Floats, factor: Floats) -> float:
    """Return an upper bound μ between ½ and 1 on the largest eigenvalue, which must be at most 1.

    It bisects on whether μI − matrix has a Cholesky factor, with `factor` as scratch space. LAPACK
    is avoided because its threads would spin for a tenth of a second, on the cores that the solve
    needs.
    """
    low, high = 0.5, 1.0
    for _ in range(6):
        middle = (low + high) / 2
        is_definite = True
        for i in range(len(matrix)):
            for j in range(i + 1):
                rest = (middle if i == j else 0.0) - matrix[i, j]
                for k in range(j):
                    rest -= factor[i, k] * factor[j, k]
                is_definite = j < i or rest > 1e-12
                factor[i, j] = rest / factor[j, j] if j < i else math.sqrt(max(rest, 0.0))
            if not is_definite:
                break
        low, high = (low, middle) if is_definite else (middle, high)
    return high


@kernel
def _kruskal(heads: Integers, tails: Integers, order: Integers, parents: Integers) -> int:
    """Move the edges that close no cycle with earlier ones to the front of `order`. Count them."""
    count = 0
    for edge in order:
        if unite(parents, heads[edge], tails[edge]):
            order[count] = edge
            count += 1
    return count


@dataclass(frozen=True, eq=False)
class Graph:
    """A weighted graph on n nodes. Its edges are sorted, with head < tail and positive weights.

    Row e of its difference matrix D has +1 at the head of edge e and −1 at the tail. In a
    contracted problem a node stands for `masses` slices, and its column of D is divided by the
    square root of that.
    """

    n: int
    heads: Integers
    tails: Integers
    weights: Floats
    masses: Floats | None = None
    clustered: bool = True
    """False for a mode without weights, in which even equal slices keep separate labels."""

    @classmethod
    def edgeless(cls, n: int, clustered: bool = True) -> "Graph":
        return cls(n, np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), None, clustered)

    @classmethod
    def unclustered(cls, n: int) -> "Graph":
        return cls.edgeless(n, clustered=False)

    @classmethod
    def chain(cls, n: int) -> "Graph":
        return cls(n, np.arange(n - 1), np.arange(1, n), np.ones(n - 1))

    @classmethod
    def from_pairs(
        cls, n: int, ends: Integers, others: Integers, weights: Floats, masses: Floats | None = None
    ) -> "Graph":
        """Return the graph of pairs in any order. Repeats add up; loops and zeros are dropped."""
        kept = (ends != others) & (weights > 0)
        keys = np.minimum(ends, others).astype(np.int64) * n + np.maximum(ends, others)
        distinct, position = np.unique(keys[kept], return_inverse=True)
        sums = np.bincount(position, weights[kept], len(distinct)).astype(np.float64)
        return cls(n, distinct // n, distinct % n, sums, masses)

    def with_edges(self, ends: Integers, others: Integers, weights: Floats | float) -> "Graph":
        return Graph.from_pairs(
            self.n,
            np.concatenate([self.heads, ends]),
            np.concatenate([self.tails, others]),
            np.concatenate([self.weights, np.broadcast_to(weights, len(ends))]),
        )

    def reweighted(self, factors: Floats | float) -> "Graph":
        return dataclasses.replace(self, weights=self.weights * factors)

    def unweighted(self) -> "Graph":
        return Graph(self.n, self.heads, self.tails, np.ones(self.n_edges))

    @property
    def n_edges(self) -> int:
        return len(self.weights)

    @property
    def follows_order(self) -> bool:
        """Whether it has edges, and each joins two consecutive nodes."""
        return self.n_edges > 0 and bool((self.tails == self.heads + 1).all())

    @property
    def is_chain(self) -> bool:
        """Whether its edges are exactly those between consecutive nodes."""
        return self.n_edges == self.n - 1 and (self.n == 1 or self.follows_order)

    @property
    def is_forest(self) -> bool:
        return self.n_edges < self.n and self.n_edges == self.n - self.n_pieces

    @cached_property
    def n_pieces(self) -> int:
        return int(self.components().max()) + 1

    @cached_property
    def rows(self) -> tuple[Integers, Integers, Floats]:
        """The adjacency lists in CSR form: their starts, the neighbours, and the weights."""
        return compressed_rows(
            self.n,
            rows=[self.tails, self.heads],
            columns=[self.heads, self.tails],
            values=[self.weights, self.weights],
        )

    @cached_property
    def sizes(self) -> Floats:
        """How many slices each node stands for."""
        return np.ones(self.n) if self.masses is None else self.masses

    def matrix(self) -> sp.csr_array:
        """Return the symmetric matrix of weights."""
        upper = sp.coo_array((self.weights, (self.heads, self.tails)), shape=(self.n, self.n))
        return (upper + upper.T).tocsr()

    def differences(self) -> sp.csr_array:
        """Return D."""
        columns = np.column_stack([self.heads, self.tails]).ravel()
        values = np.tile([1.0, -1.0], self.n_edges) / np.sqrt(self.sizes)[columns]
        row_starts = 2 * np.arange(self.n_edges + 1)
        return sp.csr_array((values, columns, row_starts), (self.n_edges, self.n))

    def degrees(self, amounts: Floats | None = None) -> Floats:
        """Return each node's sum of `amounts` over its edges, or its number of edges."""
        at_heads, at_tails = (np.bincount(e, amounts, self.n) for e in (self.heads, self.tails))
        return (at_heads + at_tails).astype(np.float64)

    @cached_property
    def edge_counts(self) -> Floats:
        return self.degrees()

    def laplacian(self, amounts: Floats | float = 1.0) -> Floats:
        """Return Dᵀ diag(amounts) D as a dense matrix."""
        matrix = np.zeros((self.n, self.n))
        matrix[self.heads, self.tails] = matrix[self.tails, self.heads] = -amounts
        matrix[np.diag_indices(self.n)] = -matrix.sum(axis=1)
        roots = np.sqrt(self.sizes)
        matrix /= roots
        matrix /= roots[:, None]
        return matrix

    @cached_property
    def spectrum(self) -> Spectrum:
        return laplacian_spectrum(self.laplacian())

    @cached_property
    def _degree_sums(self) -> Floats:
        """Row sums of |DDᵀ|, which bound its eigenvalues by Gershgorin's theorem."""
        degrees = self.edge_counts / self.sizes
        return degrees[self.heads] + degrees[self.tails]

    @cached_property
    def laplacian_bound(self) -> float:
        """An upper bound on λ_max(DᵀD), tight for short modes."""
        if self.n_edges and self.n <= _LONGEST_DENSE_MODE:
            return float(np.linalg.eigvalsh(self.laplacian())[-1]) * (1 + 1e-12)
        return float(self._degree_sums.max(initial=0))

    def edge_steps(self, tight: bool) -> Floats:
        """Return steps with λ_max(Dᵀ diag(steps) D) ≤ 1, and within 2% of it if `tight`."""
        steps = 1 / self._degree_sums
        if tight and self.n_edges and self.n <= _LONGEST_DENSE_MODE:
            steps /= _bound_below_one(self.laplacian(steps), np.empty((self.n, self.n)))
        return steps

    def components(self, fused: np.ndarray | None = None) -> Integers:
        """Return the labels of the components that the `fused` edges, or all edges, connect."""
        fused = np.ones(self.n_edges, dtype=bool) if fused is None else fused
        labels = np.empty(self.n, np.int64)
        label_components(self.heads, self.tails, fused, labels)
        return labels

    def spanning_forest(self, order: Integers) -> Integers:
        """Return the edges of the spanning forest that prefers those early in `order`."""
        edges = order.astype(np.int64)
        return edges[: _kruskal(self.heads, self.tails, edges, np.arange(self.n))]

    def contract(self, labels: Integers) -> "Graph":
        """Return the graph with one node for each cluster. Weights and masses add up."""
        masses = np.bincount(labels, self.sizes).astype(np.float64)
        return Graph.from_pairs(
            len(masses), labels[self.heads], labels[self.tails], self.weights, masses
        )
