"""The product of a sparse matrix and the rows of an array, on the device where those lie.

Adding each row into its target would be shorter. But a GPU does that with atomic sums, whose order,
and so whose last digits, change from run to run. Here each target gathers its terms in one order.
"""

import sys
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Integers, beside, library, mode_product, namespace, unfold

# Sums of more terms are left to a reduction, which a GPU shares among its threads.
_FEW_TERMS = 31


class Gathers(NamedTuple):
    """A sparse matrix as dense groups of rows, which within a group are padded to one length."""

    columns: list[Array]
    factors: list[Array]
    places: Array
    """The position of each row of the matrix, among those of all groups."""


PlacedMatrix: TypeAlias = Gathers | sp.sparray


def placed_matrix(matrix: sp.sparray, like: Array) -> PlacedMatrix:
    """Return a matrix in the form that `sparse_product` needs for arrays such as `like`."""
    if library(like) == "numpy":
        return matrix
    matrix = matrix.tocsr()
    lengths = np.diff(matrix.indptr)
    groups = np.frexp(lengths)[1]  # so padding at most doubles a row
    columns, factors = [], []
    for group in np.unique(groups):
        starts, counts = (each[groups == group, None] for each in (matrix.indptr[:-1], lengths))
        offsets = np.arange(counts.max())
        entries = starts + np.minimum(offsets, counts - 1)
        columns.append(beside(like, matrix.indices[entries].astype(np.int64)))
        factors.append(beside(like, matrix.data[entries] * (offsets < counts)))
    return Gathers(columns, factors, beside(like, np.argsort(np.argsort(groups, kind="stable"))))


def _weighted_sums(rows: Array, columns: Array, factors: Array, fused: bool) -> Array:
    """Return Σ_k factors[:, k] × rows[columns[:, k]]."""
    n_terms = columns.shape[1]
    if fused and 0 < n_terms <= _FEW_TERMS:
        if library(rows) == "torch":
            gather_and_add = sys.modules["torch"].nn.functional.embedding_bag
            return gather_and_add(columns, rows, mode="sum", per_sample_weights=factors)
        if library(rows) == "jax":
            return sum(rows[columns[:, k]] * factors[:, k, None] for k in range(n_terms))
    return namespace(rows).sum(rows[columns] * factors[:, :, None], axis=1)


def sparse_product(matrix: PlacedMatrix, rows: Array, *, fused: bool = False) -> Array:
    """Return matrix @ rows, in the precision of the rows.

    `fused` avoids storing the terms, which is several times faster. With JAX it gains only under
    `jit`. With PyTorch it rules out forward-mode and second derivatives.
    """
    if not isinstance(matrix, Gathers):
        return matrix.astype(rows.dtype, copy=False) @ rows
    xp = namespace(rows)
    sums = [
        _weighted_sums(rows, columns, xp.astype(factors, rows.dtype), fused)
        for columns, factors in zip(matrix.columns, matrix.factors, strict=True)
    ]
    # JAX cannot take an empty slice of an array on a mesh, so that is only for a matrix of no rows.
    return (xp.concat(sums) if sums else rows[:0])[matrix.places]


def sparse_mode_product(tensor: Array, matrix: sp.sparray, mode: int) -> Array:
    """Return tensor ×_mode matrix, in the precision of the tensor."""
    if library(tensor) == "dask":
        return mode_product(tensor, matrix.toarray(), mode)
    xp, shape = namespace(tensor), tensor.shape
    rows = sparse_product(placed_matrix(matrix, tensor), unfold(tensor, mode))
    return xp.moveaxis(xp.reshape(rows, (-1, *shape[:mode], *shape[mode + 1 :])), 0, mode)


def cluster_sums(tensor: Array, labels: Integers, mode: int, weights: Any = 1.0) -> Array:
    """Return the tensor with a mode's slices summed by cluster, each times its weight."""
    n = len(labels)
    members = sp.csc_array((weights * np.ones(n), labels, np.arange(n + 1)))
    return sparse_mode_product(tensor, members, mode)
