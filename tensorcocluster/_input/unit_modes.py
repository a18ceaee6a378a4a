"""Drop modes of length one. They hold no information, but make a matrix look like a tensor."""

from collections.abc import Collection
from dataclasses import replace

import scipy.sparse as sp

from .._core.arrays import namespace
from .._core.entries import Entries
from .data import Data
from .names import Names


def without_unit_modes(data: Data, needed: Collection[int | None] = ()) -> tuple[Data, list[int]]:
    """Return the data without its modes of length one, and the modes that are left.

    The modes in `needed` stay, and so do at least two modes. If any is dropped, so are the names.
    """
    kept = list(range(len(data.shape)))
    for mode in reversed(range(len(data.shape))):
        if len(kept) > 2 and data.shape[mode] == 1 and mode not in (*needed, *data.covariates):
            kept.remove(mode)
    if len(kept) == len(data.shape):
        return data, kept
    values = data.values
    shape = tuple(data.shape[mode] for mode in kept)
    if not isinstance(values, Entries):
        values = namespace(values).reshape(values, shape)
    else:
        coords = tuple(values.coords[mode] for mode in kept)
        values = (
            Entries(coords, values.data, shape)
            if len(kept) > 2
            else sp.csr_array((values.data, coords), shape)
        )
    covariates = {kept.index(mode): each for mode, each in data.covariates.items()}
    names = Names.anonymous(len(kept))
    return replace(data, values=values, names=names, covariates=covariates), kept
