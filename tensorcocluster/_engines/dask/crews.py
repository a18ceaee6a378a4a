"""Where the slabs' tasks run: on a cluster's workers, or on Dask's local scheduler."""

import asyncio
import contextlib
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

import dask
import dask.array as da

from ..._arrays import Array
from ..._memory import require_memory
from ..numba.team import core_count
from . import worker

# By default a worker stops taking tasks at this share of its memory limit.
_PAUSE_SHARE = 0.8
_LONGEST_PAUSE = 20.0
_REMEDY = "Add workers or memory, use fewer edges (a lower n_neighbors), or pass float32 data."


class LocalCrew:
    """Every slab lives in this process. A handle is a Dask Delayed."""

    def __init__(self, most_slabs: int, n_threads: int | None) -> None:
        self.threads = [1] * min(n_threads or core_count(), most_slabs)
        self._name_slabs()

    def _name_slabs(self) -> None:
        self.keys = [f"tensorcocluster-{uuid.uuid4().hex}" for _ in self.threads]

    def require_memory(self, needs: Sequence[int]) -> None:
        require_memory(
            sum(needs), "With no Dask client the solve runs in this process, and", _REMEDY
        )

    def block(self, array: Array) -> Any:
        """Return a handle on a Dask array as one NumPy array."""
        return array.rechunk(-1).to_delayed().item()

    def submit(self, slab: int, function: Callable[..., Any], *arguments: Any) -> Any:
        return dask.delayed(function, pure=False)(self.keys[slab], *arguments)

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        # Other processes would not see the slabs.
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        return list(dask.compute(*handles, scheduler="sync" if serial else "threads"))

    def export(self, slab: int, name: int, rows: Any, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return rows that a slab holds as a Dask array, which outlives the slab."""
        held = worker.rows_of(self.keys[slab], name, rows)
        return da.from_delayed(
            dask.delayed(held, name=uuid.uuid4().hex, traverse=False), shape, dtype
        )

    def close(self) -> None:
        worker.destroy(self.keys)


class ClusterCrew(LocalCrew):
    """One slab a worker. A handle is a Future."""

    def __init__(self, client: Any, most_slabs: int, n_threads: int | None) -> None:
        self.client = client
        workers = dict(sorted(self._workers().items())[:most_slabs])
        if not workers:
            raise RuntimeError("The Dask cluster has no workers. Start some, and wait for them.")
        self.addresses = list(workers)
        self.threads = [min(w["nthreads"], n_threads or w["nthreads"]) for w in workers.values()]
        self._limits = [w["memory_limit"] for w in workers.values()]
        self._name_slabs()

    def _workers(self) -> dict[str, Any]:
        return dict(self.client.scheduler_info(n_workers=-1)["workers"])

    def require_memory(self, needs: Sequence[int]) -> None:
        for needed, limit in zip(needs, self._limits, strict=True):
            if limit and needed > _PAUSE_SHARE * limit:
                raise MemoryError(
                    f"The solve needs about {needed / 1e9:,.2f} GB of memory on each of "
                    f"{len(needs)} Dask workers, and one may use {_PAUSE_SHARE * limit / 1e9:,.2f} "
                    f"GB. {_REMEDY}"
                )

    def block(self, array: Array) -> Any:
        return self.client.compute(super().block(array))

    def submit(
        self, slab: int, function: Callable[..., Any], *arguments: Any, **options: Any
    ) -> Any:
        where = [self.addresses[slab]]
        return self.client.submit(
            function, self.keys[slab], *arguments, workers=where, pure=False, **options
        )

    def _watch(self, fetch: Future[Any]) -> None:
        """Wait, but not for ever: a task that is bound to a lost or paused worker never runs."""
        last_running = time.monotonic()
        while wait([fetch], timeout=0.5).not_done:
            workers = self._workers()
            if not all(address in workers for address in self.addresses):
                raise RuntimeError(worker.LOST)
            if all(workers[address]["status"] != "paused" for address in self.addresses):
                last_running = time.monotonic()
            elif time.monotonic() - last_running > _LONGEST_PAUSE:
                raise MemoryError(f"A Dask worker has paused for lack of memory. {_REMEDY}")

    def gather(self, handles: Sequence[Any]) -> list[Any]:
        from distributed import KilledWorker

        # Client.gather has no time limit, so it runs on the client's loop while we watch.
        fetch = asyncio.run_coroutine_threadsafe(
            self._fetch(handles), self.client.loop.asyncio_loop
        )
        try:
            self._watch(fetch)
            return list(fetch.result())
        except KilledWorker as error:
            raise RuntimeError(worker.LOST) from error
        finally:
            fetch.cancel()

    async def _fetch(self, futures: Sequence[Any]) -> Any:
        return await self.client.gather(list(futures), asynchronous=True)

    def export(self, slab: int, name: int, rows: Any, shape: tuple[int, ...], dtype: Any) -> Array:
        # If the worker dies later, this task fails elsewhere. Bound to it, it would hang.
        future = self.submit(slab, worker.rows_of, name, rows, allow_other_workers=True)
        self.gather([self.submit(slab, worker.arrived, future)])
        return da.from_delayed(future, shape, dtype)

    def close(self) -> None:
        # The cluster may be gone, and that error would hide the one that ended the solve.
        with contextlib.suppress(Exception):
            if alive := sorted(set(self.addresses) & set(self._workers())):
                self.client.run(worker.destroy, self.keys, workers=alive, on_error="ignore")


def make_crew(most_slabs: int, n_threads: int | None) -> LocalCrew:
    client = None
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            client = sys.modules["distributed"].get_client()
    if client is None:
        return LocalCrew(most_slabs, n_threads)
    if client.asynchronous:
        raise ValueError("An asynchronous Dask client is not supported. Use an ordinary Client.")
    return ClusterCrew(client, most_slabs, n_threads)
