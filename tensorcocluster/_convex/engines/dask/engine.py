"""The Dask engine: the tensor is cut into slabs along mode 0, and each stays with one worker.

Calls are queued, and go out as one task a slab when the driver needs an answer. An iteration moves
the boundary slices between workers, and one sum of squares an edge through the driver.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np

from ...._core.arrays import Array, Floats, Integers, Labels, take
from ...._core.partition import first_members, n_groups, renumber
from ...problem import Problem
from ..base import Checkerbox, Engine, WorkerLostError
from ..numba.engine import dot
from . import worker
from .executors import make_executor
from .slabs import Route, deal, routes

# Block means come to the driver only when they are small, in themselves and beside the tensor.
_MOST_GATHERED, _MOST_GATHERED_SHARE = 2**20, 1 / 16
# Arrays of a slab's size that the default solver and its certificate may hold.
_TENSORS = 7


class Remote:
    """Stands for something that every slab holds a part of. They forget it when this is dropped."""

    def __init__(self, number: int, garbage: list[int]) -> None:
        self.number = number
        weakref.finalize(self, garbage.append, number)


class DaskEngine(Engine):
    def __init__(
        self, problem: Problem, dtype: np.dtype[Any], steps: Floats, n_threads: int | None = None
    ) -> None:
        super().__init__(problem, dtype, steps)
        self.executor = make_executor(problem.shape[0], n_threads)
        self.shares = deal(problem.graphs[0], len(self.executor.keys))
        self._shared_edges = np.arange(problem.graphs[0].n_edges, len(steps))
        self._edges = [np.concatenate([share.edges, self._shared_edges]) for share in self.shares]
        owned = [share.own for share in self.shares]
        self._boundaries = routes(owned, [share.nodes[share.n_own :] for share in self.shares])
        self._queues: list[list[tuple[str, tuple[Any, ...]]]] = [[] for _ in self.shares]
        self._garbage: list[int] = []
        self._numbers, self._rounds, self._rho = itertools.count(), 0, 1.0
        self._U_bar: Remote | None = None
        self.X = Remote(worker.X, [])
        is_weighted = problem.units.n_missing or problem.entry_weights is not None
        self.C = Remote(worker.C, []) if is_weighted else 1.0
        self.executor.require_memory([self._bytes_needed(slab) for slab in range(len(self.shares))])
        try:
            self.executor.hold_workers()
            self._create_slabs(owned)
        except BaseException:
            self.close()
            raise

    def _bytes_needed(self, slab: int) -> int:
        share, problem = self.shares[slab], self.problem
        duals = len(share.edges) + share.n_own * sum(g.n_edges / g.n for g in problem.graphs[1:])
        slices = duals + _TENSORS * share.n_own + 2 * (len(share.nodes) - share.n_own)
        return int(slices * math.prod(problem.shape[1:]) * problem.dtype.itemsize)

    def _create_slabs(self, owned: Sequence[Integers]) -> None:
        problem, tasks = self.problem, []
        data, weights = self._dealt(problem.values, owned), problem.entry_weights
        if weights is not None:
            rows = owned if len(weights) > 1 else [np.arange(1)] * len(owned)
            data = [a + b for a, b in zip(data, self._dealt(weights, rows), strict=True)]
        for slab, values in enumerate(data):
            graph, steps = self.shares[slab].graph, self.steps[self._edges[slab]]
            recipe = worker.Recipe(problem, graph, steps, self.dtype, self.executor.threads[slab])
            tasks.append(self.executor.submit(slab, worker.create, recipe, *values))
        self.executor.gather(tasks)

    def close(self) -> None:
        self.executor.close()

    def _new(self) -> Remote:
        return Remote(next(self._numbers), self._garbage)

    def _queue(
        self, method: str, *arguments: Any, each: Sequence[tuple[Any, ...]] | None = None
    ) -> None:
        """Queue a call on every slab: the common arguments, then each slab's own."""
        dropped = [self._garbage.pop() for _ in range(len(self._garbage))]
        for slab, queue in enumerate(self._queues):
            if dropped:
                queue.append(("forget", (dropped,)))
            queue.append((method, (*arguments, *(each[slab] if each else ()))))

    def _flush(self, received: Sequence[Sequence[Any]] | None = None) -> list[Any]:
        """Run the queued calls, and return each slab's answer to the last."""
        tasks = [
            self.executor.submit(
                slab,
                worker.carry_out,
                worker.Orders(self._rounds, queue),
                *(received[slab] if received else ()),
            )
            for slab, queue in enumerate(self._queues)
        ]
        self._queues, self._rounds = [[] for _ in self.shares], self._rounds + 1
        return self.executor.gather(tasks)

    def _ask(
        self, method: str, *arguments: Any, each: Sequence[tuple[Any, ...]] | None = None
    ) -> list[Any]:
        self._queue(method, *arguments, each=each)
        return self._flush()

    def _sent(self, held: Remote, ways: Sequence[Sequence[Route]]) -> list[list[Any]]:
        """Return handles on the rows that each slab is to get, straight from the others."""
        if self._queues[0]:
            self._flush()
        return [
            [self.executor.submit(r.sender, worker.rows_of, held.number, r.rows) for r in way]
            for way in ways
        ]

    def _dealt(self, array: Array, rows: Sequence[Integers]) -> list[list[Any]]:
        return [[self.executor.block(take(da.asarray(array), each, 0))] for each in rows]

    def _by_slab(self, per_edge: Floats) -> list[tuple[Floats]]:
        return [(per_edge[edges],) for edges in self._edges]

    def _joined(self, parts: Sequence[Floats], combine: Any) -> Floats:
        """Return a number an edge. Mode 0's are whole in a slab; the rest are combined."""
        result = np.empty(len(self.steps))
        for share, part in zip(self.shares, parts, strict=True):
            result[share.edges] = part[: len(share.edges)]
        rests = (part[len(share.edges) :] for share, part in zip(self.shares, parts, strict=True))
        result[self._shared_edges] = functools.reduce(combine, rests)
        return result

    def set_radii(self, radii: Floats) -> None:
        self.radii = radii
        self._queue("set_radii", each=self._by_slab(radii))

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Remote:
        U, owned = self._new(), [share.own for share in self.shares]
        for mode, given in enumerate(duals or ()):
            if given is not None:
                self._queue("start_duals", mode)
                self._flush(self._dealt(given, owned if mode else [s.edges for s in self.shares]))
        self._queue("start", U.number)
        self._flush(None if centroids is None else self._dealt(centroids, owned))
        return U

    def to_double_precision(self, U: Remote) -> Remote:
        self.dtype, self._U_bar, wide = np.dtype(np.float64), None, self._new()
        self._queue("to_double_precision", wide.number, U.number)
        return wide

    def apply(self, function: Callable[..., Array], *arguments: Any) -> Remote:
        result, named = (
            self._new(),
            [worker.Name(a.number) if isinstance(a, Remote) else a for a in arguments],
        )
        self._queue("apply", result.number, function, named)
        return result

    def inner(self, a: Remote, b: Remote) -> float:
        return float(sum(self._ask("inner", a.number, b.number)))

    def update_duals(self, U: Remote, rho: float, mode: int | None = None) -> None:
        self._rho, boundaries = rho, self._sent(U, self._boundaries)
        places = [([route.places for route in way],) for way in self._boundaries]
        self._queue("add_differences", U.number, rho, each=places)
        squares = sum(self._flush(boundaries))
        self._queue("project", squares)

    def adjoint(self, mode: int | None = None) -> Remote:
        self._queue("adjoint", (P := self._new()).number)
        return P

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        self._queue("extrapolate", momentum)

    def copy_duals(self) -> Remote:
        self._queue("copy_duals", (Z := self._new()).number)
        return Z

    def restore_duals(self, Z: Remote) -> None:
        self._queue("restore_duals", Z.number)

    def update_primal(self, U: Remote, tau: float, theta: float) -> tuple[Remote, Remote, float]:
        U_bar = self._U_bar = self._U_bar or self._new()
        return U, U_bar, sum(self._ask("update_primal", U.number, U_bar.number, tau, theta))

    def separations(self) -> Floats:
        return self._joined(self._ask("excess"), np.maximum) / (self._rho * self.steps)

    def _own_clusters(self, labels: Integers) -> list[Integers]:
        """Each slab's clusters of mode 0, in the order in which it holds them."""
        return [labels[s.own][first_members(renumber(labels[s.own]))] for s in self.shares]

    def checkerbox(self, U: Remote, labels: Labels) -> Checkerbox:
        local = [renumber(labels[0][share.nodes]) for share in self.shares]
        wanted = [
            labels[0][s.nodes][first_members(own)]
            for s, own in zip(self.shares, local, strict=True)
        ]
        ways, masses = routes(self._own_clusters(labels[0]), wanted), np.bincount(labels[0])
        sums, means = self._new(), self._new()
        self._queue(
            "block_sums", sums.number, U.number, each=[((own, *labels[1:]),) for own in local]
        )
        received = self._sent(sums, ways)
        each = [
            (masses[clusters], [r.places for r in way])
            for clusters, way in zip(wanted, ways, strict=True)
        ]
        self._queue("evaluate", means.number, each=each)
        losses, sizes = zip(*self._flush(received), strict=True)
        penalty = dot(self.radii, self.problem.norm.root(self._joined(sizes, np.add)))
        return Checkerbox(labels, means, sum(losses), penalty)

    def dual_bound(self) -> float:
        sizes = self._joined(
            self._ask("dual_sizes"), np.maximum if self.problem.norm.q == 1 else np.add
        )
        return float(sum(self._ask("dual_bound", each=self._by_slab(sizes))))

    def _exported(
        self,
        held: Remote,
        rows: Sequence[Any],
        indices: Sequence[Integers],
        rest: Sequence[int],
        stand_ins: Mapping[int, Array] | None = None,
    ) -> Array:
        """Return a Dask array whose rows `indices[slab]` are that slab's `rows[slab]` of `held`.

        `stand_ins` has them for the slabs that are lost.
        """
        pieces = [
            stand_ins[slab]
            if stand_ins and slab in stand_ins
            else self.executor.export(
                slab, held.number, rows[slab], (len(each), *rest), self.problem.dtype
            )
            for slab, each in enumerate(indices)
            if len(each)
        ]
        return take(da.concatenate(pieces), np.argsort(np.concatenate(indices)), 0)

    def keep(self, box: Checkerbox) -> Array:
        shape, own = tuple(map(n_groups, box.labels)), self._own_clusters(box.labels[0])
        taken, rows = np.zeros(shape[0], dtype=bool), []
        for clusters in own:  # a cluster that spans slabs comes from the first of them
            rows.append(np.flatnonzero(~taken[clusters]))
            taken[clusters] = True
        indices = [clusters[each] for clusters, each in zip(own, rows, strict=True)]
        blocks = self._exported(box.blocks, rows, indices, shape[1:])
        is_small = math.prod(shape) <= min(_MOST_GATHERED, _MOST_GATHERED_SHARE * self.problem.size)
        return blocks.compute() if is_small else blocks

    def _exported_duals(self, held: Sequence[Remote], lost: Sequence[int] = ()) -> list[Array]:
        shape, dtype = self.problem.shape, self.problem.dtype
        duals: list[Array] = [None] * len(shape)
        for mode in self.problem.clustered:
            indices = [s.own if mode else s.edges[: s.n_own_edges] for s in self.shares]
            counts, rest = [len(each) for each in indices], list(shape[1:])
            if mode:
                rest[mode - 1] = self.problem.graphs[mode].n_edges
            zeros = {slab: da.zeros((counts[slab], *rest), dtype=dtype) for slab in lost}
            duals[mode] = self._exported(held[mode], counts, indices, rest, zeros)
        return duals

    def release_duals(self) -> list[Array]:
        held = [self._new() for _ in self.problem.shape]
        self._ask("release_duals", [each.number for each in held])
        return self._exported_duals(held)

    def salvage(self) -> tuple[Array | None, Sequence[Array | None] | None]:
        """A lost slab starts again from its part of X, and from zero duals."""
        problem, left, owned = self.problem, self.executor.survivors(), [s.own for s in self.shares]
        U, *held = (self._new() for _ in range(len(problem.shape) + 1))
        names = U.number, [each.number for each in held]
        try:
            saved = self.executor.gather(
                [self.executor.submit(s, worker.salvage, *names) for s in left]
            )
            lost = sorted(set(range(len(owned))) - set(itertools.compress(left, saved)))
            filled = da.where(da.isnan(problem.values), problem.units.centre, problem.values)
            fresh = {slab: take(filled, owned[slab], 0) for slab in lost}
            centroids = self._exported(U, list(map(len, owned)), owned, problem.shape[1:], fresh)
            return centroids, self._exported_duals(held, lost)
        except WorkerLostError:
            return None, None
