"""The data in standard units, held for the passes of a fit."""

import dataclasses
import math

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, computable, library, namespace
from ..._input.data import Data
from ..._memory import require_memory
from ..._tensors import SlabTensor, SparseTensor, WholeTensor
from ..._weights.tucker import shortest_first

# Measured peaks: numbers for each entry, with and without gaps, and for each slice.
_COPIES, _COPIES_WITH_GAPS, _NUMBERS_A_SLICE = 3, 8, 200
_EQUAL = 1e-6


def require_room_to_fit(values: Array, has_gaps: bool = False) -> None:
    size = math.prod(values.shape)
    numbers = sum(n * min(_NUMBERS_A_SLICE, 2 * size // n + 20) for n in values.shape)
    if library(values) != "dask":
        held = values.nnz if sp.issparse(values) else size
        numbers += held * (_COPIES_WITH_GAPS if has_gaps else _COPIES)
    require_memory(
        8 * numbers,
        f"X has the shape {tuple(values.shape)}, so the fit",
        "Pass fewer slices, a SciPy sparse matrix if most entries are zero, or a Dask array with "
        "a cluster.",
    )


def _along(data: Data, longest: int) -> WholeTensor:
    values, units = data.values, data.units
    if sp.issparse(values):
        return SparseTensor.of(values, longest, units.scale, -units.centre / units.scale)
    return SlabTensor.of(values, longest, units.standardise, not units.n_missing)


def standard_tensor(data: Data) -> tuple[WholeTensor, list[int]]:
    """Also return the modes, shortest first."""
    require_room_to_fit(data.values, data.units.n_missing > 0)
    tensor = _along(data, int(np.argmax(data.shape)))
    order = shortest_first(data.shape, lambda: tensor.sums(2))
    return tensor if order[-1] == tensor.longest else _along(data, order[-1]), order


def tensor_in_units(data: Data, origin: tuple[float, float]) -> WholeTensor:
    """Use the centre and the scale of other data."""
    units = dataclasses.replace(data.units, centre=origin[0], scale=origin[1])
    return _along(dataclasses.replace(data, units=units), int(np.argmax(data.shape)))


def are_symmetric(data: Data, tensor: WholeTensor, a: int, b: int) -> bool:
    """Say whether swapping two modes of one length leaves the data as they are."""

    def holds(values: np.ndarray, tolerance: float) -> bool:
        xp = namespace(values)
        swapped = xp.swapaxes(values, a, b)
        is_equal = xp.abs(values / 2 - swapped / 2) <= tolerance / 2
        return bool(xp.all(is_equal | (xp.isnan(values) & xp.isnan(swapped))))

    # A corner settles it for nearly all data.
    if not holds(tensor.part([np.arange(min(n, 8)) for n in data.shape]), _EQUAL):
        return False
    if not sp.issparse(data.values):
        return holds(computable(data.values), _EQUAL * data.units.scale)
    marked = data.values / data.units.scale
    marked.data[np.isnan(marked.data)] = 8  # beyond any entry of a matrix with zeros
    return bool(abs(marked - marked.T).max() <= _EQUAL)
