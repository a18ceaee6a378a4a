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

from ...._core.arrays import Array, Floats, Integers, Labels, library, take, to_host
from ...._core.partition import first_members, n_groups, renumber
from ...problem import Problem
from ..base import Checkerbox, Engine, StepRule, WorkerLostError
from ..numba.engine import dot
from . import worker
from .executors import make_executor
from .slabs import Route, deal, routes

# Block means are fetched to the driver only if there are at most this many.
_MOST_GATHERED = 2**20
# They must also be at most this share of the tensor's entries.
_MOST_GATHERED_SHARE = 1 / 16
# How many arrays of a slab's size the default solver and its certificate may hold.
_TENSORS = 7


class Remote:
    """The driver's handle on an array of which every slab holds a part, under one number.

    When the handle is garbage collected, its number joins `garbage`, and the slabs free their parts
    with the next call.
    """

    def __init__(self, number: int, garbage: list[int]) -> None:
        self.number = number
        weakref.finalize(self, garbage.append, number)


class DaskEngine(Engine):
    longest_first = 2  # since the workers split mode 0
    can_prove_labels = False

    @staticmethod
    def placed(array: Array) -> Array:
        return array if library(array) == "dask" else da.from_array(to_host(array))

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        step_rule: StepRule,
        n_threads: int | None = None,
    ) -> None:
        super().__init__(problem, dtype, step_rule)
        self.executor = make_executor(problem.shape[0], n_threads)
        self.shares = deal(problem.graphs[0], len(self.executor.keys))
        self._shared_edges = np.arange(problem.graphs[0].n_edges, len(problem.weights))
        self._edges = [np.concatenate([share.edges, self._shared_edges]) for share in self.shares]
        owned = [share.own_slices for share in self.shares]
        self._boundaries = routes(owned, [share.nodes[share.n_own :] for share in self.shares])
        self._queues: list[list[tuple[str, tuple[Any, ...]]]] = [[] for _ in self.shares]
        self._garbage: list[int] = []
        self._numbers = itertools.count()
        self._rounds = 0
        self._rho = 1.0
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
        """Return an estimate of the memory that a slab's worker needs."""
        share = self.shares[slab]
        problem = self.problem
        duals = len(share.edges) + share.n_own * sum(g.n_edges / g.n for g in problem.graphs[1:])
        slices = duals + _TENSORS * share.n_own + 2 * (len(share.nodes) - share.n_own)
        return int(slices * math.prod(problem.shape[1:]) * problem.dtype.itemsize)

    def _create_slabs(self, owned: Sequence[Integers]) -> None:
        problem = self.problem
        tasks = []
        data = self._rows_by_slab(problem.values, owned)
        weights = problem.entry_weights
        if weights is not None:
            rows = owned if len(weights) > 1 else [np.arange(1)] * len(owned)
            data = [a + b for a, b in zip(data, self._rows_by_slab(weights, rows), strict=True)]
        for slab, values in enumerate(data):
            graph = self.shares[slab].graph
            steps = self.steps[self._edges[slab]]
            recipe = worker.Recipe(problem, graph, steps, self.dtype, self.executor.threads[slab])
            tasks.append(self.executor.submit(slab, worker.create, recipe, *values))
        self.executor.gather(tasks)

    def close(self) -> None:
        self.executor.close()

    def _new_remote(self) -> Remote:
        return Remote(next(self._numbers), self._garbage)

    def _queue(
        self, method: str, *arguments: Any, each: Sequence[tuple[Any, ...]] | None = None
    ) -> None:
        """Queue a call of a `Slab` method on every slab.

        All slabs get `arguments`, followed by their entry of `each`.
        """
        dropped = [self._garbage.pop() for _ in range(len(self._garbage))]
        for slab, queue in enumerate(self._queues):
            if dropped:
                queue.append(("forget", (dropped,)))
            queue.append((method, (*arguments, *(each[slab] if each else ()))))

    def _flush(self, received: Sequence[Sequence[Any]] | None = None) -> list[Any]:
        """Run the queued calls, and return each slab's result of the last one.

        That last call also gets the slab's entry of `received` as further arguments.
        """
        tasks = [
            self.executor.submit(
                slab,
                worker.carry_out,
                worker.Orders(self._rounds, queue),
                *(received[slab] if received else ()),
            )
            for slab, queue in enumerate(self._queues)
        ]
        self._queues = [[] for _ in self.shares]
        self._rounds = self._rounds + 1
        return self.executor.gather(tasks)

    def _call(
        self, method: str, *arguments: Any, each: Sequence[tuple[Any, ...]] | None = None
    ) -> list[Any]:
        """Call a method on every slab now, after any queued calls, and return the results."""
        self._queue(method, *arguments, each=each)
        return self._flush()

    def _send_rows(self, held: Remote, slab_routes: Sequence[Sequence[Route]]) -> list[list[Any]]:
        """Return, for each slab, handles on the rows of `held` that its routes bring it.

        The rows go from worker to worker, and not through the driver.
        """
        if self._queues[0]:
            self._flush()
        return [
            [self.executor.submit(r.sender, worker.rows_of, held.number, r.rows) for r in incoming]
            for incoming in slab_routes
        ]

    def _rows_by_slab(self, array: Array, rows: Sequence[Integers]) -> list[list[Any]]:
        """Return, for each slab, a list of one handle on its `rows` of an array."""
        return [[self.executor.block(take(da.asarray(array), each, 0))] for each in rows]

    def _by_slab(self, per_edge: Floats) -> list[tuple[Floats]]:
        """Return each slab's part of an array with a number for each edge, as an argument tuple."""
        return [(per_edge[edges],) for edges in self._edges]

    def _combined_by_edge(self, parts: Sequence[Floats], combine: Any) -> Floats:
        """Return one number for each edge, from the slabs' `parts`.

        A slab has the whole number for each of its edges of mode 0. The other modes' edges run
        through all slabs, so their numbers are reduced by `combine`.
        """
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
        U = self._new_remote()
        owned = [share.own_slices for share in self.shares]
        for mode, given in enumerate(duals or ()):
            if given is not None:
                self._queue("start_duals", mode)
                self._flush(
                    self._rows_by_slab(given, owned if mode else [s.edges for s in self.shares])
                )
        self._queue("start", U.number)
        self._flush(None if centroids is None else self._rows_by_slab(centroids, owned))
        return U

    def to_double_precision(self, U: Remote) -> Remote:
        self.dtype, self._U_bar, wide = np.dtype(np.float64), None, self._new_remote()
        self._queue("to_double_precision", wide.number, U.number)
        return wide

    def apply(self, function: Callable[..., Array], *arguments: Any) -> Remote:
        result = self._new_remote()
        named = [worker.Name(a.number) if isinstance(a, Remote) else a for a in arguments]
        self._queue("apply", result.number, function, named)
        return result

    def inner(self, a: Remote, b: Remote) -> float:
        return float(sum(self._call("inner", a.number, b.number)))

    def update_duals(self, U: Remote, rho: float, mode: int | None = None) -> None:
        self._rho, boundaries = rho, self._send_rows(U, self._boundaries)
        places = [([route.places for route in incoming],) for incoming in self._boundaries]
        self._queue("add_differences", U.number, rho, each=places)
        squares = sum(self._flush(boundaries))
        self._queue("project", squares)

    def adjoint(self, mode: int | None = None) -> Remote:
        self._queue("adjoint", (P := self._new_remote()).number)
        return P

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        self._queue("extrapolate", momentum)

    def copy_duals(self) -> Remote:
        self._queue("copy_duals", (Z := self._new_remote()).number)
        return Z

    def restore_duals(self, Z: Remote) -> None:
        self._queue("restore_duals", Z.number)

    def update_primal(self, U: Remote, tau: float, theta: float) -> tuple[Remote, Remote, float]:
        U_bar = self._U_bar = self._U_bar or self._new_remote()
        return U, U_bar, sum(self._call("update_primal", U.number, U_bar.number, tau, theta))

    def separations(self) -> Floats:
        return self._combined_by_edge(self._call("excess"), np.maximum) / (self._rho * self.steps)

    def _own_clusters(self, labels: Integers) -> list[Integers]:
        """Return the clusters of each slab's own slices, in the order in which it holds them."""
        return [
            labels[s.own_slices][first_members(renumber(labels[s.own_slices]))] for s in self.shares
        ]

    def checkerbox(self, U: Remote, labels: Labels) -> Checkerbox:
        # A cluster may span several slabs. So each slab sums over its own slices, gets the other
        # slabs' sums for the clusters that it touches, and then evaluates its part of the
        # objective.
        local = [renumber(labels[0][share.nodes]) for share in self.shares]
        wanted = [
            labels[0][s.nodes][first_members(local_labels)]
            for s, local_labels in zip(self.shares, local, strict=True)
        ]
        slab_routes = routes(self._own_clusters(labels[0]), wanted)
        masses = np.bincount(labels[0])
        sums = self._new_remote()
        means = self._new_remote()
        self._queue(
            "block_sums", sums.number, U.number, each=[((mode_0, *labels[1:]),) for mode_0 in local]
        )
        received = self._send_rows(sums, slab_routes)
        each = [
            (masses[clusters], [r.places for r in incoming])
            for clusters, incoming in zip(wanted, slab_routes, strict=True)
        ]
        self._queue("evaluate", means.number, each=each)
        losses, sizes = zip(*self._flush(received), strict=True)
        penalty = dot(self.radii, self.problem.norm.root(self._combined_by_edge(sizes, np.add)))
        return Checkerbox(labels, means, sum(losses), penalty)

    def dual_bound(self) -> float:
        sizes = self._combined_by_edge(
            self._call("dual_sizes"), np.maximum if self.problem.norm.q == 1 else np.add
        )
        return float(sum(self._call("dual_bound", each=self._by_slab(sizes))))

    def _exported(
        self,
        held: Remote,
        rows: Sequence[Any],
        indices: Sequence[Integers],
        rest: Sequence[int],
        stand_ins: Mapping[int, Array] | None = None,
    ) -> Array:
        """Return a Dask array whose rows `indices[slab]` are that slab's `rows[slab]` of `held`.

        `rest` is the shape of a row. `stand_ins` has replacement rows for any slab that was lost.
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
        shape = tuple(map(n_groups, box.labels))
        slab_clusters = self._own_clusters(box.labels[0])
        taken = np.zeros(shape[0], dtype=bool)
        rows = []
        for clusters in slab_clusters:  # a cluster that spans slabs comes from the first of them
            rows.append(np.flatnonzero(~taken[clusters]))
            taken[clusters] = True
        indices = [clusters[each] for clusters, each in zip(slab_clusters, rows, strict=True)]
        blocks = self._exported(box.blocks, rows, indices, shape[1:])
        is_small = math.prod(shape) <= min(_MOST_GATHERED, _MOST_GATHERED_SHARE * self.problem.size)
        return blocks.compute() if is_small else blocks

    def _exported_duals(self, held: Sequence[Remote], lost: Sequence[int] = ()) -> list[Array]:
        """Return each mode's duals as a Dask array, with zeros for the slabs in `lost`."""
        shape = self.problem.shape
        dtype = self.problem.dtype
        duals: list[Array] = [None] * len(shape)
        for mode in self.problem.clustered:
            indices = [s.own_slices if mode else s.edges[: s.n_own_edges] for s in self.shares]
            counts = [len(each) for each in indices]
            rest = list(shape[1:])
            if mode:
                rest[mode - 1] = self.problem.graphs[mode].n_edges
            zeros = {slab: da.zeros((counts[slab], *rest), dtype=dtype) for slab in lost}
            duals[mode] = self._exported(held[mode], counts, indices, rest, zeros)
        return duals

    def release_duals(self) -> list[Array]:
        held = [self._new_remote() for _ in self.problem.shape]
        self._call("release_duals", [each.number for each in held])
        return self._exported_duals(held)

    def salvage(self) -> tuple[Array | None, Sequence[Array | None] | None]:
        """Return the surviving slabs' centroids and duals, with X and zeros for the lost slabs."""
        problem = self.problem
        survivors = self.executor.survivors()
        owned = [s.own_slices for s in self.shares]
        U, *held = (self._new_remote() for _ in range(len(problem.shape) + 1))
        names = U.number, [each.number for each in held]
        try:
            saved = self.executor.gather(
                [self.executor.submit(s, worker.salvage, *names) for s in survivors]
            )
            lost = sorted(set(range(len(owned))) - set(itertools.compress(survivors, saved)))
            filled = da.where(da.isnan(problem.values), problem.units.centre, problem.values)
            fresh = {slab: take(filled, owned[slab], 0) for slab in lost}
            centroids = self._exported(U, list(map(len, owned)), owned, problem.shape[1:], fresh)
            return centroids, self._exported_duals(held, lost)
        except WorkerLostError:
            return None, None
