"""Where the slabs' tasks run: on a cluster's workers, or on Dask's local scheduler."""

import asyncio
import contextlib
import sys
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask
import dask.array as da

from ...._core.arrays import Array
from ...._core.memory import is_checked, require_memory
from ..base import WorkerLostError
from ..numba.threads import core_count
from . import worker

# By default a worker stops taking tasks at this share of its memory limit.
_PAUSE_SHARE = 0.8
# After this many seconds with a paused worker, the solve fails for lack of memory.
_LONGEST_PAUSE = 20.0
# How many seconds to wait for a cluster that has no workers yet.
_LONGEST_WAIT_FOR_WORKERS = 20.0
_LOST = (
    "Dask workers keep dying during this solve. Solve again, with more memory for each worker if "
    "they ran out."
)
_REMEDY = "Add workers or memory, pass weights with fewer edges, or pass float32 data."


class LocalExecutor:
    """Runs every slab in this process. Its handles are Dask's Delayed objects."""

    def __init__(self, most_slabs: int, n_threads: int | None) -> None:
        self.threads = [1] * min(n_threads or core_count(), most_slabs)
        self._name_slabs()

    def _name_slabs(self) -> None:
        self.keys = [f"tensorcocluster-{uuid.uuid4().hex}" for _ in self.threads]

    def require_memory(self, needs: Sequence[int]) -> None:
        require_memory(
            sum(needs), "With no Dask client the solve runs in this process, and", _REMEDY
        )

    def hold_workers(self) -> None:
        """Keep a cluster from retiring the slabs' workers. Without a cluster, do nothing."""

    def block(self, array: Array) -> Any:
        """Return a handle on a Dask array as one NumPy array."""
        return array.rechunk(-1).to_delayed().item()

    def submit(self, slab: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return a handle on function(the slab's key, *arguments), run where the slab is."""
        return dask.delayed(function, pure=False)(self.keys[slab], *arguments)

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        """Return the results behind some handles."""
        # Never use the scheduler of processes, since the slabs exist only in this one.
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        return list(dask.compute(*handles, scheduler="sync" if serial else "threads"))

    def export(self, slab: int, name: int, rows: Any, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return rows that a slab holds as a Dask array, which outlives the slab."""
        held = worker.result_rows(self.keys[slab], name, rows)
        return da.from_delayed(
            dask.delayed(held, name=uuid.uuid4().hex, traverse=False), shape, dtype
        )

    def survivors(self) -> list[int]:
        """Return the slabs that still exist."""
        return list(range(len(self.keys)))

    def close(self) -> None:
        worker.destroy(self.keys)


class ClusterExecutor(LocalExecutor):
    """Runs one slab on each worker of a cluster. Its handles are Futures."""

    def __init__(self, client: Any, most_slabs: int, n_threads: int | None) -> None:
        self.client = client
        workers = dict(sorted(self._awaited_workers().items())[:most_slabs])
        self.addresses, self._needed = list(workers), set(workers)
        self.threads = [min(w["nthreads"], n_threads or w["nthreads"]) for w in workers.values()]
        self._limits = [w["memory_limit"] for w in workers.values()]
        self._name_slabs()
        self._pending: weakref.WeakSet[Any] = weakref.WeakSet()
        self._holding_tasks: list[Any] = []

    def _workers(self) -> dict[str, Any]:
        """Return the scheduler's record of each worker that is not closing, by address."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        return {address: w for address, w in workers.items() if "clos" not in w["status"]}

    def _awaited_workers(self) -> dict[str, Any]:
        """Return the workers, waiting a while if there are none.

        A dead worker may be restarting. The dummy task makes an adaptive cluster start one.
        """
        if not self._workers():
            with contextlib.suppress(TimeoutError):
                self.client.submit(int, pure=False).result(_LONGEST_WAIT_FOR_WORKERS)
        if not (workers := self._workers()):
            raise RuntimeError("The Dask cluster has no workers. Start some, and wait for them.")
        return workers

    def hold_workers(self) -> None:
        self._holding_tasks = [self.submit(slab, worker.hold) for slab in range(len(self.keys))]

    def require_memory(self, needs: Sequence[int]) -> None:
        for needed, limit in zip(needs, self._limits, strict=True):
            if limit and is_checked() and needed > _PAUSE_SHARE * limit:
                raise MemoryError(
                    f"The solve needs about {needed / 1e9:,.2f} GB of memory on each of "
                    f"{len(needs)} Dask workers, and one may use {_PAUSE_SHARE * limit / 1e9:,.2f} "
                    f"GB. {_REMEDY}"
                )

    def block(self, array: Array) -> Any:
        self._pending.add(future := self.client.compute(super().block(array)))
        return future

    def submit(self, slab: int, function: Callable[..., Any], *arguments: Any) -> Any:
        where = [self.addresses[slab]]
        future = self.client.submit(
            function, self.keys[slab], *arguments, workers=where, pure=False
        )
        self._pending.add(future)
        return future

    def _watch(self, done: threading.Event) -> None:
        """Wait for `done`, but raise if a needed worker is lost, or stays paused too long.

        A task that is bound to such a worker would never run.
        """
        last_running = time.monotonic()
        while not done.wait(0.5):
            workers = self._workers()
            if not all(address in workers for address in self._needed):
                raise WorkerLostError(_LOST)
            if all(workers[address]["status"] != "paused" for address in self._needed):
                last_running = time.monotonic()
            elif time.monotonic() - last_running > _LONGEST_PAUSE:
                raise MemoryError(f"A Dask worker has paused for lack of memory. {_REMEDY}")

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        from distributed import KilledWorker

        # Client.gather has no time limit, so it runs on the client's loop while we watch.
        loop = self.client.loop.asyncio_loop
        done = threading.Event()
        fetch = asyncio.run_coroutine_threadsafe(self._fetch(handles), loop)
        fetch.add_done_callback(lambda _: done.set())
        try:
            self._watch(done)
            results = list(fetch.result())
        except KilledWorker as error:
            raise WorkerLostError(_LOST) from error
        if any(isinstance(result, WorkerLostError) for result in results):
            raise WorkerLostError(_LOST)
        return results

    async def _fetch(self, futures: Sequence[Any]) -> Any:
        """Return the futures' results.

        To end it early, release the futures. Cancelling it would leave tasks that log errors.
        """
        return await self.client.gather(list(futures), asynchronous=True)

    def export(self, slab: int, name: int, rows: Any, shape: tuple[int, ...], dtype: Any) -> Array:
        future = self.submit(slab, worker.result_rows, name, rows)
        self.gather([self.submit(slab, worker.arrived, future)])
        self._pending.discard(future)
        # Unbind the task from its worker. If that dies later, the task then reruns elsewhere and
        # fails with a clear error, where it would otherwise hang.
        self.client.sync(self.client.scheduler.set_restrictions, worker={future.key: None})
        return da.from_delayed(future, shape, dtype)

    def _release(self, futures: Iterable[Any]) -> None:
        """Release futures now, or a traceback could keep them and their data on the workers."""
        for future in list(futures):
            future.release()

    def survivors(self) -> list[int]:
        """Return the slabs whose workers are alive, and stop watching the other workers."""
        self._release(future for future in self._pending if future not in self._holding_tasks)
        self._needed = set(self.addresses) & set(self._workers())
        return [slab for slab, address in enumerate(self.addresses) if address in self._needed]

    def close(self) -> None:
        # The cluster may be gone, and that error would hide the one that ended the solve.
        with contextlib.suppress(Exception):
            self._release(self._pending)
            if alive := sorted(set(self.addresses) & set(self._workers())):
                self.client.run(worker.destroy, self.keys, workers=alive, on_error="ignore")


def make_executor(most_slabs: int, n_threads: int | None) -> LocalExecutor:
    """Return an executor for the current Dask client, or a local one if there is none."""
    client = None
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            client = sys.modules["distributed"].get_client()
    if client is None:
        return LocalExecutor(most_slabs, n_threads)
    if client.asynchronous:
        raise ValueError("An asynchronous Dask client is not supported. Use an ordinary Client.")
    return ClusterExecutor(client, most_slabs, n_threads)
