"""Two symmetric operators whose leading vectors show a thin tensor's structure.

In its unfoldings, that structure is far below the noise of single entries.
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

_AHEAD = 8


@kernel
def _spread(places: Integers, entries: Floats, given: Floats, width: int, out: Floats) -> None:
    """Give each of an entry's slices the entry times the sum of the others' rows of `given`."""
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
    """Return the product with the Burt matrix of correspondence analysis, less its diagonal blocks.

    It has a row and a column for each slice of every mode. An entry is the tensor's sum where two
    slices meet, scaled to have the noise of one entry. The width must be a multiple of LANES.
    """
    starts = np.cumsum([0, *tensor.shape])
    places = np.column_stack(
        [own + np.int32(a) for own, a in zip(tensor.coords, starts, strict=False)]
    )
    profiles = tensor.profiles
    roots = reciprocals(np.concatenate(profiles))[:, None]
    tensor = tensor.seen_from(-1, profiles)
    unit = np.abs(tensor.stored).max(initial=1e-300)
    entries = (tensor.stored / unit).astype(np.float32)

    def times(vectors: Floats) -> Floats:
        given = np.ascontiguousarray(vectors * roots, np.float32)
        sums = np.zeros_like(given)
        for first in range(0, len(entries), RUN):
            some = slice(first, first + RUN)
            _spread(places[some], entries[some], given.ravel(), given.shape[1], sums.ravel())
        out = sums.astype(np.float64) * unit
        for term in tensor.terms:
            inner = [
                own @ each for own, each in zip(term, np.split(given, starts[1:-1]), strict=True)
            ]
            for mode, own in enumerate(np.split(out, starts[1:-1])):
                others = other_modes(mode, tensor.ndim)
                rests = [math.prod(term[j].sum() for j in others if j != k) for k in others]
                own += np.outer(term[mode], rests @ np.array([inner[k] for k in others]))
        return out * roots

    return times


def shared_fibres(tensor: ThinTensor, mode: int) -> Callable[[Floats], Floats]:
    """Return the product with T Tᵀ, less the squares of the stored entries."""
    others, n = other_modes(mode, tensor.ndim), tensor.shape[mode]
    keys = sort_keys([tensor.coords[j] for j in others], [tensor.shape[j] for j in others])
    _, fibres, counts = np.unique(keys, return_inverse=True, return_counts=True)
    kept = np.flatnonzero(counts[fibres] > 1)
    rows, columns = tensor.coords[mode][kept], np.cumsum(counts > 1)[fibres[kept]] - 1
    stored = sp.csr_array((tensor.stored[kept], (rows, columns)), (n, max(np.sum(counts > 1), 1)))
    squares = np.bincount(rows, tensor.stored[kept] ** 2, n)[:, None]
    own = np.array([term[mode] for term in tensor.terms]).reshape(-1, n)
    # Each term's product with the stored entries, and half of that with all the terms.
    mixed = np.zeros_like(own)
    for place, term in enumerate(tensor.terms):
        entries = math.prod((term[j][tensor.coords[j]] for j in others), start=tensor.stored)
        overlaps = [math.prod(term[j] @ each[j] for j in others) for each in tensor.terms]
        mixed[place] = np.bincount(tensor.coords[mode], entries, n) + np.array(overlaps) @ own / 2

    def times(vectors: Floats) -> Floats:
        low = own.T @ (mixed @ vectors) + mixed.T @ (own @ vectors)
        return stored @ (stored.T @ vectors) - squares * vectors + low

    return times
