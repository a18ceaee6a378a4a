"""The search for the count of clusters with the least score."""

from collections.abc import Callable

# The search goes up by this ratio, and this many steps beyond the last count that had promise.
_GRID_STEP, _PATIENCE = 1.25, 3


def count_grid(first: int, last: int, least: int = 1) -> list[int]:
    """Every count near the `least` possible, and further ones at a steady ratio."""
    counts = [min(max(first, least), last)]
    while counts[-1] < last:
        step = int((counts[-1] - least + 1) * (_GRID_STEP - 1))
        counts.append(min(counts[-1] + max(step, 1), last))
    return counts


def best_count(
    score: Callable[[int], float], grid: list[int], has_promise: Callable[[int, int], bool]
) -> int:
    """Go up the grid while it has promise, and then search between the counts around the best.

    has_promise(count, best) says whether to go on beyond a count that is not the best so far.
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
