"""What a picture is of: a fitted model, a path or a solution, read into one form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._auto.normalize import Normalized, Recipe, Step, in_own_units, in_words
from .._convex.path.result import SolutionPath
from .._convex.solve.solution import Solution
from .._core.arrays import Array, Floats, Integers
from .._core.clustering.grow import Tree
from .._core.graph import Graph
from .._core.linkage import slice_order
from .._core.tensors import WholeTensor
from .._input.names import as_text
from .._input.options import lams_by_mode


@dataclass(frozen=True)
class Subject:
    """`solution` is the chosen one. For a bare path it is the last, or the one to be drawn."""

    solution: Solution
    bare_path: SolutionPath | None = None
    model: Any = None
    is_normalized: bool = True
    """Whether to show what the model clustered, and not X itself."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.solution._shape

    @property
    def values(self) -> Array | None:
        return self.model and self.model._values

    @property
    def steps(self) -> list[Step]:
        return self.model.normalize_ if self.is_normalized and self.values is not None else []

    @cached_property
    def tensor(self) -> WholeTensor:
        data = self.model._data("A picture")
        return in_own_units(data, self.model._recipe() if self.steps else Recipe())

    @property
    def quantity(self) -> str:
        """What the colours stand for."""
        names = self.solution._names
        name = "value" if names.name is None else as_text(names.name)
        what = "centroid" if self.values is None else name
        return f"{what}: {in_words(self.steps, names)}" if self.steps else what

    @property
    def path(self) -> SolutionPath:
        """A model traces its path on first use, which is slow. Ask for it only to draw it."""
        return self.bare_path or self.model.path_

    @property
    def is_path_built(self) -> bool:
        """Whether the weights were built from the clusters, so that no λ or gap speaks for them."""
        return self.model is not None and self.model._is_path_built

    @property
    def is_gap_built(self) -> bool:
        """Whether `solution` has its gap on such weights, even if a real path chose its λ."""
        return self.is_path_built or (self.model is not None and bool(self.model.normalize_))

    @property
    def chosen(self) -> int:
        """The place of `solution` on the path."""
        if len(self.path) == 1:
            return 0
        return min(int(np.searchsorted(self.path.lams, self.solution.lam)), len(self.path) - 1)

    def lam_of(self, mode: int) -> float:
        return lams_by_mode(self.solution.lam, len(self.shape))[mode]

    def longest_modes(self) -> list[int]:
        """Return the two modes to show when the caller names none."""
        return sorted(np.argsort(np.negative(self.shape), kind="stable")[:2].tolist())

    def has_own_tree(self, mode: int) -> bool:
        """Say whether the mode's tree was grown for it alone, so that its λ are not the path's."""
        return self.model is not None and mode in self.model._hierarchies

    def linkage(self, mode: int) -> Floats:
        return self.path.linkage(mode) if self.model is None else self.model.linkage(mode)

    def tree(self, mode: int) -> Tree | None:
        """Return the mode's tree, unless it comes from a path that never fuses the mode."""
        if self.model is not None:
            return self.model._tree(mode) if self.model._has_tree(mode) else None
        n = self.shape[mode]
        if len(self.path) == 1 or self.path.n_clusters[:, mode].min() == n:
            return None
        return Tree(self.path.linkage(mode), Graph.edgeless(n))

    def merges(self, mode: int) -> Floats | None:
        """Return the tree in which `cut` merges the clusters, if that is not `tree`."""
        return None if self.model is None else self.model._merges(mode)

    def offered_counts(self, mode: int) -> list[int]:
        """Return the fitted count, that of any groups that can be trusted, and the plausible."""
        fitted, *others = self.model.plausible_counts(mode)
        groups = None if self.p_values(mode) is None else self.model._groups(mode)
        return list(dict.fromkeys([fitted, *([len(groups.p_values)] if groups else []), *others]))

    def read_modes(self, modes: Any) -> list[int]:
        """Read the modes of a picture's rows and columns."""
        if modes is None:
            return self.longest_modes()
        keys = [modes] if isinstance(modes, str) or not np.iterable(modes) else list(modes)
        found = [self.solution._names.mode(key, "modes") for key in keys]
        if len(found) not in (1, 2) or len(set(found)) < len(found):
            raise ValueError(
                f"modes must name the rows and the columns, each once, but it is {modes!r}. Pass "
                "two different modes, such as (0, 1), or one for a single column."
            )
        return found

    @cached_property
    def clustered(self) -> Normalized | None:
        """What the markers are measured on, as in the summary."""
        return None if self.values is None else self.model._normalized("A picture")

    @cached_property
    def ordered_modes(self) -> list[int]:
        return [j for j in self.model._clustered if self.model._is_ordered(j)] if self.model else []

    @cached_property
    def modes_in_runs(self) -> list[int]:
        return self.modes_in_runs_of(self.solution)

    def modes_in_runs_of(self, other: Solution) -> list[int]:
        """Return the ordered modes that another clustering of the model's data cuts into runs."""
        return self.model._modes_in_runs(other) if self.model else []

    def order(self, mode: int) -> Integers:
        if self.model is not None:
            return self.model._order(mode)
        # Clusters that are runs at every λ, as on a chain, keep their order.
        are_runs = all((np.diff(point.labels[mode]) >= 0).all() for point in self.path)
        tree = None if are_runs else self.tree(mode)
        return slice_order(self.solution.labels[mode], None if tree is None else tree.linkage)

    def p_values(self, mode: int) -> Floats | None:
        """Return the valleys' p-values, if there is a model that still knows its slices."""
        is_known = self.model and mode in self.model._clustered and self.model._knows_slices(mode)
        return self.model._p_values(mode, "A picture") if is_known else None

    def stabilities(self, mode: int) -> Floats | None:
        """Return the stabilities only if they are already known, since they take several fits."""
        return self.model._known.get(("stabilities", mode)) if self.model else None


def read_subject(value: Any, argument: str, *kinds: type) -> Subject:
    """Read a fitted model, or a result of one of `kinds`."""
    if isinstance(value, Solution) and Solution in kinds:
        return Subject(value, SolutionPath([value]))
    if isinstance(value, SolutionPath) and SolutionPath in kinds:
        return Subject(value[-1], value)

    from sklearn.exceptions import NotFittedError  # scikit-learn is slow to import

    from .._auto.estimator import ConvexCoClustering

    if not isinstance(value, ConvexCoClustering):
        wanted = " or a ".join(["fitted ConvexCoClustering", *(kind.__name__ for kind in kinds)])
        remedy = "ConvexCoClustering().fit(X)"
        if isinstance(value, SolutionPath):
            remedy = "one point of the path, such as path.best()" if kinds else remedy
        raise TypeError(
            f"{argument} must be a {wanted}, but its type is {type(value).__name__}. Pass {remedy}."
        )
    if not hasattr(value, "mode_labels_"):
        raise NotFittedError(f"{argument} is not fitted yet. Call its fit(X) first.")
    return Subject(value._solution, model=value)
