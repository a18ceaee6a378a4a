"""Two symmetric operators whose leading eigenvectors show a thin tensor's structure.

The tensor's unfoldings cannot show it, because there it is far below the noise of single entries.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Integers, other_modes
from ..compiled import kernel
from ..compiled.simd import LANES, like, load, prefetch, store
from ..entries import sort_keys
from .thin import RUN, ThinTensor, reciprocals

# The kernel prefetches the rows that it will need this many entries later.
_AHEAD = 8


@kernel
def _add_margin_products(
    places: Integers, entries: Floats, given: Floats, width: int, out: Floats
) -> None:
    """Add to `out` the product of the stored entries' Burt matrix with `given`.

    For each slice that an entry lies in, that is the entry times the sum of the rows of `given` of
    the entry's other slices. `places` has each entry's row in every mode.
    """
    order = places.shape[1]
    for entry in range(len(entries)):
        for mode in range(1, order):
            later = places[min(entry + _AHEAD, len(entries) - 1), mode] * width
            for c in range(0, width, LANES):
                prefetch(given, later + c)
                prefetch(out, later + c)
        for c in range(0, width, LANES):
            total = like(given, 0)
            for mode in range(order):
                total += load(given, places[entry, mode] * width + c, LANES)
            for mode in range(order):
                at = places[entry, mode] * width + c
                others = total - load(given, at, LANES)
                store(out, at, LANES, load(out, at, LANES) + others * entries[entry])


def two_way_margins(tensor: ThinTensor) -> Callable[[Floats], Floats]:
    """Return a function that multiplies by the tensor's Burt matrix, less its diagonal blocks.

    As in multiple correspondence analysis, that matrix has a row and a column for each slice of
    every mode. Each element is the tensor's sum where two slices meet, scaled to have the noise of
    one entry. The function's argument must have a multiple of LANES columns.
    """
    starts = np.cumsum([0, *tensor.shape])
    places = np.column_stack(
        [indices + np.int32(start) for indices, start in zip(tensor.coords, starts, strict=False)]
    )
    profiles = tensor.profiles
    roots = reciprocals(np.concatenate(profiles))[:, None]
    tensor = tensor.with_others_scaled(-1, profiles)
    unit = np.abs(tensor.stored).max(initial=1e-300)
    entries = (tensor.stored / unit).astype(np.float32)

    def times(vectors: Floats) -> Floats:
        given = np.ascontiguousarray(vectors * roots, np.float32)
        sums = np.zeros_like(given)
        for first in range(0, len(entries), RUN):
            some = slice(first, first + RUN)
            _add_margin_products(
                places[some], entries[some], given.ravel(), given.shape[1], sums.ravel()
            )
        out = sums.astype(np.float64) * unit
        for term in tensor.terms:
            inner = [
                vector @ each
                for vector, each in zip(term, np.split(given, starts[1:-1]), strict=True)
            ]
            for mode, mode_rows in enumerate(np.split(out, starts[1:-1])):
                others = other_modes(mode, tensor.ndim)
                rests = [math.prod(term[j].sum() for j in others if j != k) for k in others]
                mode_rows += np.outer(term[mode], rests @ np.array([inner[k] for k in others]))
        return out * roots

    return times


def shared_fibres(tensor: ThinTensor, mode: int) -> Callable[[Floats], Floats]:
    """Return a function that multiplies by T Tᵀ, less the squares of the stored entries.

    Those squares lie on the diagonal and are mostly noise. Without them, only the columns of T with
    at least two stored entries contribute to the sparse part.
    """
    others = other_modes(mode, tensor.ndim)
    n = tensor.shape[mode]
    keys = sort_keys([tensor.coords[j] for j in others], [tensor.shape[j] for j in others])
    _, fibres, counts = np.unique(keys, return_inverse=True, return_counts=True)
    kept = np.flatnonzero(counts[fibres] > 1)
    rows = tensor.coords[mode][kept]
    columns = np.cumsum(counts > 1)[fibres[kept]] - 1
    stored = sp.csr_array((tensor.stored[kept], (rows, columns)), (n, max(np.sum(counts > 1), 1)))
    squares = np.bincount(rows, tensor.stored[kept] ** 2, n)[:, None]
    term_vectors = np.array([term[mode] for term in tensor.terms]).reshape(-1, n)
    # Each term's product with the stored entries, and half of that with all the terms.
    mixed = np.zeros_like(term_vectors)
    for place, term in enumerate(tensor.terms):
        entries = math.prod((term[j][tensor.coords[j]] for j in others), start=tensor.stored)
        overlaps = [math.prod(term[j] @ each[j] for j in others) for each in tensor.terms]
        mixed[place] = (
            np.bincount(tensor.coords[mode], entries, n) + np.array(overlaps) @ term_vectors / 2
        )

    def times(vectors: Floats) -> Floats:
        low_rank = term_vectors.T @ (mixed @ vectors) + mixed.T @ (term_vectors @ vectors)
        return stored @ (stored.T @ vectors) - squares * vectors + low_rank

    return times
