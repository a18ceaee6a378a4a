"""From a tensor of any size to the few numbers that a picture shows."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._arrays import (
    Array,
    Floats,
    Integers,
    all_to_host,
    double_precision,
    mode_product,
    namespace,
)
from ._subject import Subject

_SLAB = 4096


def _averaging(cells: Integers) -> sp.csc_array:
    kept = np.flatnonzero(cells >= 0)
    sizes = np.bincount(cells[kept])
    return sp.csc_array((1 / sizes[cells[kept]], (cells[kept], kept)), (len(sizes), len(cells)))


def _multiply(tensor: Array, matrices: Sequence[sp.csc_array], modes: Sequence[int]) -> Array:
    """Multiply a slab at a time, so that the matrix of a long mode is never dense as a whole."""
    for mode in modes:
        slabs = [slice(start, start + _SLAB) for start in range(0, tensor.shape[mode], _SLAB)]
        tensor = sum(
            mode_product(
                tensor[(slice(None),) * mode + (slab,)], matrices[mode][:, slab].toarray(), mode
            )
            for slab in slabs
        )
    return tensor


def _ratios(sums: Floats, shares: Floats) -> Floats:
    return np.divide(sums, shares, out=np.full(sums.shape, np.nan), where=shares > 1e-12)


def _sparse_means(matrix: sp.csr_array, rows: sp.csc_array, columns: sp.csc_array) -> Floats:
    def averaged(entries: np.ndarray) -> Floats:
        terms = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        return (rows.tocsr() @ terms @ columns.T).toarray()

    is_missing = np.isnan(matrix.data)
    if not is_missing.any():
        return averaged(matrix.data)
    return _ratios(averaged(np.where(is_missing, 0.0, matrix.data)), 1 - averaged(is_missing))


def cell_means(subject: Subject, cells: Sequence[Integers]) -> Floats:
    """Return the mean of the observed data in each cell, or of the centroids if there are no data.

    `cells` gives, for each mode, the cell of each slice, or -1 to leave the slice out. A cell with
    nothing observed is NaN.
    """
    tensor, matrices = subject.values, [_averaging(each) for each in cells]
    if tensor is None:
        tensor = subject.solution.block_means
        matrices = [
            sp.csc_array(matrix @ sp.eye_array(k, format="csr")[labels])
            for matrix, labels, k in zip(
                matrices, subject.solution.labels, tensor.shape, strict=True
            )
        ]
    if sp.issparse(tensor):
        return _sparse_means(tensor, *matrices)
    growth = [matrix.shape[0] / matrix.shape[1] for matrix in matrices]
    modes = np.argsort(growth).tolist()
    # Whatever shrinks the tensor is done where it lives, and only the rest on the host.
    there, here = [j for j in modes if growth[j] < 1], [j for j in modes if growth[j] >= 1]
    xp = namespace(tensor)
    with double_precision(tensor):
        observed = ~xp.isnan(tensor)
        parts = xp.where(observed, tensor, 0.0), xp.astype(observed, tensor.dtype)
        reduced = all_to_host(*(_multiply(part, matrices, there) for part in parts))
    sums, shares = (_multiply(part.astype(np.float64), matrices, here) for part in reduced)
    return _ratios(sums, shares)
