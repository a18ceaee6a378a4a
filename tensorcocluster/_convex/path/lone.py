"""The warning that a choice of λ has left most slices alone, and so is of no use."""

from collections.abc import Iterable

from ..._core.warning import warn
from ..solve.solution import Solution

# A few variables beside many samples may well all differ. So a mode is judged from the first
# length on, or from the second if it is the longest.
_JUDGED, _JUDGED_IF_LONGEST = 20, 10
# Clusters are too small to be of use at this mean size, or at the second if there are very many.
_TINY, _TINY_IF_MANY, _MANY = 2, 4, 50


def lone_modes(solution: Solution, modes: Iterable[int]) -> list[int]:
    """Return those of `modes` whose slices are mostly alone, or in tiny clusters."""
    shortest = max(min(_JUDGED, max(solution._shape)), _JUDGED_IF_LONGEST)

    def is_lone(n: int, count: int) -> bool:
        return n >= shortest and n / count < (_TINY_IF_MANY if count > _MANY else _TINY)

    return [j for j in modes if is_lone(solution._shape[j], solution.n_clusters[j])]


def warn_of_lone_slices(
    solution: Solution, modes: Iterable[int], chooser: str, remedy: str
) -> None:
    counts = [
        f"{solution.n_clusters[j]:,} clusters for the {solution._shape[j]:,} slices of mode {j}"
        for j in lone_modes(solution, modes)
    ]
    if counts:
        found = ", and ".join(counts)
        warn(f"{chooser} leaves most slices alone or in tiny clusters: {found}. {remedy}")
