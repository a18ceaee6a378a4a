"""The result of a path."""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from ..._core.partition import refines
from ..._input.options import lam_text, read_level
from ..solve.solution import Solution
from .lone import warn_of_lone_slices


class SolutionPath(Sequence[Solution]):
    """Solutions for increasing λ, and the trees that they form.

    ``path[i]`` is a `Solution` without duals. `solve_path` and the estimator make paths; the
    constructor is not public.

    Attributes
    ----------
    lams : numpy.ndarray
        The values of λ, increasing.
    n_clusters : numpy.ndarray
        One row a λ, one column a mode.
    ebic : numpy.ndarray
        Each point's extended BIC, ``n log(RSS/n) + 2 (number of blocks) log n`` for n observed
        entries; lower is better. It is ``inf`` for a point with more than n/2 blocks.
    exact : bool
        Whether each point is certified on the full problem.
    is_agglomerative : bool
        Whether clusters only ever merge from one point to the next.
    splits : tuple of (int, int)
        Each ``(i, mode)`` such that a cluster of ``path[i - 1]`` has parted in ``path[i]``.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> chain = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> path = tcc.solve_path([0.0, 1.0, 10.0], [0.5, 2, 9], weights=[chain])
    >>> path.n_clusters.ravel(), path.cut(0, 2)
    (array([3, 2, 1]), array([0, 0, 1]))
    >>> path.linkage(0)
    array([[0., 1., 2., 2.],
           [2., 3., 9., 3.]])
    """

    def __init__(self, solutions: Sequence[Solution]) -> None:
        self._solutions = tuple(solutions)
        self._trees: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._solutions)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        # A copy, so that the dense centroids that it may build do not stay with the path.
        if isinstance(index, slice):
            return [dataclasses.replace(solution) for solution in self._solutions[index]]
        return dataclasses.replace(self._solutions[index])

    @property
    def lams(self) -> np.ndarray:
        return np.array([solution.lam for solution in self._solutions])

    @property
    def n_clusters(self) -> np.ndarray:
        return np.array([solution.n_clusters for solution in self._solutions])

    @property
    def ebic(self) -> np.ndarray:
        return np.array([solution._ebic for solution in self._solutions])

    def _least_ebic(self) -> Solution:
        """Where all are infinite, the last point has the fewest blocks."""
        if np.isnan(ebic := self.ebic).any():
            raise ValueError(
                "This path has no eBIC, since it was saved by a release before 0.4. Trace it again "
                "with solve_path, or pick a point by its index."
            )
        return self[int(np.argmin(ebic)) if ebic.min() < np.inf else -1]

    def best(self) -> Solution:
        """Return the point with the least `ebic`. It warns if that leaves most slices alone.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, _ = tcc.datasets.make_checkerbox((20, 20, 20), (2, 3, 2), random_state=0)
        >>> tcc.solve_path(X).best().n_clusters
        (2, 3, 2)
        """
        best = self._least_ebic()
        # A mode that never fuses was left unclustered, unless the path stops before any does.
        fusing = np.flatnonzero(self.n_clusters.min(axis=0) < best._shape).tolist()
        remedy = "Ask solve_for for the counts that you want, or trace on to larger lams."
        warn_of_lone_slices(best, fusing or range(len(best.labels)), "The least eBIC", remedy)
        return best

    @property
    def exact(self) -> bool:
        return all(solution.exact for solution in self._solutions)

    @cached_property
    def splits(self) -> tuple[tuple[int, int], ...]:
        return tuple(
            (index, mode)
            for index, (before, after) in enumerate(itertools.pairwise(self._solutions), 1)
            for mode, pair in enumerate(zip(before.labels, after.labels, strict=True))
            if not refines(*pair)
        )

    @property
    def is_agglomerative(self) -> bool:
        return not self.splits

    def linkage(self, mode: Any) -> np.ndarray:
        """Return a mode's tree in SciPy's linkage format, with λ as the height.

        Two clusters join at the first λ from which they stay together, so a fusion that later
        splits does not show. Fusions at one λ share a height, and are ordered by Ward's rule on
        the centroids of the point before. Clusters that never fuse join at twice the last λ.

        Parameters
        ----------
        mode : int or str
            A mode, by number or dimension name.
        """
        from . import tree  # SciPy's clustering is slow to import

        mode = self._solutions[0]._names.mode(mode, "mode")
        if mode not in self._trees:
            self._trees[mode] = tree.linkage(self._solutions, mode)
        return self._trees[mode].copy()

    def cut(self, mode: Any, k: int) -> np.ndarray:
        """Return exactly `k` clusters, by undoing the last ``k - 1`` merges of `linkage`.

        Parameters
        ----------
        mode : int or str
            A mode, by number or dimension name.
        k : int
            From 1 to the length of the mode.
        """
        merges = self.linkage(mode)
        k = read_level(k, mode, len(merges) + 1)
        from .tree import cut  # SciPy's clustering is slow to import

        return cut(merges, k)

    def __repr__(self) -> str:
        first, last = self._solutions[0], self._solutions[-1]
        return (
            f"SolutionPath({len(self)} points from lam={lam_text(first.lam, 4)} with "
            f"{first.n_clusters} clusters to lam={lam_text(last.lam, 4)} with {last.n_clusters}, "
            f"exact={self.exact}, is_agglomerative={self.is_agglomerative})"
        )
