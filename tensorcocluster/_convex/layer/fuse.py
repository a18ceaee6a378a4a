"""The prox of the whole penalty: its arguments, and its forward and backward passes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.arrays import (
    Array,
    Floats,
    Integers,
    beside,
    computing_on,
    library,
    namespace,
    take,
    to_host,
)
from ..._core.autodiff import Opaque
from ..._core.graph import Graph
from ..._core.warning import warn
from ..._input.options import read_number
from ..operators.operands import (
    check_length,
    check_radii,
    edges_of,
    read_by_mode,
    read_difference_matrices,
    read_radii,
    read_tensor,
)
from ..options import read_options
from ..problem.norms import make_norm
from .batch import solve_batch
from .gradient import gradients
from .members import Members


def _graph_of(D: sp.csr_array) -> tuple[Graph, np.ndarray]:
    """Return the graph of a difference matrix, and the edge that each of its rows stands for."""
    n, (heads, tails) = D.shape[1], edges_of(D, D.data)
    keys, edges = np.unique(
        np.minimum(heads, tails) * n + np.maximum(heads, tails), return_inverse=True
    )
    return Graph(n, keys // n, keys % n, np.ones(len(keys))), edges


def _warn_unconverged(has_failed: np.ndarray, what: str, remedy: str) -> None:
    if has_failed.any():
        from ..solve.warning import ConvergenceWarning

        count = len(has_failed)
        share = f" for {has_failed.sum():,} of its {count:,} problems" * (count > 1)
        warn(f"fuse {what}{share}. {remedy}", ConvergenceWarning)


class _Fusion(Opaque):
    """Its radii are those of all modes, end to end. For q = 1 the memo has the entries' pieces."""

    def __init__(
        self, shape: Sequence[int], Ds: Sequence[sp.csr_array | None], q: float, tol: float
    ) -> None:
        self._shape, self._q, self._tol = tuple(shape), q, tol
        self.has_memo = q == 1
        modes = [
            (Graph.unclustered(n), np.empty(0, np.int64)) if D is None else _graph_of(D)
            for n, D in zip(shape, Ds, strict=True)
        ]
        self._graphs, self._edges = zip(*modes, strict=True)

    def _members(self, X: Array, radii: Array) -> Members:
        values = X.reshape(-1, *self._shape)
        ends = np.cumsum([len(edges) for edges in self._edges])
        by_row = np.split(to_host(radii).reshape(len(values), ends[-1]), ends[:-1], axis=1)
        by_edge = []
        for mode, (graph, edges) in enumerate(zip(self._graphs, self._edges, strict=True)):
            check_radii(f"radii[{mode}]", by_row[mode])  # a trace may have hidden them until now
            places = graph.n_edges * np.arange(len(values))[:, None] + edges
            sums = np.bincount(places.ravel(), by_row[mode].ravel()).astype(np.float64)
            by_edge.append(sums.reshape(len(values), graph.n_edges))
        return Members(values, self._graphs, by_edge, make_norm(self._q))

    def forward(self, tensor: Array, radii: Array, with_memo: bool) -> tuple[Array, ...]:
        options = read_options(tensor, q=self._q, tol=self._tol, progress=False)
        with computing_on(tensor):
            U, gaps, pieces = solve_batch(self._members(tensor, radii), options, with_memo)
            outputs = [U, pieces] if with_memo else [U]
            outputs = [beside(tensor, each).reshape(tensor.shape) for each in outputs]
        _warn_unconverged(
            gaps > self._tol,
            f"stopped with a relative duality gap of {gaps.max():.2e}, above tol={self._tol:g},",
            "Raise tol. If X is float32 or lies far from zero, pass float64 or subtract its mean.",
        )
        return tuple(outputs)

    def require_gradient(self) -> None:
        if self._q not in (1, 2):
            raise ValueError(
                f"fuse has no gradient for q={self._q:g}, since that penalty has other kinks or "
                "flat points than a fusion. Use q=1 or q=2, or detach X and the radii."
            )

    def backward(self, G: Array, tensor: Array, radii: Array, *outputs: Array) -> tuple[Array, ...]:
        members = self._members(to_host(tensor), radii)
        given = [to_host(each).reshape(members.values.shape) for each in (G, *outputs)]

        def differentiate(numbers: Integers) -> tuple[Floats, Floats, np.ndarray]:
            own = (take(each, numbers, 0) for each in given)
            of_X, by_edge, is_solved = gradients(members.some(numbers), self._tol, *own)
            by_row = [each[:, edges] for each, edges in zip(by_edge, self._edges, strict=True)]
            return of_X, np.concatenate(by_row, axis=1), is_solved

        by_group = members.in_groups(differentiate)
        of_X, of_radii, is_solved = map(np.concatenate, zip(*by_group, strict=True))
        _warn_unconverged(
            ~is_solved,
            "has an inexact gradient, since its linear system did not converge,",
            "That happens at the very radii of a fusion, or where gaps leave the optimum open.",
        )
        return tuple(
            beside(like, each.reshape(like.shape), like.dtype)
            for like, each in ((tensor, of_X), (radii, of_radii))
        )


def _mode_radii(mode: int, radii: Any, D: sp.csr_array | None, X: Array, order: int) -> Array:
    """Return a mode's radii with a number for each problem of the batch and each edge."""
    name, xp, batch = f"radii[{mode}]", namespace(X), tuple(X.shape[: X.ndim - order])
    if (D is None) != (radii is None):
        raise ValueError(
            f"{name if radii is None else f'Ds[{mode}]'} is None, but "
            f"{f'Ds[{mode}]' if radii is None else name} is not. Pass None in both lists for a "
            "mode that is not clustered, and otherwise in neither."
        )
    radii = read_radii(name, 0.0 if radii is None else radii, X)
    shape, wanted = tuple(radii.shape), (*batch, 0 if D is None else D.shape[0])
    fits = len(shape) <= len(wanted) and shape[-1:] == wanted[-1:]
    pairs = zip(shape[::-1], wanted[::-1], strict=False)
    if shape and not (fits and all(n in (1, needed) for n, needed in pairs)):
        for_batch = f", or the shape {wanted} for each problem of the batch" * bool(batch)
        raise ValueError(
            f"{name} has the shape {shape}, but Ds[{mode}] has {wanted[-1]} edges. Pass one number "
            f"for all of them, or one for each{for_batch}."
        )
    return xp.broadcast_to(radii, wanted)


def fuse(X: Any, Ds: Any, radii: Any, q: Any, tol: Any) -> Array:
    """Check the arguments of `operators.fuse`, and return its result."""
    q, tol = read_number("q", q, 1), read_number("tol", tol, 0)
    Ds, radii = read_difference_matrices(Ds), read_by_mode("radii", "its radii", "radii", radii)
    given, X = X, read_tensor("X", X, radii, may_have_gaps=True)
    order, xp = len(Ds), namespace(X)
    if not 0 < order <= X.ndim or len(radii) != order:
        raise ValueError(
            f"Ds has {order} items and radii {len(radii)}, but X has the shape {tuple(X.shape)}. "
            "Give both an item for each mode. Any axes of X before those modes are a batch."
        )
    for mode, D in enumerate(Ds):
        if D is not None:
            check_length("X", X, X.ndim - order + mode, D.shape[1], f"columns of Ds[{mode}]")
    by_mode = [_mode_radii(j, radii[j], D, X, order) for j, D in enumerate(Ds)]
    if not math.prod(X.shape):
        return X + 0
    U = _Fusion(X.shape[-order:], Ds, q, tol)(X, xp.concat(by_mode, axis=-1))
    is_half = hasattr(given, "dtype") and "float16" in str(given.dtype)
    return xp.astype(U, given.dtype) if is_half and library(given) == library(U) else U
