"""The operators that act on the slices of one mode: D_j and its adjoint.

TensorLy has no sparse product. So D_j is given by the ends of its edges, by which every backend can
index, and its transpose as a `placed_matrix`.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.sparse_product import PlacedMatrix, sparse_product
from .backend import fold, unfold


class Edges(NamedTuple):
    """A difference matrix D: row e has +1 in the column `heads[e]`, and −1 in `tails[e]`."""

    heads: Array
    tails: Array


def differences(U: Array, edges: Edges, mode: int) -> Array:
    """Return U ×_mode D, which has one slice for each edge."""
    slices = unfold(U, mode)
    return fold(slices[edges.heads] - slices[edges.tails], mode, U.shape)


def adjoint(Z: Array, transposed: PlacedMatrix, mode: int) -> Array:
    """Return Z ×_mode Dᵀ: each edge's slice is added at its head, and subtracted at its tail."""
    return fold(sparse_product(transposed, unfold(Z, mode)), mode, Z.shape)
