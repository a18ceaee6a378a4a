"""What runs on a worker: one slab's state, and the Numba engine's kernels on it.

The state changes in place, so Dask must never spill, copy or recompute it, as it may a task's
result. It is therefore kept in this module. A task whose slab is missing, or has missed a round of
calls, reports a `WorkerLostError`.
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
from ..numba.engine import dot
from ..numba.fidelity import Fidelity, standardised
from ..numba.layout import Layout
from ..numba.threads import ThreadPool

_SLABS: dict[str, "Slab"] = {}
# The keys of the slabs whose solve has ended. A task that was still under way then must neither log
# an error nor create its slab again.
_ENDED: set[str] = set()
_REGISTRY_LOCK = threading.Condition()
_WATCH_SECONDS = 0.2
# The numbers under which every slab holds its data and its entry weights.
X, C = -1, -2


class Name(NamedTuple):
    """Among the arguments of `Slab.apply`, stands for the array held under this number."""

    number: int


class Recipe:
    """All that a slab is made from, except its data.

    It is a plain class, because Dask would take a tuple or a dataclass apart.
    """

    def __init__(
        self, problem: Problem, graph: Graph, steps: Floats, dtype: Any, n_threads: int
    ) -> None:
        self.graphs = (graph, *problem.graphs[1:])
        self.units = problem.units
        self.norm = problem.norm
        self.loss = problem.loss
        self.steps = steps
        self.dtype = dtype
        self.n_threads = n_threads


class Slab:
    """One slab's arrays, and its part of each of `DaskEngine`'s methods.

    Arrays are kept in `held`, under the numbers of the driver's `Remote` handles. An argument
    called `name` is the number under which to keep a result.
    """

    def __init__(self, recipe: Recipe, values: Floats, weights: Floats | None = None) -> None:
        self.fidelity = Fidelity(values, weights, recipe.units, recipe.loss, recipe.graphs)
        self.values = self.fidelity.values
        self.graphs = recipe.graphs
        self.units = recipe.units
        self.steps = recipe.steps
        layout = Layout(values.shape, recipe.graphs)
        self.pool = ThreadPool(layout.count_parts(), recipe.n_threads)
        widest = np.promote_types(recipe.dtype, values.dtype)
        self.duals = Duals(layout, recipe.norm, self.pool, recipe.dtype, widest)
        self.held: dict[int, Any] = {}
        self.rounds = 0
        self.lock = threading.Lock()
        self._latest_U = X
        self._load_data()

    def _load_data(self) -> None:
        dtype = self.duals.W.dtype
        self.fidelity.load(dtype)
        self.held[X] = self.fidelity.X
        self.held[C] = self.fidelity.C
        self._with_boundary = np.empty((self.graphs[0].n, *self.values.shape[1:]), dtype)

    def start(self, name: int, centroids: Floats | None = None) -> None:
        data = self.held[X]
        self._latest_U = name
        self.held[name] = (
            data.copy() if centroids is None else standardised(centroids, self.units, data.dtype)
        )

    def start_duals(self, mode: int, given: Floats) -> None:
        self.duals.load(mode, given, self.units.dual_scale)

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
        """Form W, and return this slab's part of ‖W_e‖² for the edges of the modes after 0.

        `boundary` has the borrowed slices of U from each sender, and `places` says where they go.
        """
        n_own = len(self.values)
        self._with_boundary[:n_own] = self.held[U]
        for where, rows in zip(places, boundary, strict=True):
            self._with_boundary[n_own + where] = rows
        self.duals.add_differences(self._with_boundary, rho, self.steps, None)
        return self.duals.shared_squares.copy()

    def project(self, squares: Floats) -> None:
        """Project the duals, given ‖W_e‖² summed over all slabs for the modes after 0."""
        self.duals.shared_squares[:] = squares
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
        held = self.held
        self._latest_U = U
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
        """Keep the mean of U on each block, times the number of this slab's slices in it."""
        self._blocks = Blocks(self.graphs, labels, len(self.values), self.pool)
        self._latest_U = U
        sums = self.held[name] = np.empty(self._blocks.shape)
        self._blocks.means(self.held[U], (1.0, 0.0), sums)
        sums.T[...] *= self._blocks.masses[0]

    def evaluate(
        self, name: int, masses: Floats, places: Sequence[Integers], *sums: Floats
    ) -> tuple[float, Floats]:
        """Keep the means of the clusters that this slab touches, from all slabs' `block_sums`.

        Return this slab's part of the loss, and of `Blocks.difference_sizes`.
        """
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
        """Keep the latest centroids and duals for export. Return False if there are none."""
        self.rounds = -1
        if (U := self.held.get(self._latest_U)) is None:
            return False
        self.duals.forget_bound()
        self.release_duals(duals)
        self.held[centroids] = self.units.restore(U.astype(np.float64)).astype(self.values.dtype)
        return True


class Orders:
    """Calls of a slab's methods, wrapped so that Dask does not search them for tasks."""

    def __init__(self, round_number: int, calls: Sequence[tuple[str, tuple[Any, ...]]]) -> None:
        self.round_number = round_number
        self.calls = calls


def hold(key: str) -> None:
    """Block until the solve ends, since a cluster does not retire a worker that runs a task."""
    from distributed import get_worker, secede

    this_worker = get_worker()
    task = this_worker.state.tasks[this_worker.get_current_task()]
    secede()
    # The task is cancelled if the driver goes away.
    with _REGISTRY_LOCK:
        while (
            key not in _ENDED
            and task.state != "cancelled"
            and "clos" not in this_worker.status.name
        ):
            _REGISTRY_LOCK.wait(_WATCH_SECONDS)
    destroy([key])


def create(key: str, recipe: Recipe, *data: Floats) -> None:
    """Make a slab and register it under `key`, unless its solve has already ended."""
    slab = None if key in _ENDED else Slab(recipe, *data)
    with _REGISTRY_LOCK:
        if slab is not None and key not in _ENDED:
            _SLABS[key] = slab


def carry_out(key: str, orders: Orders, *received: Floats | None) -> Any:
    """Make a round of calls on a slab, and return the result of the last.

    That last call also gets `received`, the rows that other tasks sent. If the slab or some of
    those rows are lost, a `WorkerLostError` is returned, not raised.
    """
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
    """Return some rows of an array that a slab holds, or None if it is gone.

    `rows` lists them, or is the number of rows to take from the start.
    """
    if (slab := _SLABS.get(key)) is None or (held := slab.held.get(name)) is None:
        return None
    return held[rows] if isinstance(rows, np.ndarray) else held[:rows]


def result_rows(key: str, name: int, rows: Integers | int) -> Floats:
    """Return `rows_of`, or raise an error for the user if they are gone."""
    if (found := rows_of(key, name, rows)) is None:
        raise RuntimeError("A Dask worker that held part of this result has died. Solve again.")
    return found


def arrived(key: str, rows: Floats) -> None:
    """Do nothing. As a task that depends on `rows`, it lets the driver wait without fetching."""


def destroy(keys: Sequence[str]) -> None:
    """End these slabs: unregister them, stop their threads, and wake the `hold` tasks."""
    with _REGISTRY_LOCK:
        _ENDED.update(keys)
        _REGISTRY_LOCK.notify_all()
        slabs = [_SLABS.pop(key) for key in keys if key in _SLABS]
    for slab in slabs:
        with slab.lock:
            slab.pool.close()
