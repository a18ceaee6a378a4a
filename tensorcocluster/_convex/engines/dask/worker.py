"""What runs on a worker: one slab's state, under the Numba engine's kernels.

The state changes in place, so it must never be spilled, copied or recomputed as a task's result
may be. It lives in this module, and a task that cannot find it in step fails.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._core.arrays import Floats, Integers, Labels
from ...._core.graph import Graph
from ...problem import Problem
from ..base import WorkerLostError
from ..numba.blocks import Blocks
from ..numba.duals import Duals
from ..numba.engine import dot, load_duals
from ..numba.fidelity import Fidelity, standardised
from ..numba.layout import Layout
from ..numba.threads import ThreadPool, pool_size

_SLABS: dict[str, "Slab"] = {}
# A task that was under way when its solve ended must neither fail loudly nor make its slab again.
_ENDED: set[str] = set()
_REGISTRY = threading.Condition()
_WATCH_SECONDS = 0.2
X, C = -1, -2


class Name(NamedTuple):
    """Stands for the slab's part of a tensor, among the arguments of `apply`."""

    number: int


class Recipe:
    """What a slab is made from, beside its data. Dask would take a tuple or a dataclass apart."""

    def __init__(
        self, problem: Problem, graph: Graph, steps: Floats, dtype: Any, n_threads: int
    ) -> None:
        self.graphs, self.units, self.norm = (
            (graph, *problem.graphs[1:]),
            problem.units,
            problem.norm,
        )
        self.loss, self.steps, self.dtype, self.n_threads = problem.loss, steps, dtype, n_threads


class Slab:
    def __init__(self, recipe: Recipe, values: Floats, weights: Floats | None = None) -> None:
        self.fidelity = Fidelity(values, weights, recipe.units, recipe.loss, recipe.graphs)
        self.values, self.graphs, self.units = self.fidelity.values, recipe.graphs, recipe.units
        layout = Layout(values.shape, recipe.graphs)
        self.pool = ThreadPool(
            min(pool_size(recipe.n_threads, layout.dual_starts[-1]), len(values))
        )
        widest = np.promote_types(recipe.dtype, values.dtype)
        self.duals = Duals(layout, recipe.norm, recipe.steps, self.pool, recipe.dtype, widest)
        self.held: dict[int, Any] = {}
        self.rounds, self._shared = 0, slice(recipe.graphs[0].n_edges, None)
        self.lock, self._latest = threading.Lock(), X
        self._load_data()

    def _load_data(self) -> None:
        dtype = self.duals.W.dtype
        self.fidelity.load(dtype)
        self.held[X], self.held[C] = self.fidelity.X, self.fidelity.C
        self._with_boundary = np.empty((self.graphs[0].n, *self.values.shape[1:]), dtype)

    def start(self, name: int, centroids: Floats | None = None) -> None:
        data, self._latest = self.held[X], name
        self.held[name] = (
            data.copy() if centroids is None else standardised(centroids, self.units, data.dtype)
        )

    def start_duals(self, mode: int, given: Floats) -> None:
        load_duals(self.duals, mode, given, self.units.dual_scale)

    def to_double_precision(self, name: int, U: int) -> None:
        self.duals.to_double_precision()
        self._load_data()
        self.held[name] = self.held[U].astype(np.float64)

    def set_radii(self, radii: Floats) -> None:
        self.duals.radii = np.array(radii)

    def forget(self, names: Sequence[int]) -> None:
        for name in names:
            self.held.pop(name, None)

    def apply(self, name: int, function: Callable[..., Floats], arguments: Sequence[Any]) -> None:
        self.held[name] = function(
            *(self.held[a.number] if isinstance(a, Name) else a for a in arguments)
        )

    def inner(self, a: int, b: int) -> float:
        return dot(self.held[a], self.held[b])

    def add_differences(
        self, U: int, rho: float, places: Sequence[Integers], *boundary: Floats
    ) -> Floats:
        """Return this slab's part of ‖W_e‖², for the edges whose slices run through all slabs."""
        n_own = len(self.values)
        self._with_boundary[:n_own] = self.held[U]
        for where, rows in zip(places, boundary, strict=True):
            self._with_boundary[n_own + where] = rows
        self.duals.add_differences(self._with_boundary, rho, None)
        return self.duals.squares[:, self._shared].sum(axis=0)

    def project(self, squares: Floats) -> None:
        self.duals.squares[:, self._shared] = 0
        self.duals.squares[0, self._shared] = squares
        self.duals.project(None)

    def adjoint(self, name: int) -> None:
        self.held[name] = self.duals.adjoint(None)

    def extrapolate(self, momentum: float) -> None:
        self.duals.extrapolate(momentum, None)

    def copy_duals(self, name: int) -> None:
        self.held[name] = self.duals.copy()

    def restore_duals(self, Z: int) -> None:
        self.duals.restore(self.held[Z])

    def update_primal(self, U: int, U_bar: int, tau: float, theta: float) -> float:
        held, self._latest = self.held, U
        if U_bar not in held:
            held[U_bar] = np.empty_like(held[U])
        return self.duals.update_primal(self.fidelity, held[U], held[U_bar], tau, theta)

    def excess(self) -> Floats:
        return self.duals.excess.copy()

    def dual_sizes(self) -> Floats:
        return self.duals.sizes()

    def dual_bound(self, sizes: Floats) -> float:
        return self.duals.bound(sizes, self.fidelity)

    def block_sums(self, name: int, U: int, labels: Labels) -> None:
        """Hold the mean of U on each block, times the number of this slab's slices in it."""
        self._blocks, self._latest = Blocks(self.graphs, labels, len(self.values), self.pool), U
        sums = self.held[name] = np.empty(self._blocks.shape)
        self._blocks.means(self.held[U], (1.0, 0.0), sums)
        sums.T[...] *= self._blocks.masses[0]

    def evaluate(
        self, name: int, masses: Floats, places: Sequence[Integers], *sums: Floats
    ) -> tuple[float, Floats]:
        """Hold the means of this slab's clusters, and return its part of the two terms of F."""
        means = np.zeros((len(masses), *self._blocks.shape[1:]))
        for where, rows in zip(places, sums, strict=True):
            means[where] += rows
        means.T[...] /= masses
        means = self.held[name] = self.units.restore(means).astype(self.values.dtype, copy=False)
        sizes = self._blocks.difference_sizes(means, self.units, self.duals.norm)
        return self.fidelity.value(self._blocks, means), sizes

    def release_duals(self, names: Sequence[int]) -> None:
        self.fidelity.unload()
        self.held = dict(
            zip(names, self.duals.release(self.units.dual_scale, self.values.dtype), strict=True)
        )
        del self._with_boundary

    def salvage(self, centroids: int, duals: Sequence[int]) -> bool:
        """Hold the centroids and the duals as they are, if it still has them."""
        self.rounds = -1
        if (U := self.held.get(self._latest)) is None:
            return False
        self.duals.forget_bound()
        self.release_duals(duals)
        self.held[centroids] = self.units.restore(U.astype(np.float64)).astype(self.values.dtype)
        return True


class Orders:
    """Calls of a slab's methods, wrapped so that Dask does not search them for tasks."""

    def __init__(self, round_number: int, calls: Sequence[tuple[str, tuple[Any, ...]]]) -> None:
        self.round_number, self.calls = round_number, calls


def hold(key: str) -> None:
    """Run for as long as the solve does, since a cluster retires no worker with such a task."""
    from distributed import get_worker, secede

    own = get_worker()
    task = own.state.tasks[own.get_current_task()]
    secede()
    # The task is cancelled if the driver goes away.
    with _REGISTRY:
        while key not in _ENDED and task.state != "cancelled" and "clos" not in own.status.name:
            _REGISTRY.wait(_WATCH_SECONDS)
    destroy([key])


def create(key: str, recipe: Recipe, *data: Floats) -> None:
    slab = None if key in _ENDED else Slab(recipe, *data)
    with _REGISTRY:
        if slab is not None and key not in _ENDED:
            _SLABS[key] = slab


def carry_out(key: str, orders: Orders, *received: Floats | None) -> Any:
    """Make the calls, giving the last of them what other tasks sent. Return its result."""
    if (slab := _SLABS.get(key)) is None or any(rows is None for rows in received):
        return WorkerLostError()
    with slab.lock:
        if slab.rounds != orders.round_number:
            return WorkerLostError()
        slab.rounds += 1
        *earlier, (method, arguments) = orders.calls
        for earlier_method, earlier_arguments in earlier:
            getattr(slab, earlier_method)(*earlier_arguments)
        return getattr(slab, method)(*arguments, *received)


def salvage(key: str, centroids: int, duals: Sequence[int]) -> bool:
    if (slab := _SLABS.get(key)) is None:
        return False
    with slab.lock:
        return slab.salvage(centroids, duals)


def rows_of(key: str, name: int, rows: Integers | int) -> Floats | None:
    """Return some rows of what a slab still holds: those listed, or the first so many."""
    if (slab := _SLABS.get(key)) is None or (held := slab.held.get(name)) is None:
        return None
    return held[rows] if isinstance(rows, np.ndarray) else held[:rows]


def result_rows(key: str, name: int, rows: Integers | int) -> Floats:
    if (found := rows_of(key, name, rows)) is None:
        raise RuntimeError("A Dask worker that held part of this result has died. Solve again.")
    return found


def arrived(key: str, rows: Floats) -> None:
    """Depend on a result, so that the driver can wait for it without fetching it."""


def destroy(keys: Sequence[str]) -> None:
    with _REGISTRY:
        _ENDED.update(keys)
        _REGISTRY.notify_all()
        slabs = [_SLABS.pop(key) for key in keys if key in _SLABS]
    for slab in slabs:
        with slab.lock:
            slab.pool.close()
