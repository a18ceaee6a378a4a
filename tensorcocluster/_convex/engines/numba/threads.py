"""Threads that run one function on each part of a tensor."""

import itertools
import os
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from ...._core.arrays import Integers
from ...._core.compiled import kernel
from ...._core.compiled.atomics import peek

# A part has at least this many entries of the duals. With fewer, another thread gains little, and
# on a busy machine loses much.
_SMALLEST_SHARE = 1_500_000
_MOST_PARTS = 64
# An edge takes at least as long as this many entries of the duals, however narrow its slices.
_EDGE_COST = 48
# Waking a sleeping thread can take longer than a whole pass. So before it sleeps, a thread polls a
# counter this many times, which takes some hundreds of microseconds. The tasks and results go
# through queues, and the counters only say when to look there.
_POLLS = 1_000_000
# After seeing a task, a helper waits this many polls, a few microseconds. That lets the calling
# thread enter its own kernel and release the GIL first.
_HEAD_START = 10_000
# The positions of a helper's two counters, a cache line apart.
_POSTED, _DONE = 0, 8

Pass = Sequence[Callable[..., bool]]
"""A function for each thread. One that returns False has given way, and must be called again."""


def core_count() -> int:
    """Return the number of cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def work_of(n_edges: int, dual_size: int) -> int:
    """Return the cost of a pass over some duals, counted in entries of wide ones."""
    return max(dual_size, _EDGE_COST * n_edges)


def count_parts(work: int, most: int = _MOST_PARTS) -> int:
    """Return into how many parts to cut a pass over `work` entries of the duals.

    It is a power of two, so that the usual numbers of threads get equal shares.
    """
    return 1 << max(min(work // _SMALLEST_SHARE, most, _MOST_PARTS), 1).bit_length() - 1


@kernel
def _report_and_poll(counters: Integers, done: int) -> None:
    """Publish that `done` tasks are finished, and poll a while for the next, without the GIL."""
    counters[_DONE] = done
    for _ in range(_POLLS):
        if peek(counters, _POSTED) > done:
            break
    for _ in range(_HEAD_START):
        peek(counters, _DONE)


@kernel
def _poll_until_done(counters: Integers) -> None:
    """Poll a while, without the GIL, for the helper to finish all its tasks."""
    for _ in range(_POLLS):
        if peek(counters, _DONE) >= counters[_POSTED]:
            break


def _until_done(calls: Pass, arguments: Sequence[float], thread: int) -> None:
    while not calls[thread](*arguments):
        time.sleep(0)


class _Helper(threading.Thread):
    """A thread that calls each posted task with its own number. None ends it."""

    def __init__(self, number: int) -> None:
        super().__init__(daemon=True)
        self.number = number
        self.counters = np.zeros(16, np.int64)
        self.tasks: SimpleQueue[Callable[[int], Any] | None] = SimpleQueue()
        self.results: SimpleQueue[Any] = SimpleQueue()

    def post(self, task: Callable[[int], Any] | None) -> None:
        self.tasks.put(task)
        self.counters[_POSTED] += 1

    def run(self) -> None:
        done = 0
        while (task := self.tasks.get()) is not None:
            try:
                self.results.put(task(self.number))
            except BaseException as error:
                self.results.put(error)
            del task
            done += 1
            _report_and_poll(self.counters, done)

    def wait(self) -> None:
        """Wait for the earliest task that is not yet waited for, and raise its error if any."""
        _poll_until_done(self.counters)
        if isinstance(outcome := self.results.get(), BaseException):
            raise outcome


class ThreadPool:
    """Shares the parts of a pass among threads, one of which is the caller's.

    The parts depend on the problem alone. So sums over them, and with those the whole solve, come
    out the same for any number of threads.

    A pool lasts for one solve, so a forked process never depends on its parent's threads.
    """

    def __init__(self, n_parts: int, n_threads: int | None = None) -> None:
        self.n_parts = n_parts
        self.n_threads = min(n_threads or core_count(), n_parts) if n_parts > 1 else 1
        self._helpers = [_Helper(number) for number in range(1, self.n_threads)]

    def _on_each_thread(self, task: Callable[[int], object]) -> None:
        """Call task(thread) on every thread at once."""
        for helper in self._helpers:
            if helper.ident is None:
                helper.start()
            helper.post(task)
        task(0)
        for helper in self._helpers:
            helper.wait()

    def run(self, task: Callable[[int], Any], n_parts: int | None = None) -> list[Any]:
        """Return task(part) for each part. `n_parts` replaces the pool's number of them."""
        n_parts = self.n_parts if n_parts is None else n_parts
        if not self._helpers or n_parts < 2:
            return [task(part) for part in range(n_parts)]
        results: list[Any] = [None] * n_parts
        unclaimed = itertools.count(self.n_threads)

        def work(part: int) -> None:
            while part < n_parts:
                results[part] = task(part)
                part = next(unclaimed)

        self._on_each_thread(work)
        return results

    def run_passes(self, passes: Sequence[Pass], *arguments: float) -> None:
        """Run one pass after another, calling each function with `arguments`."""
        for calls in passes:
            if self._helpers:
                self._on_each_thread(partial(_until_done, calls, arguments))
            else:
                calls[0](*arguments)

    def close(self) -> None:
        for helper in self._helpers:
            if helper.ident is not None:
                helper.post(None)
                helper.join()
