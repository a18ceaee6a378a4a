"""Rising ranges of counts of clusters, and the search for the count with the least score."""

from bisect import bisect_left
from collections.abc import Callable

# The counts that are tried grow by about this ratio.
_GRID_STEP = 1.25
# The search stops this many counts of the grid after the last promising one.
_PATIENCE = 3


def exactly(count: int) -> range:
    return range(count, count + 1)


def up_to(counts: range, most: int) -> range:
    return range(counts.start, min(counts.stop, most + 1), counts.step)


def from_least(counts: range, least: int) -> range:
    return counts[bisect_left(counts, least) :]


def count_grid(first: int, last: int, least: int = 1) -> list[int]:
    """Return the counts to try from `first` to `last`.

    They go up by one near `least`, the fewest clusters possible, and by a steady ratio beyond.
    """
    counts = [min(max(first, least), last)]
    while counts[-1] < last:
        step = int((counts[-1] - least + 1) * (_GRID_STEP - 1))
        counts.append(min(counts[-1] + max(step, 1), last))
    return counts


def best_count(
    score: Callable[[int], float], grid: list[int], has_promise: Callable[[int, int], bool]
) -> int:
    """Return the count with the least score, by a pass up `grid` and a finer search near its best.

    A count is promising if it is the best so far, or if `has_promise(count, best)` is true. The
    pass stops when the last few counts were not.
    """
    best = promising = 0
    for place, count in enumerate(grid):
        best = place if score(count) < score(grid[best]) else best
        if place == best or has_promise(count, grid[best]):
            promising = place
        elif place >= promising + _PATIENCE:
            break
    count = grid[best]
    step = (grid[min(best + 1, len(grid) - 1)] - grid[max(best - 1, 0)]) // 3
    while step:
        near = (count, count - step, count + step)
        count = min((k for k in near if grid[0] <= k <= grid[-1]), key=score)
        step = (step + 1) // 2 if step > 1 else 0
    return count
