"""The Numba engine: compiled passes over NumPy arrays, on a pool of threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._core.arrays import Array, Floats, Integers, Labels, to_host
from ...._core.compiled.simd import aligned
from ...problem import Problem
from ..base import Checkerbox, Engine, StepRule, Sweeper
from .blocks import Blocks
from .duals import Duals
from .fidelity import Fidelity, standardised
from .layout import Layout
from .threads import ThreadPool


def dot(a: Floats, b: Floats) -> float:
    """Return ⟨a, b⟩ without BLAS, whose threads would keep spinning beside ours."""
    return float(np.einsum("i,i->", a.ravel(), b.ravel()))


class NumbaEngine(Engine):
    longest_first = 4  # since the threads split mode 0
    restarts_cheaply = True
    _duals_class = Duals

    @staticmethod
    def placed(array: Array) -> Floats:
        return to_host(array)

    @staticmethod
    def sweeper(problem: Problem) -> type[Sweeper]:
        from .sweeping import SweepingEngine

        return SweepingEngine

    @staticmethod
    def for_stacks() -> type[Engine]:
        from .stack import StackEngine

        return StackEngine

    @staticmethod
    def can_contract(values: Array) -> bool:
        return True

    @staticmethod
    def own_bytes(problem: Problem, has_momentum: bool) -> float:
        if not problem.norm.tuned:
            return Engine.own_bytes(problem, has_momentum)
        return problem.dual_size * problem.dtype.itemsize * (1 + has_momentum)

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        step_rule: StepRule,
        n_threads: int | None = None,
    ) -> None:
        super().__init__(problem, dtype, step_rule)
        self.fidelity = Fidelity(
            problem.values, problem.entry_weights, problem.units, problem.loss, problem.graphs
        )
        self._load_data()
        layout = self._layout()
        self.pool = ThreadPool(layout.count_parts(), n_threads)
        widest = np.promote_types(dtype, problem.dtype)
        self.duals = self._duals_class(layout, problem.norm, self.pool, dtype, widest)
        self._U_bar: Floats | None = None
        self._rhos = [1.0] * len(problem.shape)

    def _layout(self) -> Layout:
        return Layout(self.problem.shape, self.problem.graphs)

    def _load_data(self) -> None:
        self.fidelity.load(self.dtype)
        self.X = self.fidelity.X
        self.C = self.fidelity.C

    def close(self) -> None:
        self.pool.close()

    def set_radii(self, radii: Floats) -> None:
        self.radii = self.duals.radii = radii

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Floats:
        units = self.problem.units
        for mode in self.problem.clustered:
            if duals is not None and duals[mode] is not None:
                self.duals.load(mode, duals[mode], units.dual_scale)
        if centroids is not None:
            return standardised(to_host(centroids), units, self.dtype)
        U: Floats = aligned(self.X.size, self.dtype).reshape(self.X.shape)
        U[...] = self.X
        return U

    def to_double_precision(self, U: Floats) -> Floats:
        self.dtype = np.dtype(np.float64)
        self._U_bar = None
        self._load_data()
        self.duals.to_double_precision()
        return U.astype(self.dtype)

    def inner(self, a: Floats, b: Floats) -> float:
        return dot(a, b)

    def update_duals(self, U: Floats, rho: float, mode: int | None = None) -> None:
        for j in self.duals.layout.modes(mode):
            self._rhos[j] = rho
        self.duals.add_differences(U, rho, self.steps, mode)
        self.duals.project(mode)

    def adjoint(self, mode: int | None = None) -> Floats:
        return self.duals.adjoint(mode)

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        self.duals.extrapolate(momentum, mode)

    def copy_duals(self) -> Floats:
        return self.duals.copy()

    def restore_duals(self, Z: Floats) -> None:
        self.duals.restore(Z)
        self.recompute_adjoint()

    def update_primal(self, U: Floats, tau: float, theta: float) -> tuple[Floats, Floats, float]:
        if self._U_bar is None:
            self._U_bar = np.empty_like(U)
        return U, self._U_bar, self.duals.update_primal(self.fidelity, U, self._U_bar, tau, theta)

    def separations(self) -> Floats:
        rhos = np.repeat(self._rhos, [graph.n_edges for graph in self.problem.graphs])
        return self.duals.excess / (rhos * self.steps)

    def _blocks(self, labels: Labels) -> Blocks:
        return Blocks(self.problem.graphs, labels, self.problem.shape[0], self.pool)

    def _evaluated(self, labels: Labels, blocks: Blocks, means: Floats) -> Checkerbox:
        norm = self.problem.norm
        sizes = blocks.difference_sizes(means, self.problem.units, norm)
        penalty = dot(self.duals.radii, norm.root(sizes))
        return Checkerbox(labels, means, self.fidelity.value(blocks, means), penalty)

    def checkerbox(self, U: Floats, labels: Labels) -> Checkerbox:
        blocks = self._blocks(labels)
        means = np.empty(blocks.shape, self.problem.dtype)
        blocks.means(U, self.problem.units.affine, means)
        return self._evaluated(labels, blocks, means)

    def evaluate(self, labels: Labels, blocks: Floats) -> Checkerbox:
        return self._evaluated(labels, self._blocks(labels), blocks)

    def dual_bound(self) -> float:
        return self.duals.bound(self.duals.sizes(), self.fidelity)

    def _callers_edges(self, mode: int) -> Integers:
        """Return the place in `duals` of each of a mode's edges, in the caller's order."""
        return np.arange(self.problem.graphs[mode].n_edges)

    def read_duals(self) -> list[Array]:
        problem = self.problem
        return [
            self.duals.read(j, self._callers_edges(j), problem.units.dual_scale, problem.dtype)
            for j in range(len(problem.shape))
        ]

    def release_duals(self) -> list[Array]:
        self.fidelity.unload()
        self.X = self.C = self._U_bar = None  # type: ignore[assignment]
        return self.duals.release(self.problem.units.dual_scale, self.problem.dtype)
