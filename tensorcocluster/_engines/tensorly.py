"""The TensorLy engine: the mathematics as written, on the backend where the data lies."""

import functools
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Floats, Labels, along, beside, library, namespace, take, to_host
from .._problem import Problem
from .._problem.norms import row_norms
from .._problem.partition import first_members
from .base import Checkerbox, DualBound, Engine, extrapolated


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


class TensorLyEngine(Engine):
    """Z is one matrix a clustered mode, with one row an edge."""

    def __init__(self, problem: Problem, dtype: np.dtype[Any], steps: Floats) -> None:
        super().__init__(problem, dtype, steps)
        values = problem.values
        self.tl, self.xp = _backend(library(values)), namespace(values)
        self.heads = [beside(values, graph.heads) for graph in problem.graphs]
        self.tails = [beside(values, graph.tails) for graph in problem.graphs]
        self.Z: dict[int, Array] = {}
        self.previous: dict[int, Array] = {}
        self.excess: dict[int, Array] = {}
        self._load_data()

    def _load_data(self) -> None:
        standard = self.problem.units.standardise(self.problem.values)
        missing = self.xp.isnan(standard)
        self.X = self._working(self.xp.where(missing, 0.0, standard))
        self.M = self._working(~missing) if self.problem.units.n_missing else 1.0
        self._steps = self._by_mode(self.steps)

    def _working(self, array: Array) -> Array:
        return self.xp.astype(array, getattr(self.xp, self.dtype.name))

    def _wide(self, array: Array) -> Array:
        return self.xp.astype(array, self.xp.float64)

    def _by_mode(self, per_edge: Floats) -> list[Array]:
        return [beside(self.problem.values, per_edge[e]) for e in self.problem.edge_slices]

    def _unfold(self, T: Array, mode: int) -> Array:
        return self.tl.reshape(self.tl.moveaxis(T, mode, 0), (T.shape[mode], -1))

    def _fold(self, rows: Array, mode: int) -> Array:
        shape = self.problem.shape
        stacked = self.tl.reshape(rows, (rows.shape[0], *shape[:mode], *shape[mode + 1 :]))
        return self.tl.moveaxis(stacked, 0, mode)

    def differences(self, U: Array, mode: int) -> Array:
        """Return U ×_j D_j, unfolded."""
        slices = self._unfold(U, mode)
        return slices[self.heads[mode]] - slices[self.tails[mode]]

    def adjoint(self, Z: dict[int, Array], zero: Array) -> Array:
        """Return Σ_j Z_j ×_j D_jᵀ."""
        P = zero
        for mode, rows in Z.items():
            n = self.problem.shape[mode]
            flow = _add_rows(n, self.heads[mode], rows) - _add_rows(n, self.tails[mode], rows)
            P = P + self._fold(flow, mode)
        return P

    def set_radii(self, radii: Floats) -> None:
        super().set_radii(radii)
        self._radii = self._by_mode(radii)
        self._working_radii = self._by_mode(np.minimum(radii, 1e30))

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Array:
        values, units = self.problem.values, self.problem.units
        for mode in self.problem.clustered:
            if duals is None or duals[mode] is None:
                self.Z[mode] = self.xp.zeros_like(self.differences(self.X, mode))
            else:
                rows = self._wide(self._unfold(beside(values, duals[mode]), mode))
                self.Z[mode] = self._working(rows / units.scale)
        if centroids is None:
            return self.X
        return self._working(units.standardise(beside(values, centroids)))

    def widen(self, U: Array) -> Array:
        self.dtype = np.dtype(np.float64)
        self._load_data()
        self.Z = {mode: self._wide(rows) for mode, rows in self.Z.items()}
        self.previous = {}
        return self._wide(U)

    def inner(self, a: Array, b: Array) -> float:
        return float(self.tl.sum(a * b))

    def ascend(self, U: Array, rho: float, mode: int | None = None) -> None:
        norm = self.problem.norm
        for j in self.modes(mode):
            steps, radii = (
                self._working(rho * self._steps[j]),
                self._working(self._working_radii[j]),
            )
            W = self.Z[j] + steps[:, None] * self.differences(U, j)
            self.Z[j] = norm.project(W, radii)
            self.excess[j] = (row_norms(W, norm.dual) - radii) / steps

    def pull(self, mode: int | None = None) -> Array:
        return self.adjoint({j: self.Z[j] for j in self.modes(mode)}, self.xp.zeros_like(self.X))

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        for j in self.modes(mode):
            current = self.Z[j]
            self.Z[j] = extrapolated(current, self.previous.get(j, current), momentum)
            self.previous[j] = current

    def separations(self) -> Floats:
        return np.concatenate([np.empty(0), *(to_host(self.excess[j]) for j in self.modes(None))])

    def snap(self, U: Array, labels: Labels) -> Checkerbox:
        xp, problem, units = self.xp, self.problem, self.problem.units
        data = units.standardise(problem.values)
        missing = xp.isnan(data)
        U = self._wide(U)
        for mode, groups in enumerate(labels):
            index, sizes = beside(U, groups), beside(U, np.bincount(groups)[groups], U.dtype)
            sums = _add_rows(len(groups), index, self._unfold(U, mode))
            U = self._fold(sums[index], mode) / along(sizes, mode, U.ndim)
        blocks = xp.astype(units.restore(U), problem.values.dtype)
        U = units.standardise(blocks)
        loss = float(self.tl.sum(xp.where(missing, 0.0, data - U) ** 2)) / 2
        penalty = math.fsum(
            float(self.tl.sum(self._radii[j] * row_norms(self.differences(U, j), problem.norm.q)))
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
        rows, radii = self._wide(self.Z[mode]), self._radii[mode]
        lengths = row_norms(rows, self.problem.norm.dual)
        outside = lengths > radii
        return (
            rows
            * self.xp.where(outside, radii / self.xp.where(outside, lengths, 1.0), 1.0)[:, None]
        )

    def dual_bound(self) -> DualBound:
        xp, units = self.xp, self.problem.units
        data = units.standardise(self.problem.values)
        missing, (lowest, highest) = xp.isnan(data), units.box
        P = self.adjoint({j: self._feasible(j) for j in self.Z}, xp.zeros_like(data))
        return DualBound(
            float(self.tl.sum(xp.where(missing, 0.0, P * data - P * P / 2))),
            float(self.tl.sum(xp.where(missing, xp.minimum(lowest * P, highest * P), 0.0))),
        )

    def release_duals(self) -> list[Array]:
        values, scale = self.problem.values, self.problem.units.scale
        return [
            self.xp.astype(self._fold(self._feasible(j) * scale, j), values.dtype)
            if j in self.Z
            else None
            for j in range(values.ndim)
        ]
