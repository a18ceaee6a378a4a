"""What a picture is of: a fitted model, a path or a solution, read into one form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, Floats
from .._path.result import SolutionPath
from .._solve.solution import Solution


@dataclass(frozen=True)
class Subject:
    """`solution` is the chosen one; for a bare path it is the last, and `chosen` is None."""

    solution: Solution
    path: SolutionPath
    chosen: int | None = None
    scores: Floats | None = None
    values: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.solution.labels))

    def longest_modes(self) -> list[int]:
        """Return the two modes to show when the caller names none."""
        return sorted(np.argsort(np.negative(self.shape), kind="stable")[:2].tolist())

    def tree(self, mode: int) -> Floats | None:
        """Return a mode's linkage, unless the path is too short or never fuses the mode."""
        if len(self.path) > 1 and self.path.n_clusters[:, mode].min() < self.shape[mode]:
            return self.path.linkage(mode)
        return None


def read_subject(value: Any, argument: str, *kinds: type) -> Subject:
    """Read a fitted model, or a result of one of `kinds`."""
    if isinstance(value, Solution) and Solution in kinds:
        return Subject(value, SolutionPath([value]))
    if isinstance(value, SolutionPath) and SolutionPath in kinds:
        return Subject(value[-1], value)

    from sklearn.exceptions import NotFittedError  # scikit-learn is slow to import

    from .._estimator import ConvexCoClustering

    if not isinstance(value, ConvexCoClustering):
        wanted = " or a ".join(["fitted ConvexCoClustering", *(kind.__name__ for kind in kinds)])
        remedy = "ConvexCoClustering().fit(X)"
        if isinstance(value, SolutionPath):
            remedy = "one point of the path, such as path[0]" if kinds else remedy
        raise TypeError(
            f"{argument} must be a {wanted}, but its type is {type(value).__name__}. Pass {remedy}."
        )
    if not hasattr(value, "path_"):
        raise NotFittedError(f"{argument} is not fitted yet. Call its fit(X) first.")
    chosen = min(int(np.searchsorted(value.path_.lams, value.lam_)), len(value.path_) - 1)
    return Subject(value._solution, value.path_, chosen, value.scores_, value._values)
