"""The TensorLy engine: the paper's operators, applied on the backend where the data lies.

With JAX its passes are compiled, except the projection for a q other than 1, 2 or ∞. It has no
sweep: JAX would compile one anew for every graph, which takes longer than the solve.
"""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import (
    Array,
    Floats,
    Integers,
    Labels,
    along,
    beside,
    expand,
    library,
    namespace,
    other_modes,
    take,
    to_host,
)
from ..._core.partition import first_members, stable_order
from ..._core.sparse_product import placed_matrix, sparse_product
from ..operators.backend import backend, fold, unfold
from ..operators.slices import Edges, differences
from ..problem import Problem
from ..problem.contraction import root_sizes
from ..problem.losses import dual_terms
from ..problem.norms import Norm, row_norms
from .base import (
    HEAVIEST,
    Checkerbox,
    Engine,
    Scalar,
    StepRule,
    difference,
    extrapolated,
    loss_prox,
    standard_data,
)
from .numba.threads import ThreadPool, count_parts


class _Mode(NamedTuple):
    """What `unfold` needs to know."""

    number: int
    n_members: int


def _updated_duals(
    Z: Array,
    U: Array,
    edges: Edges,
    steps: Array,
    radii: Array,
    rho: float,
    *,
    mode: _Mode,
    norm: Norm,
) -> tuple[Array, Array]:
    """Return one mode's new duals, and its part of `Engine.separations`."""
    W = Z + rho * steps[:, None] * differences(unfold(U, *mode), edges, mode=0)
    # The clip keeps the division finite where a radius is huge.
    excess = (row_norms(W, norm.dual) - radii).clip(min=-1e15)
    return norm.project(W, radii), excess / (rho * steps)


def _plus_folded(P: Array, rows: Array, *, mode: _Mode) -> Array:
    return P + fold(rows, mode.number, P.shape, mode.n_members)


def _inner(a: Array, b: Array) -> Array:
    return namespace(a).sum(a * b)


def _slices_at(U: Array, places: Array, *, mode: _Mode) -> Array:
    return unfold(U, *mode)[places]


def _spread_means(sums: Array, places: Array, sizes: Array, like: Array, *, mode: _Mode) -> Array:
    return fold(sums[places] / sizes[:, None], mode.number, like.shape, mode.n_members)


def _doubled_sums(sums: Array, n_later: Array, count: int) -> Array:
    """Given each row's sum of `count` rows of its cluster from itself on, return twice as many."""
    xp = namespace(sums)
    return sums + xp.where((n_later >= count)[:, None], xp.roll(sums, -count, axis=0), 0.0)


def _penalty(U: Array, edges: Edges, radii: Array, *, mode: _Mode, norm: Norm) -> Array:
    DU = differences(unfold(U, *mode), edges, mode=0)
    return namespace(U).sum(radii * row_norms(DU, norm.q))


def _feasible(Z: Array, radii: Array, *, norm: Norm) -> Array:
    """Return Z in double precision, with each row that rounding left outside its ball shrunk."""
    xp = namespace(Z)
    Z = xp.astype(Z, xp.float64)
    lengths = row_norms(Z, norm.dual)
    outside = lengths > radii
    factors = xp.where(outside, radii / xp.where(outside, lengths, 1.0), 1.0)
    return Z * factors[:, None]


@functools.cache
def _jitted(function: Callable[..., Any]) -> Any:
    """Return `jax.jit` of a function, with its keyword-only arguments static."""
    fixed = inspect.getfullargspec(function).kwonlyargs
    return sys.modules["jax"].jit(function, static_argnames=fixed)


class TensorLyEngine(Engine):
    """Z holds a matrix for each clustered mode, with one row for each edge.

    So the operators act on mode 0 of U's unfoldings. Holding the duals as tensors would make JAX
    transpose them in every pass, which doubles the time of a solve.
    """

    @staticmethod
    def for_stacks() -> type[Engine]:
        return TensorLyEngine

    @staticmethod
    def can_contract(values: Array) -> bool:
        return library(values) != "jax"  # which would compile anew for each smaller problem

    @staticmethod
    def own_bytes(problem: Problem, has_momentum: bool) -> float:
        if not problem.norm.tuned:
            return Engine.own_bytes(problem, has_momentum)
        # The certificate copies the duals in double precision. Its operations on one mode's edges
        # each make a temporary, except where JAX fuses them.
        temporaries = 1 if library(problem.values) == "jax" else 5
        return 8 * (
            problem.dual_size * (2 + has_momentum) + problem.largest_dual_size * temporaries
        )

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        step_rule: StepRule,
        n_threads: int | None = None,
    ) -> None:
        super().__init__(problem, dtype, step_rule)
        values = problem.values
        self.tl = backend(library(values))
        self.xp = namespace(values)
        self.edges = [
            Edges(beside(values, g.heads), beside(values, g.tails)) for g in problem.graphs
        ]
        self._transposes = [placed_matrix(g.differences().T, values) for g in problem.graphs]
        self._modes = [_Mode(j, problem.n_members) for j in range(values.ndim)]
        self._is_stack = problem.n_members > 1
        self.Z: dict[int, Array] = {}
        self.previous: dict[int, Array] = {}
        self._separations: dict[int, Array] = {}
        self._load_data()
        # NumPy runs each operation on one thread, so its modes gain by running side by side.
        # PyTorch and JAX already spread each operation over the cores.
        is_shared = library(values) == "numpy" and count_parts(problem.dual_size) > 1
        self.pool = ThreadPool(len(problem.clustered) if is_shared else 1, n_threads)

    def close(self) -> None:
        self.pool.close()

    def _load_data(self) -> None:
        X, C = standard_data(self.problem)
        self.X = self._in_working_precision(X)
        self.C = C if isinstance(C, float) else self._in_working_precision(C.clip(0, HEAVIEST))
        self._steps = self._by_mode(self.steps)

    def _compiled(self, function: Callable[..., Any]) -> Any:
        """Return the function, compiled if the data are JAX's so that its steps share one pass."""
        return _jitted(function) if library(self.X) == "jax" else function

    def apply(self, function: Callable[..., Array], *arguments: Any) -> Array:
        return self._compiled(function)(*arguments)

    def _in_working_precision(self, array: Array) -> Array:
        return self.xp.astype(array, getattr(self.xp, self.dtype.name))

    def _in_double(self, array: Array) -> Array:
        return self.xp.astype(array, self.xp.float64)

    def _roots(self, like: Array, modes: Sequence[int]) -> Array:
        """Return the product of the roots of some modes' masses, which broadcasts to `like`."""
        graphs = self.problem.graphs
        roots = (
            along(beside(like, graphs[j].sizes ** 0.5, like.dtype), j, like.ndim) for j in modes
        )
        return math.prod(roots)

    def _by_mode(self, per_edge: Floats) -> list[Array]:
        return [beside(self.problem.values, per_edge[e]) for e in self.problem.edge_slices]

    def set_radii(self, radii: Floats) -> None:
        super().set_radii(radii)
        self._radii = self._by_mode(radii)
        self._working_radii = self._by_mode(np.minimum(radii, 1e30))

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Array:
        values = self.problem.values
        units = self.problem.units
        for mode in self.problem.clustered:
            if duals is None or duals[mode] is None:
                DX = differences(unfold(self.X, *self._modes[mode]), self.edges[mode], mode=0)
                self.Z[mode] = self.xp.zeros_like(DX)
            else:
                given = beside(values, duals[mode])
                given = self._in_double(given if self._is_stack else unfold(given, mode))
                self.Z[mode] = self._in_working_precision(given / units.dual_scale)
        if centroids is None:
            return self.X
        return self._in_working_precision(units.standardise(beside(values, centroids)))

    def to_double_precision(self, U: Array) -> Array:
        self.dtype = np.dtype(np.float64)
        self._load_data()
        self.Z = {mode: self._in_double(Z) for mode, Z in self.Z.items()}
        self.previous = {}
        return self._in_double(U)

    def inner(self, a: Array, b: Array) -> float:
        return float(self._compiled(_inner)(a, b))

    def fetch(self, scalars: Sequence[Scalar]) -> list[float]:
        return [float(each) for each in scalars]

    def update_primal(self, U: Array, tau: float, theta: float) -> tuple[Array, Array, Scalar]:
        new = self.apply(loss_prox, U, self.X, self.C, self.adjoint(), tau, self.problem.loss)
        change = self.apply(difference, new, U)
        return new, self.apply(extrapolated, new, U, theta), self.apply(_inner, change, change)

    def update_duals(self, U: Array, rho: float, mode: int | None = None) -> None:
        norm, modes = self.problem.norm, self.modes(mode)
        # The other norms' projections loop until they have converged, which JAX cannot trace.
        update = self._compiled(_updated_duals) if norm.tuned else _updated_duals

        def update_mode(place: int) -> None:
            j = modes[place]
            steps = self._in_working_precision(self._steps[j])
            radii = self._in_working_precision(self._working_radii[j])
            scaled = U / self._roots(U, [j]) if self.problem.is_contracted else U
            self.Z[j], self._separations[j] = update(
                self.Z[j], scaled, self.edges[j], steps, radii, rho, mode=self._modes[j], norm=norm
            )

        # The modes' updates are independent, as section 2.1 of the paper notes.
        self.pool.run(update_mode, len(modes))

    def _summed_adjoints(self, Z: dict[int, Array], like: Array) -> Array:
        """Return Σ_j Z_j ×_j D_jᵀ. JAX is slower if it compiles a product and its fold together."""
        P = self.xp.zeros_like(like)
        for j, duals in Z.items():
            rows = self._compiled(sparse_product)(self._transposes[j], duals, fused=True)
            P = self._compiled(_plus_folded)(P, rows, mode=self._modes[j])
        return P

    def adjoint(self, mode: int | None = None) -> Array:
        return self._summed_adjoints({j: self.Z[j] for j in self.modes(mode)}, self.X)

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        for j in self.modes(mode):
            current = self.Z[j]
            self.Z[j] = extrapolated(current, self.previous.get(j, current), momentum)
            self.previous[j] = current

    def copy_duals(self) -> Array:
        return self.xp.concat([self.xp.reshape(Z, (-1,)) for Z in self.Z.values()])

    def restore_duals(self, Z: Array) -> None:
        first = 0
        for mode, old in self.Z.items():
            end = first + math.prod(old.shape)
            self.Z[mode] = self.xp.reshape(Z[first:end], old.shape)
            first = end

    def separations(self) -> Floats:
        return np.concatenate(
            [np.empty(0), *(to_host(self._separations[j]) for j in self.modes(None))]
        )

    def _cluster_means(self, U: Array, labels: Integers, mode: int) -> Array:
        """Replace each slice by the mean of its cluster.

        The slices are sorted by cluster and summed by doubling. That gives the same digits on each
        run, and no array's shape depends on the labels, for each of which JAX would compile anew.
        """
        order, sizes = stable_order(labels), np.bincount(labels)
        masses = self.problem.graphs[mode].sizes
        ends = np.cumsum(sizes)
        n_later = beside(U, ends[labels[order]] - 1 - np.arange(len(labels)))
        if self.problem.is_contracted:
            U = U * along(beside(U, masses), mode, U.ndim)
        sums = self._compiled(_slices_at)(U, beside(U, order), mode=self._modes[mode])
        for power in range(int(sizes.max() - 1).bit_length()):
            sums = self.apply(_doubled_sums, sums, n_later, 2**power)
        firsts = beside(U, (ends - sizes)[labels])
        divisors = beside(U, np.bincount(labels, masses)[labels])
        return self._compiled(_spread_means)(sums, firsts, divisors, U, mode=self._modes[mode])

    def checkerbox(self, U: Array, labels: Labels) -> Checkerbox:
        problem, U = self.problem, self._in_double(U)
        if problem.is_contracted:
            U = U / root_sizes(problem.graphs, U)
        for mode, groups in enumerate(labels):
            U = self._cluster_means(U, groups, mode)
        centroids = self.xp.astype(problem.units.restore(U), problem.values.dtype)
        return self._evaluated(labels, centroids)

    def evaluate(self, labels: Labels, blocks: Array) -> Checkerbox:
        return self._evaluated(labels, expand(blocks, labels))

    def _evaluated(self, labels: Labels, centroids: Array) -> Checkerbox:
        problem, (data, C) = self.problem, standard_data(self.problem)
        means, order = problem.units.standardise(centroids), len(labels)

        def times_roots(modes: Sequence[int]) -> Array:
            return means * self._roots(means, modes) if problem.is_contracted else means

        def penalty(j: int) -> float:
            U, function = times_roots(other_modes(j, order)), self._compiled(_penalty)
            return float(
                function(U, self.edges[j], self._radii[j], mode=self._modes[j], norm=problem.norm)
            )

        loss = float(self.tl.sum(C * problem.loss.value(data - times_roots(range(order)))))
        return Checkerbox(labels, centroids, loss, math.fsum(map(penalty, problem.clustered)))

    def keep(self, box: Checkerbox) -> Array:
        # Candidates stay full-sized until now, because JAX compiles anew for every shape.
        blocks = box.blocks
        for mode, groups in enumerate(() if self._is_stack else box.labels):
            blocks = take(blocks, first_members(groups), mode)
        return blocks

    def _feasible(self, mode: int) -> Array:
        return self._compiled(_feasible)(self.Z[mode], self._radii[mode], norm=self.problem.norm)

    def dual_bound(self) -> float:
        X, C = standard_data(self.problem)
        problem = self.problem
        P = self._summed_adjoints({j: self._feasible(j) for j in self.Z}, X)
        if problem.is_plain:
            return float(self.tl.sum(P * (X - P / 2)))
        roots = root_sizes(problem.graphs, X) if problem.is_contracted else 1.0
        lowest, highest = problem.units.box
        box = lowest * roots, highest * roots
        return float(self.tl.sum(dual_terms(problem.loss, X, C, P, box)))

    def read_duals(self) -> list[Array]:
        values, scale = self.problem.values, self.problem.units.dual_scale

        def read(j: int) -> Array:
            rows = self.xp.astype(self._feasible(j) * scale, values.dtype)
            return rows if self._is_stack else fold(rows, j, self.problem.shape)

        return [read(j) if j in self.Z else None for j in range(values.ndim)]
