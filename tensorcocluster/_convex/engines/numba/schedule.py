"""How threads share a sweep, and still do exactly what one thread would.

A mode's nodes are cut into blocks, and a task is the edges between two blocks, or within one. The
tasks have a fixed order. A thread takes the next one as soon as the earlier tasks on its two blocks
have finished, so each node meets its edges in the same order whoever sweeps them.
"""

from typing import Any

import numpy as np

from ...._core.arrays import Integers
from ...._core.compiled import routine
from ...._core.compiled.atomics import peek, publish, replace_if_equal

# Each batch's task; each task's first batch; a row for each task, with the last tasks before it on
# its two blocks or −1; and the progress of the current sweep.
Schedule = tuple[Integers, Integers, Integers, Integers]

# The progress is all zeros before a sweep. It starts with the number of tasks that have been taken,
# and a cache line later has a flag for each finished task.
_TAKEN, _FINISHED = 0, 8
# After this many polls, about a millisecond, a thread gives way. The one that it waits for may need
# its core.
_POLLS = 500_000

START, NONE_LEFT, GIVE_WAY = -1, -2, -3


def make_schedule(task_of_batch: Integers, blocks: Integers) -> Schedule:
    """`blocks` has a row for each task, with its two blocks."""
    latest: dict[int, int] = {}
    before = np.empty_like(blocks)
    for task, (one, other) in enumerate(blocks.tolist()):
        before[task] = latest.get(one, -1), latest.get(other, -1)
        latest[one] = latest[other] = task
    first_batches = np.searchsorted(task_of_batch, np.arange(len(blocks)))
    return task_of_batch, first_batches, before, np.zeros(_FINISHED + len(blocks), np.int64)


def rewind(schedule: Schedule) -> None:
    """Prepare for a sweep, while no thread is in one."""
    schedule[-1].fill(0)


@routine
def next_batch(schedule: Schedule, finished: Any) -> Any:
    """Return the batch that this thread does after the `finished` one, or after START.

    Return NONE_LEFT, or GIVE_WAY if the thread should let others run and then start again.
    """
    task_of_batch, first_batches, before, progress = schedule
    if finished != START:
        task = task_of_batch[finished]
        if finished + 1 < len(task_of_batch) and task_of_batch[finished + 1] == task:
            return finished + 1
        publish(progress, _FINISHED + task, 1)
    for _ in range(_POLLS):
        task = peek(progress, _TAKEN)
        if task == len(first_batches):
            return NONE_LEFT
        is_free = True
        for earlier in before[task, 0], before[task, 1]:
            is_free &= earlier < 0 or peek(progress, _FINISHED + earlier) == 1
        if is_free and replace_if_equal(progress, _TAKEN, task, task + 1):
            return first_batches[task]
    return GIVE_WAY
