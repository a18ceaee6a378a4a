"""The data as a `WholeTensor`, in the caller's units or in the standard units of the stages."""

import math
from dataclasses import replace

import numpy as np

from ..._core.arrays import Array, is_sparse, library, to_host
from ..._core.entries import Entries, is_thin
from ..._core.memory import require_memory
from ..._core.tensors import SlabTensor, SparseMatrix, ThinTensor, WholeTensor
from ..._core.tensors.sampling import shortest_first
from ..._input.data import Data
from .sample import largest_size

Origin = tuple[float, float]
"""The centre and the scale of standard units."""

# The measured peak memory of a fit, in numbers for each entry of complete data.
_COPIES = 3
# The same for data with gaps.
_COPIES_WITH_GAPS = 8
# The most further numbers for each slice.
_NUMBERS_A_SLICE = 200


def require_room_to_fit(values: Array, has_gaps: bool = False) -> None:
    size = math.prod(values.shape)
    numbers = sum(n * min(_NUMBERS_A_SLICE, 2 * size // n + 20) for n in values.shape)
    if library(values) != "dask":
        held = values.nnz if is_sparse(values) else size
        numbers += held * (_COPIES_WITH_GAPS if has_gaps else _COPIES)
    require_memory(
        8 * numbers,
        f"X has the shape {tuple(values.shape)}, so the fit",
        "Pass fewer slices, a sparse array if most entries are zero, or a Dask array with "
        "a cluster.",
    )


def thinned(data: Data) -> Data:
    """Return the data as a list of entries, if they are a dense array of a thin tensor.

    A dense array then gets the same clusters as its sparse copy.
    """
    values = data.values
    if is_sparse(values) or library(values) == "dask" or data.units.n_missing:
        return data
    if is_thin(data.shape, nonzero=0):  # otherwise the shape rules it out, without a count
        values = to_host(values)
        if is_thin(data.shape, int(np.count_nonzero(values))):
            return replace(data, values=Entries.of_dense(values))
    return data


def as_tensor(
    data: Data, longest: int | None = None, origin: Origin = (0.0, 1.0), is_kept: bool = True
) -> WholeTensor:
    """Return (data − centre) / scale for the given `origin`, in the class that suits the data.

    `longest` chooses among modes of equal length. `is_kept` is as in `SlabTensor`.
    """
    centre, scale = origin
    values = data.values
    longest = int(np.argmax(data.shape)) if longest is None else longest
    if is_sparse(values):
        tensor = (ThinTensor if isinstance(values, Entries) else SparseMatrix).of(values, longest)
        stored = np.divide(tensor.stored, scale, dtype=np.float64)
        stored = np.nan_to_num(stored, copy=False) if tensor.is_thin else stored
        return replace(tensor, stored=stored).shifted(-centre / scale)

    def convert(slab: np.ndarray) -> np.ndarray:
        if (centre, scale) == (0, 1):
            return np.asarray(slab, np.float64)
        slab = np.divide(slab, scale, dtype=np.float64)
        slab -= centre / scale
        return slab

    is_complete = not data.units.n_missing
    return SlabTensor.of(values, longest, convert, is_complete=is_complete, is_kept=is_kept)


def origin_of_data(data: Data) -> Origin:
    """Return the standard units of raw data. A mean that far entries drag would cost digits."""
    units = data.units
    is_dragged = units.is_wide and not is_sparse(data.values)
    return units.middle if is_dragged else units.centre, units.scale


def standard_tensor(data: Data, is_kept: bool = True) -> tuple[WholeTensor, list[int]]:
    require_room_to_fit(data.values, data.units.n_missing > 0)
    origin = origin_of_data(data)
    tensor = as_tensor(data, None, origin, is_kept)
    order = shortest_first(data.shape, lambda: tensor.sums(2))
    if order[-1] != tensor.longest:  # modes tie in length, and the data put another last
        tensor = as_tensor(data, order[-1], origin, is_kept)
    return tensor, order


def origin_of(tensor: WholeTensor) -> Origin:
    """Return the centre and the scale that take a normalised tensor to standard units.

    Most steps leave entries of about unit size around zero, which need no change. Otherwise the
    scale is a power of two, so that dividing by it loses no digits.
    """
    count = max(tensor.sums(0)[0].sum(), 1)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = tensor.sums()[0].sum() / count
        size = math.sqrt(tensor.sums(2)[0].sum() / count)
    if 0.01 < size < 100 and abs(mean) < size / 2:
        return 0.0, 1.0
    return float(mean), 2.0 ** min(max(math.frexp(largest_size(tensor))[1], -1000), 1000)


def in_units(tensor: WholeTensor, origin: Origin) -> WholeTensor:
    if origin == (0, 1):
        return tensor
    centre, scale = origin
    return tensor.scaled(0, np.full(tensor.shape[0], 1 / scale)).shifted(-centre / scale)
