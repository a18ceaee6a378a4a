"""Threads that run one function on each part of a tensor."""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

# Below this many numbers for each thread, waking one costs more than it saves.
_SMALLEST_SHARE = 250_000


def team_size(n_threads: int | None, work: int) -> int:
    if n_threads is None:
        affinity = getattr(os, "sched_getaffinity", None)
        n_threads = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, min(n_threads, work // _SMALLEST_SHARE))


def _serve(part: int, tasks: SimpleQueue[Any], results: SimpleQueue[Any]) -> None:
    while (task := tasks.get()) is not None:
        try:
            results.put(task(part))
        except BaseException as error:
            results.put(error)
        del task


class Team:
    """The caller takes part 0. Futures would cost as much as an iteration of a small problem.

    A team lives for one solve, so a forked process never inherits one that it needs.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._queues: list[tuple[SimpleQueue[Any], SimpleQueue[Any]]] = [
            (SimpleQueue(), SimpleQueue()) for _ in range(size - 1)
        ]
        self._threads = [
            threading.Thread(target=_serve, args=(part, *queues), daemon=True)
            for part, queues in enumerate(self._queues, 1)
        ]
        for thread in self._threads:
            thread.start()

    def run(self, task: Callable[[int], Any]) -> list[Any]:
        for tasks, _ in self._queues:
            tasks.put(task)
        outcomes = [task(0)]
        for _, results in self._queues:
            outcomes.append(results.get())
            if isinstance(outcomes[-1], BaseException):
                raise outcomes[-1]
        return outcomes

    def close(self) -> None:
        for tasks, _ in self._queues:
            tasks.put(None)
        for thread in self._threads:
            thread.join()
