"""The result of one solve."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Labels, computing_on, expand, library, precision
from ..._core.memory import require_memory
from ..._input.names import Names
from ..._input.options import Lam, lam_text
from .tucker import tucker_tensor

HISTORY = np.dtype([("iteration", "i8"), ("seconds", "f8"), ("objective", "f8"), ("gap", "f8")])


class Proof(NamedTuple):
    """The centroids and duals that prove some labels, as NumPy arrays in double precision."""

    centre: float
    block_means: Floats
    """Those of X less `centre`, so that an offset costs no digits."""
    duals: tuple[Floats | None, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The clusters and centroids for one λ, with the duality gap that certifies them.

    `solve` and a `SolutionPath` make these; the constructor is not public.

    Attributes
    ----------
    centroids : array
        U, in the shape, container and precision of X. Two slices of a clustered mode share a
        label exactly when they are equal here, unless rounding has made two proved clusters equal.
    labels : tuple of numpy.ndarray
        One integer array a mode, numbered by first appearance.
    n_clusters : tuple of int
        One count a mode.
    block_means : array
        The value of `centroids` on each block, of shape `n_clusters`.
    lam : float or tuple of float
        λ, or one for each mode.
    loss : str
        "squared" or "huber".
    delta : float or None
        The δ of the Huber loss, in the units of X.
    objective : float
        F at `centroids`.
    gap : float
        The relative duality gap. The optimum is at least ``objective * (1 - gap)``. Where most of
        the objective is a constant that far entries add, the gap is relative to less than that.
    converged : bool
        Whether ``gap <= tol``.
    labels_proved : bool
        Whether `labels` are proved to be those of the exact optimum. The gap alone does not prove
        that: see `prove_labels` of `solve`.
    proof : tuple or None
        What proves the labels: the named tuple ``(centre, block_means, duals)``. Its arrays are
        NumPy's, in float64, and its block means are those of X less `centre`.
    exact : bool
        False for a point of a path with ``exact=False``. Its gap then holds only among the
        tensors that keep the path's earlier fusions.
    n_iter : int
        The number of iterations.
    duals : tuple or None
        The Z that proves the gap. For a clustered mode, an array with that mode replaced by its
        edges i < k in sorted order; otherwise None. A point of a path keeps no duals.
    history : numpy.ndarray
        One record for each evaluation of the gap, with the fields ``iteration``, ``seconds``,
        ``objective`` and ``gap``.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> solution = tcc.solve([0.0, 1.0, 10.0], 1.0, weights=[[[0, 1, 0], [1, 0, 0], [0, 0, 0]]])
    >>> solution.centroids.round(3), solution.labels, solution.converged
    (array([ 0.5,  0.5, 10. ]), (array([0, 0, 1]),), True)
    """

    labels: Labels
    block_means: Array
    lam: Lam
    objective: float
    gap: float
    converged: bool
    exact: bool
    n_iter: int
    duals: tuple[Array | None, ...] | None
    history: np.ndarray
    _names: Names
    delta: float | None = None
    labels_proved: bool = False
    proof: Proof | None = None
    _loss_name: str | None = None
    _ebic: float = math.nan
    """Only the points of a path have one, and only since release 0.4."""

    @property
    def loss(self) -> str:
        # Files and the pickles of earlier releases record only δ.
        return self._loss_name or ("squared" if self.delta is None else "huber")

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return tuple(self.block_means.shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @cached_property
    def centroids(self) -> Any:
        if library(self.block_means) != "dask":
            require_memory(
                math.prod(self._shape) * precision(self.block_means).itemsize,
                f"The centroids have the shape {self._shape}, so their array",
                "Use the block means and the labels, which hold the same.",
                self.block_means,
            )
        with computing_on(self.block_means):
            return self._names.wrap(expand(self.block_means, self.labels))

    def named_labels(self) -> tuple[Any, ...]:
        """Return one pandas Series of labels a mode, indexed by the names of its slices."""
        return self._names.label_series(self.labels)

    def block_table(self) -> Any:
        """Return a pandas DataFrame with a row for each block: its clusters, mean and size."""
        return self._names.block_table(self.labels, self.block_means)

    def to_tucker(self) -> Any:
        """Return the centroids as TensorLy's `TuckerTensor`, on TensorLy's current backend.

        Its core is `block_means`. Each factor has a row for each slice, with a 1 at its cluster.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, _ = tcc.datasets.make_checkerbox((20, 20, 20), (2, 3, 2), random_state=0)
        >>> tcc.solve(X, 3.0).to_tucker().rank
        (2, 3, 2)
        """
        return tucker_tensor(self.block_means, self.labels)

    def __repr__(self) -> str:
        proved = {"objective": self.converged and self.exact, "clusters": self.labels_proved}
        notes = f", proved={' and '.join(filter(proved.get, proved)) or None!r}"
        notes += "" if self.converged else ", converged=False"
        notes += "" if self.exact else ", exact=False"
        notes += "" if self.delta is None else f", loss={self.loss!r}, delta={self.delta:.4g}"
        return (
            f"Solution(lam={lam_text(self.lam, 6)}, n_clusters={self.n_clusters}, "
            f"objective={self.objective:.9g}, gap={self.gap:.1e}, n_iter={self.n_iter}{notes})"
        )
