"""What the summary would say of each clustering that the page can show.

Markers and blocks name clusters by number, so those of one clustering are false of any other.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._auto.summary.descriptions import marks, relabelled, striking_blocks
from ..._convex.solve.solution import Solution
from ..._core.arrays import evenly
from .._subject import Subject
from .levels import Levels

Counts = tuple[int, ...]

# Only this many of a mode's largest clusters get markers.
MOST_MARKED = 60
# This many clusterings get blocks, which take one pass over the data, and markers, which take many.
_MOST_WITH_BLOCKS, _MOST_WITH_MARKERS = 1000, 100
# Fewer do if those passes would read more entries than this.
_ENTRIES_FOR_BLOCKS, _ENTRIES_FOR_MARKERS = 100_000_000, 30_000_000


def cut_solution(subject: Subject, levels: list[Levels], counts: Counts) -> Solution:
    labels = [each.labels(count) for each, count in zip(levels, counts, strict=True)]
    return relabelled(subject.solution, labels)


def _marks(subject: Subject, solution: Solution, mode: int) -> dict[int, Any]:
    if mode not in subject.model._clustered:
        return {}
    largest = np.argsort(-np.bincount(solution.labels[mode]), kind="stable")[:MOST_MARKED]
    runs = subject.modes_in_runs_of(solution)
    nearest = partial(subject.model._nearest, mode, purpose="The report")
    found = marks(solution, subject.clustered, mode, largest, runs, nearest)
    return dict(zip(largest.tolist(), found, strict=True))


def _findings(subject: Subject, solution: Solution, with_markers: bool) -> dict[str, Any]:
    runs, modes = subject.modes_in_runs_of(solution), range(len(subject.shape))
    return {
        "blocks": striking_blocks(solution, subject.tensor, bool(subject.steps), runs),
        "marks": [_marks(subject, solution, mode) for mode in modes] if with_markers else None,
    }


def _affordable(subject: Subject, most: int, entries: int) -> int:
    return min(most, entries // math.prod(subject.shape))


def _one_mode_moved(fitted: Counts, options: list[list[int]]) -> list[Counts]:
    return [
        (*fitted[:mode], count, *fitted[mode + 1 :])
        for mode, counts in enumerate(options)
        for count in counts
    ]


def _likeliest_first(subject: Subject, levels: list[Levels]) -> Iterator[Counts]:
    """Yield the sliders' settings, with repeats, from those that a reader is likeliest to try."""
    fitted, options = subject.solution.n_clusters, [list(each.cuts) for each in levels]
    plausible = [subject.offered_counts(mode) for mode in range(len(levels))]
    yield from _one_mode_moved(fitted, plausible)
    yield from itertools.islice(itertools.product(*plausible), _MOST_WITH_MARKERS // 3)
    yield from sorted(_one_mode_moved(fitted, options), key=lambda each: math.dist(each, fitted))
    pairs = list(zip(options, fitted, strict=True))
    for reach in range(1, max(map(max, options))):
        near = [[count for count in counts if abs(count - own) <= reach] for counts, own in pairs]
        yield from itertools.product(*near)
        if near == options:
            return


def cut_findings(subject: Subject, levels: list[Levels]) -> dict[str, Any]:
    """Return the findings by the sliders' counts, as in "3,5", for as many as are affordable."""
    if subject.values is None:
        return {}
    # The fit, and each count that has a button, is described whatever that costs.
    fewest = 1 + sum(len(subject.offered_counts(j)) - 1 for j in range(len(levels)))
    with_blocks = max(_affordable(subject, _MOST_WITH_BLOCKS, _ENTRIES_FOR_BLOCKS), fewest)
    with_markers = max(_affordable(subject, _MOST_WITH_MARKERS, _ENTRIES_FOR_MARKERS), fewest)
    found: dict[str, Any] = {}
    for counts in _likeliest_first(subject, levels):
        if len(found) == with_blocks:
            break
        if (key := ",".join(map(str, counts))) not in found:
            solution = cut_solution(subject, levels, counts)
            found[key] = _findings(subject, solution, len(found) < with_markers)
    return found


def path_findings(subject: Subject, points: list[Solution]) -> list[dict[str, Any] | None]:
    """Return the findings of each point of the path, or None where they are not affordable."""
    found: list[dict[str, Any] | None] = [None] * len(points)
    if subject.values is not None:
        for index in evenly(len(points), _affordable(subject, len(points), _ENTRIES_FOR_MARKERS)):
            if points[index] is not subject.solution:  # `cut_findings` has the fit
                found[index] = _findings(subject, points[index], with_markers=True)
    return found
