"""A copy of the data that is fit for measuring distances: complete, and with no slice far out.

The steps here define the default weights, so changing them would change the solution at a given λ.
That is why they are kept apart from the automatic fit's steps for gaps and far slices.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import (
    Array,
    all_to_host,
    along,
    beside,
    library,
    mode_product,
    namespace,
    slice_sums,
)
from ..._core.memory import require_memory

# A slice is far out at this many times the distance of the 95th percentile of its mode.
_TRIMMING_FACTOR = 5.0
SHORTEST_TRIMMED_MODE = 10
_COPIES = 5


def require_room_to_clean(values: Array, remedy: str) -> None:
    if library(values) != "dask":
        size = math.prod(values.shape)
        require_memory(
            8 * _COPIES * size, f"X has {size:,} entries, so finding its weights", remedy, values
        )


def spread(vector: np.ndarray, mode: int, tensor: Array) -> Array:
    return along(beside(tensor, vector, tensor.dtype), mode, tensor.ndim)


def additive_fill(tensor: Array, observed: Array, modes: Sequence[int]) -> Array:
    """Fill missing entries with the sum of the mean effects of the slices that meet there."""
    xp = namespace(tensor)
    fit, counted = xp.zeros_like(tensor), xp.astype(observed, tensor.dtype)
    for mode in modes:
        residual = xp.where(observed, tensor - fit, 0.0)
        sums, counts = all_to_host(slice_sums(residual, mode), slice_sums(counted, mode))
        fit = fit + spread(sums / np.maximum(counts, 1), mode, tensor)
    return xp.where(observed, tensor, fit)


def trim(tensor: Array, mode: int) -> tuple[Array, np.ndarray]:
    """Draw a mode's far slices in, so that they rule no distance. Also say which they were.

    A slice's level and its pattern are judged apart, since a level says nothing of other modes.
    """
    n, is_far = tensor.shape[mode], np.zeros(tensor.shape[mode], dtype=bool)
    if n < SHORTEST_TRIMMED_MODE:
        return tensor, is_far
    width = math.prod(tensor.shape) // n
    for _ in range(2):  # the second centre is free of the far slices that the first one found
        deviation = tensor - mode_product(tensor, (~is_far / np.sum(~is_far))[None], mode)
        levels = slice_sums(deviation, mode) / width
        pattern = deviation - along(levels, mode, tensor.ndim)
        levels, squares = all_to_host(levels, slice_sums(pattern * pattern, mode) / width)
        levels, sizes = levels - np.median(levels), np.sqrt(squares)
        whole = np.hypot(levels, sizes)
        reach = np.quantile(whole, 0.95, method="lower")
        is_far = (whole > _TRIMMING_FACTOR * reach) & (reach > 1e-15)
        if not is_far.any():
            return tensor, is_far
    lost_level = np.where(is_far, levels - np.clip(levels, -reach, reach), 0)
    lost_share = np.where(is_far, 1 - reach / np.maximum(sizes, reach), 0)
    return tensor - pattern * spread(lost_share, mode, tensor) - spread(
        lost_level, mode, tensor
    ), is_far
