"""From a tensor of any size to the few numbers that a picture shows."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from .._convex.solve.solution import Solution
from .._core.arrays import Floats, Integers, computing_on, mode_product, to_host
from .._core.tensors.base import membership
from ._panels import Panels
from ._subject import Subject

_SLAB = 4096


def _centroid_means(solution: Solution, cells: Sequence[Integers]) -> Floats:
    """Multiply a slab at a time, so that the matrix of a long mode is never dense as a whole."""
    tensor, matrices = solution.block_means, []
    for own, labels in zip(map(membership, cells), solution.labels, strict=True):
        matrices.append(sp.csc_array(own / own.sum(axis=1)[:, None] @ membership(labels).T))
    for mode in np.argsort([matrix.shape[0] / matrix.shape[1] for matrix in matrices]).tolist():
        matrix, before = matrices[mode], (slice(None),) * mode
        slabs = [slice(start, start + _SLAB) for start in range(0, matrix.shape[1], _SLAB)]
        with computing_on(tensor):
            # Shrink the tensor on its own device or workers, and fetch it only to enlarge it.
            tensor = tensor if matrix.shape[0] < matrix.shape[1] else to_host(tensor)
            tensor = sum(
                mode_product(tensor[*before, s], matrix[:, s].toarray(), mode) for s in slabs
            )
    return to_host(tensor).astype(np.float64)


def cell_means(subject: Subject, cells: Sequence[Integers]) -> Floats:
    """Return the mean of the observed data in each cell, or of the centroids if there are no data.

    `cells` gives, for each mode, the cell of each slice, or -1 to leave the slice out. A cell with
    nothing observed is NaN.
    """
    if subject.values is None:
        return _centroid_means(subject.solution, cells)
    tensor = subject.tensor
    sums, counts = tensor.cell_sums(cells), tensor.observed().cell_sums(cells)
    return sums / np.where(counts > 0.5, counts, np.nan)


def panel_means(subject: Subject, sides: Mapping[int | None, Integers], panels: Panels) -> Floats:
    """Return one matrix a panel. `sides` has the cells of the rows' mode, and then the columns'."""
    shown = [mode for mode in sides if mode is not None]
    cells = [sides[j] if j in shown else panels.cells(j) for j in range(len(subject.shape))]
    means = np.moveaxis(cell_means(subject, cells), shown, range(-len(shown), 0))
    return means.reshape(panels.count, means.shape[-len(shown)], -1)
