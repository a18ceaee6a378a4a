"""The operators that act on the slices of one mode: D_j, its adjoint, and the projection.

D_j is given by the ends of its edges. Indexing by those works on every backend, and TensorLy has
no sparse product.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ..problem.norms import Norm
from .backend import add_rows, fold, unfold


class Edges(NamedTuple):
    """A difference matrix D: row e has +1 in the column `heads[e]`, and −1 in `tails[e]`."""

    heads: Array
    tails: Array


def differences(U: Array, edges: Edges, mode: int) -> Array:
    """Return U ×_mode D, which has one slice for each edge."""
    slices = unfold(U, mode)
    return fold(slices[edges.heads] - slices[edges.tails], mode, U.shape)


def adjoint(Z: Array, edges: Edges, mode: int, n_slices: int) -> Array:
    """Return Z ×_mode Dᵀ: each edge's slice is added at its head, and subtracted at its tail."""
    rows = unfold(Z, mode)
    sums = add_rows(n_slices, edges.heads, rows) - add_rows(n_slices, edges.tails, rows)
    return fold(sums, mode, Z.shape)


def project(Z: Array, radii: Array, mode: int, norm: Norm) -> Array:
    """Return Z with each slice projected on the ball of its radius in the dual of `norm`."""
    return fold(norm.project(unfold(Z, mode), radii), mode, Z.shape)
