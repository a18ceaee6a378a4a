"""The TensorLy engine: the mathematics as written, on the backend where the data lies."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Floats, Labels, along, beside, library, namespace, take, to_host
from .._problem import Problem
from .._problem.losses import dual_terms
from .._problem.norms import Norm, row_norms
from .._problem.partition import first_members
from .base import HEAVIEST, Checkerbox, Engine, extrapolated

Ends = tuple[Array, Array]
"""The heads and the tails of a mode's edges."""


@functools.cache
def _backend(name: str) -> Any:
    """Return a TensorLy backend of our own, so that the caller's global choice is never touched."""
    import tensorly

    if name != "jax":
        return tensorly.backend.load_backend({"torch": "pytorch"}.get(name, name))
    # Loading this backend switches JAX to 64 bits for the whole process.
    jax = sys.modules["jax"]
    setting = jax.enable_x64.get_global()
    try:
        return tensorly.backend.load_backend(name)
    finally:
        jax.config.update("jax_enable_x64", setting)


def _add_rows(n: int, indices: Array, rows: Array) -> Array:
    """Return n rows, each the sum of the `rows` with its index. TensorLy has no scatter."""
    shape = (n, rows.shape[1])
    if library(rows) == "torch":
        return rows.new_zeros(shape).index_add_(0, indices, rows)
    if library(rows) == "jax":
        return namespace(rows).zeros_like(rows, shape=shape).at[indices].add(rows)
    ones = (np.ones(len(rows), rows.dtype), indices, np.arange(len(rows) + 1))
    return sp.csc_array(ones, shape=(n, len(rows))) @ rows


def _unfold(T: Array, mode: int) -> Array:
    tl = _backend(library(T))
    return tl.reshape(tl.moveaxis(T, mode, 0), (T.shape[mode], -1))


def _fold(rows: Array, mode: int, shape: tuple[int, ...]) -> Array:
    tl = _backend(library(rows))
    return tl.moveaxis(
        tl.reshape(rows, (rows.shape[0], *shape[:mode], *shape[mode + 1 :])), 0, mode
    )


def _differences(U: Array, ends: Ends, mode: int) -> Array:
    """Return U ×_j D_j, unfolded."""
    slices = _unfold(U, mode)
    return slices[ends[0]] - slices[ends[1]]


def _ascended(
    Z: Array, U: Array, ends: Ends, steps: Array, radii: Array, rho: float, *, mode: int, norm: Norm
) -> tuple[Array, Array]:
    """Return one mode's new duals and their separations."""
    W = Z + rho * steps[:, None] * _differences(U, ends, mode)
    excess = (row_norms(W, norm.dual) - radii).clip(min=-1e15)  # a ball may be all but unbounded
    return norm.project(W, radii), excess / (rho * steps)


def _adjoint(Z: dict[int, Array], ends: list[Ends], X: Array) -> Array:
    """Return Σ_j Z_j ×_j D_jᵀ, in the shape of X."""
    P = namespace(X).zeros_like(X)
    for mode, rows in Z.items():
        n, (heads, tails) = X.shape[mode], ends[mode]
        P = P + _fold(_add_rows(n, heads, rows) - _add_rows(n, tails, rows), mode, X.shape)
    return P


def _inner(a: Array, b: Array) -> Array:
    return namespace(a).sum(a * b)


def _averaged(U: Array, labels: list[Array], sizes: list[Array]) -> Array:
    """Replace each entry by the mean of its block."""
    for mode, groups in enumerate(labels):
        sums = _add_rows(len(groups), groups, _unfold(U, mode))
        U = _fold(sums[groups], mode, U.shape) / along(sizes[mode], mode, U.ndim)
    return U


def _penalty(U: Array, ends: Ends, radii: Array, *, mode: int, norm: Norm) -> Array:
    return namespace(U).sum(radii * row_norms(_differences(U, ends, mode), norm.q))


def _feasible(Z: Array, radii: Array, *, norm: Norm) -> Array:
    xp = namespace(Z)
    lengths = row_norms(rows := xp.astype(Z, xp.float64), norm.dual)
    outside = lengths > radii
    return rows * xp.where(outside, radii / xp.where(outside, lengths, 1.0), 1.0)[:, None]


@functools.cache
def _jitted(function: Callable[..., Any]) -> Any:
    """Keyword-only arguments are fixed at compilation."""
    fixed = inspect.getfullargspec(function).kwonlyargs
    return sys.modules["jax"].jit(function, static_argnames=fixed)


class TensorLyEngine(Engine):
    """Z is one matrix a clustered mode, with one row an edge."""

    def __init__(self, problem: Problem, dtype: np.dtype[Any], steps: Floats) -> None:
        super().__init__(problem, dtype, steps)
        values = problem.values
        self.tl, self.xp = _backend(library(values)), namespace(values)
        self.ends = [(beside(values, g.heads), beside(values, g.tails)) for g in problem.graphs]
        self.Z: dict[int, Array] = {}
        self.previous: dict[int, Array] = {}
        self.excess: dict[int, Array] = {}
        self._load_data()

    def _data(self) -> tuple[Array, Array | float]:
        """Return `X` and `C` in double precision."""
        problem, units = self.problem, self.problem.units
        X, C = units.standardise(problem.values), 1.0
        if problem.entry_weights is not None:
            C = self._wide(problem.entry_weights) / units.weight
        if not units.n_missing:
            return X, C
        missing = self.xp.isnan(X)
        return self.xp.where(missing, 0.0, X), self._wide(~missing) * C

    def _load_data(self) -> None:
        X, C = self._data()
        self.X = self._working(X)
        self.C = C if isinstance(C, float) else self._working(C.clip(0, HEAVIEST))
        self._steps = self._by_mode(self.steps)

    def _compiled(self, function: Callable[..., Any]) -> Any:
        """JAX would otherwise make a pass over memory for every operation."""
        return _jitted(function) if library(self.X) == "jax" else function

    def apply(self, function: Callable[..., Array], *arguments: Any) -> Array:
        return self._compiled(function)(*arguments)

    def _working(self, array: Array) -> Array:
        return self.xp.astype(array, getattr(self.xp, self.dtype.name))

    def _wide(self, array: Array) -> Array:
        return self.xp.astype(array, self.xp.float64)

    def _by_mode(self, per_edge: Floats) -> list[Array]:
        return [beside(self.problem.values, per_edge[e]) for e in self.problem.edge_slices]

    def set_radii(self, radii: Floats) -> None:
        super().set_radii(radii)
        self._radii = self._by_mode(radii)
        self._working_radii = self._by_mode(np.minimum(radii, 1e30))

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Array:
        values, units = self.problem.values, self.problem.units
        for mode in self.problem.clustered:
            if duals is None or duals[mode] is None:
                self.Z[mode] = self.xp.zeros_like(_differences(self.X, self.ends[mode], mode))
            else:
                rows = self._wide(_unfold(beside(values, duals[mode]), mode))
                self.Z[mode] = self._working(rows / units.dual_scale)
        if centroids is None:
            return self.X
        return self._working(units.standardise(beside(values, centroids)))

    def to_double_precision(self, U: Array) -> Array:
        self.dtype = np.dtype(np.float64)
        self._load_data()
        self.Z = {mode: self._wide(rows) for mode, rows in self.Z.items()}
        self.previous = {}
        return self._wide(U)

    def inner(self, a: Array, b: Array) -> float:
        return float(self._compiled(_inner)(a, b))

    def update_duals(self, U: Array, rho: float, mode: int | None = None) -> None:
        norm = self.problem.norm
        # The other norms' projections loop until they have converged, which cannot be traced.
        ascended = self._compiled(_ascended) if norm.q in (1, 2) else _ascended
        for j in self.modes(mode):
            steps, radii = self._working(self._steps[j]), self._working(self._working_radii[j])
            self.Z[j], self.excess[j] = ascended(
                self.Z[j], U, self.ends[j], steps, radii, rho, mode=j, norm=norm
            )

    def adjoint(self, mode: int | None = None) -> Array:
        return self._compiled(_adjoint)({j: self.Z[j] for j in self.modes(mode)}, self.ends, self.X)

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        for j in self.modes(mode):
            current = self.Z[j]
            self.Z[j] = extrapolated(current, self.previous.get(j, current), momentum)
            self.previous[j] = current

    def copy_duals(self) -> Array:
        return self.xp.concat([self.xp.reshape(rows, (-1,)) for rows in self.Z.values()])

    def restore_duals(self, Z: Array) -> None:
        first = 0
        for mode, rows in self.Z.items():
            end = first + math.prod(rows.shape)
            self.Z[mode], first = self.xp.reshape(Z[first:end], rows.shape), end

    def separations(self) -> Floats:
        return np.concatenate([np.empty(0), *(to_host(self.excess[j]) for j in self.modes(None))])

    def checkerbox(self, U: Array, labels: Labels) -> Checkerbox:
        xp, problem, units = self.xp, self.problem, self.problem.units
        data, C = self._data()
        sizes = [beside(data, np.bincount(groups)[groups], data.dtype) for groups in labels]
        U = self._compiled(_averaged)(
            self._wide(U), [beside(U, groups) for groups in labels], sizes
        )
        blocks = xp.astype(units.restore(U), problem.values.dtype)
        U = units.standardise(blocks)
        loss = float(self.tl.sum(C * problem.loss.value(data - U)))
        penalty = math.fsum(
            float(
                self._compiled(_penalty)(U, self.ends[j], self._radii[j], mode=j, norm=problem.norm)
            )
            for j in problem.clustered
        )
        return Checkerbox(labels, blocks, loss, penalty)

    def keep(self, box: Checkerbox) -> Array:
        # Candidates stay full-sized until now, because JAX compiles anew for every shape.
        blocks = box.blocks
        for mode, groups in enumerate(box.labels):
            blocks = take(blocks, first_members(groups), mode)
        return blocks

    def _feasible(self, mode: int) -> Array:
        return self._compiled(_feasible)(self.Z[mode], self._radii[mode], norm=self.problem.norm)

    def dual_bound(self) -> float:
        (X, C), problem = self._data(), self.problem
        P = self._compiled(_adjoint)({j: self._feasible(j) for j in self.Z}, self.ends, X)
        if problem.is_plain:
            return float(self.tl.sum(P * (X - P / 2)))
        return float(self.tl.sum(dual_terms(problem.loss, X, C, P, problem.units.box)))

    def release_duals(self) -> list[Array]:
        values, scale = self.problem.values, self.problem.units.dual_scale
        return [
            self.xp.astype(_fold(self._feasible(j) * scale, j, self.problem.shape), values.dtype)
            if j in self.Z
            else None
            for j in range(values.ndim)
        ]
