"""Threads that run one function on each part of a tensor."""

import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

import numpy as np

from ...._core.arrays import Integers
from ...._core.compiled import kernel
from ...._core.compiled.simd import peek

# Each thread gets at least this many entries of the duals. With fewer, another thread gains little,
# and on a busy machine loses much.
_SMALLEST_SHARE = 1_500_000
# Waking a sleeping thread can take longer than a whole pass. So before it sleeps, a thread polls a
# counter this many times, which takes some hundreds of microseconds. The tasks and results go
# through queues, and the counters only say when to look there.
_POLLS = 1_000_000
# After seeing a task, a helper waits this many polls, a few microseconds. That lets the calling
# thread enter its own kernel and release the GIL first.
_HEAD_START = 10_000
# The positions of a helper's two counters, a cache line apart.
_POSTED, _DONE = 0, 8


def core_count() -> int:
    """Return the number of cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def pool_size(n_threads: int | None, work: int) -> int:
    """Return how many threads to use for `work` entries of duals, at most `n_threads`."""
    return max(1, min(n_threads or core_count(), work // _SMALLEST_SHARE))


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


class _Helper(threading.Thread):
    """A thread that calls each posted task with its part's number. None ends it."""

    def __init__(self, part: int) -> None:
        super().__init__(daemon=True)
        self.part = part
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
                self.results.put(task(self.part))
            except BaseException as error:
                self.results.put(error)
            del task
            done += 1
            _report_and_poll(self.counters, done)

    def result(self) -> Any:
        _poll_until_done(self.counters)
        if isinstance(outcome := self.results.get(), BaseException):
            raise outcome
        return outcome


class ThreadPool:
    """Runs a task on `size` parts at once. The calling thread does part 0.

    A pool lasts for one solve, so a forked process never depends on its parent's threads.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._helpers = [_Helper(part) for part in range(1, size)]

    def run(self, task: Callable[[int], Any]) -> list[Any]:
        """Return task(part) for each part."""
        if not self._helpers:
            return [task(0)]
        for helper in self._helpers:
            if helper.ident is None:
                helper.start()
            helper.post(task)
        return [task(0), *(helper.result() for helper in self._helpers)]

    def _share(self, calls: Sequence[Callable[..., object]], *arguments: Any) -> None:
        self.run(lambda part: [call(*arguments) for call in calls[part :: self.size]])

    def run_stages(
        self, stages: Sequence[Sequence[Callable[..., object]]], *arguments: Any
    ) -> None:
        """Call every function with `arguments`, stage by stage, and in parallel within a stage."""
        for calls in stages:
            if self._helpers and len(calls) > 1:
                self._share(calls, *arguments)
            else:
                for call in calls:
                    call(*arguments)

    def close(self) -> None:
        for helper in self._helpers:
            if helper.ident is not None:
                helper.post(None)
                helper.join()
