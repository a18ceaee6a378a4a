"""The building blocks of the paper's algorithms, for tensors of any order.

With D_j the difference matrix of mode j, and w_j the weights of its edges, the problem is::

    minimise  ½‖X − U‖² + λ Σ_j Σ_e w_je ‖slice e of U ×_j D_j‖_q

Each operator takes a NumPy, PyTorch, JAX or CuPy array, and returns a new one of the same library,
device and precision. The TensorLy engine and ADMM run on the same code. `fuse` is the whole
optimum as one operator.

A NaN spreads to every result that depends on it. A traced threshold cannot be checked, so a
negative one gives NaN. A JAX array that is sharded over explicit mesh axes comes back replicated.

Examples
--------
The paper's ADMM, which reaches what `solve` does:

>>> import numpy as np
>>> import tensorcocluster as tcc
>>> from tensorcocluster import operators as op
>>> X, _ = tcc.datasets.make_checkerbox((8, 7, 6), 2, random_state=0)
>>> Ds, ws = zip(*map(op.difference_matrix, tcc.fusion_weights(X)))
>>> lam, rho, modes, sylvester = 1.0, 2.0, range(X.ndim), op.Sylvester(Ds)
>>> V = Z = [0 * op.differences(X, Ds[j], j) for j in modes]
>>> for _ in range(200):
...     B = X + sum(op.adjoint(rho * V[j] - Z[j], Ds[j], j) for j in modes)
...     U = sylvester.solve(B, rho)
...     DU = [op.differences(U, Ds[j], j) for j in modes]
...     V = [op.prox(DU[j] + Z[j] / rho, lam * ws[j] / rho, j) for j in modes]
...     Z = [Z[j] + rho * (DU[j] - V[j]) for j in modes]
>>> np.allclose(U, tcc.solve(X, lam, tol=1e-10).centroids, atol=1e-3)
True
"""

import math
from collections.abc import Iterable
from typing import Any

import scipy.sparse as sp

from ._convex import layer
from ._convex.operators import slices
from ._convex.operators.backend import fold, unfold
from ._convex.operators.operands import (
    check_length,
    edges_of,
    read_difference_matrices,
    read_difference_matrix,
    read_mode,
    read_rho,
    read_slice_radii,
    read_tensor,
)
from ._convex.operators.projection import project_rows
from ._convex.operators.sylvester import SylvesterSolver, spectrum_bytes
from ._convex.options import TOLERANCE
from ._convex.problem.norms import make_norm
from ._core.arrays import Array, Floats
from ._core.autodiff import uncompiled
from ._core.graph import laplacian_spectrum
from ._core.memory import require_memory
from ._core.sparse_product import placed_matrix
from ._input.options import read_number
from ._input.weights import read_single_graph

__all__ = ["Sylvester", "adjoint", "difference_matrix", "differences", "fuse", "project", "prox"]


def difference_matrix(weights: Any) -> tuple[sp.csr_array, Floats]:
    """Return the difference matrix D of one mode's graph, and the weights of its edges.

    Parameters
    ----------
    weights : array-like or sparse matrix of shape (n, n)
        Symmetric and non-negative, such as one item of `fusion_weights`. The diagonal is ignored.

    Returns
    -------
    D : scipy.sparse.csr_array of shape (n_edges, n)
        An edge i < k is a row with +1 at i and −1 at k. The rows are sorted by i and then by k,
        which is the order of `Solution.duals`.
    w : ndarray of shape (n_edges,)

    Examples
    --------
    >>> from tensorcocluster import operators as op
    >>> D, w = op.difference_matrix([[0, 2, 0], [2, 0, 5], [0, 5, 0]])
    >>> D.toarray().tolist(), w.tolist()
    ([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]], [2.0, 5.0])
    """
    graph = read_single_graph(weights)
    return graph.differences(), graph.weights


def differences(U: Any, D: Any, mode: int) -> Array:
    """Return the mode product U ×_mode D: for each edge, the difference of its two slices.

    Parameters
    ----------
    U : array
        It has one slice along `mode` for each column of D.
    D : sparse or dense matrix
        From `difference_matrix`, or any matrix with one +1 and one −1 in each row.
    mode : int

    Examples
    --------
    >>> from tensorcocluster import operators as op
    >>> op.differences([[1.0, 4.0, 9.0]], [[1, -1, 0], [0, 1, -1]], mode=1)
    array([[-3., -5.]])
    """
    U, D = read_tensor("U", U), read_difference_matrix("D", D)
    mode = read_mode(mode, "U", U)
    check_length("U", U, mode, D.shape[1], "columns of D")
    return slices.differences(U, edges_of(D, U), mode)


def adjoint(Z: Any, D: Any, mode: int) -> Array:
    """Return the mode product Z ×_mode Dᵀ, which is the adjoint of `differences`.

    Parameters
    ----------
    Z : array
        It has one slice along `mode` for each row of D, as ``Solution.duals[mode]`` does.
    D, mode
        As for `differences`.

    Examples
    --------
    >>> from tensorcocluster import operators as op
    >>> op.adjoint([[1.0, 3.0]], [[1, -1, 0], [0, 1, -1]], mode=1)
    array([[ 1.,  2., -3.]])
    """
    Z, D = read_tensor("Z", Z), read_difference_matrix("D", D)
    mode = read_mode(mode, "Z", Z)
    check_length("Z", Z, mode, D.shape[0], "rows of D")
    return slices.adjoint(Z, placed_matrix(D.T, Z), mode)


def _read_slices(
    name: str, tensor: Any, radii_name: str, radii: Any, mode: Any
) -> tuple[Array, Array, int]:
    """Return the checked tensor, a radius for each of its slices, and the mode."""
    tensor = read_tensor(name, tensor, [radii])
    mode = read_mode(mode, name, tensor)
    return tensor, read_slice_radii(radii_name, radii, tensor, mode), mode


def _projected(tensor: Array, radii: Array, mode: int, q: Any) -> Array:
    norm = make_norm(read_number("q", q, 1))
    if not math.prod(tensor.shape):  # a mode without edges
        return tensor + 0
    return fold(project_rows(unfold(tensor, mode), radii, norm), mode, tensor.shape)


def prox(V: Any, thresholds: Any, mode: int, q: float = 2) -> Array:
    """Return, for each slice v of the mode, the u that minimises ½‖u − v‖² + threshold ‖u‖_q.

    By Moreau's decomposition, that is ``V - project(V, thresholds, mode, q)``.

    Parameters
    ----------
    V : array
    thresholds : float or array-like of shape (n_slices,)
        Non-negative. In the paper's ADMM they are λw/ρ.
    mode : int
    q : float, default 2
        From 1 to ``inf``. The norm is that of the slice's entries as one vector.

    Examples
    --------
    >>> from tensorcocluster import operators as op
    >>> op.prox([[3.0, 4.0], [0.3, 0.4]], 2.5, mode=0).tolist()
    [[1.5, 2.0], [0.0, 0.0]]
    """
    V, thresholds, mode = _read_slices("V", V, "thresholds", thresholds, mode)
    return V - _projected(V, thresholds, mode, q)


def project(Z: Any, radii: Any, mode: int, q: float = 2) -> Array:
    """Return Z with each slice of the mode projected on its ball in the dual norm of ‖·‖_q.

    Parameters
    ----------
    Z : array
    radii : float or array-like of shape (n_slices,)
        Non-negative. For the duals of the problem they are λw.
    mode : int
    q : float, default 2
        The norm of the penalty. The ball is that of q*, with 1/q + 1/q* = 1.

    Examples
    --------
    >>> from tensorcocluster import operators as op
    >>> op.project([[3.0, -4.0], [0.3, 0.4]], 2.5, mode=0, q=1).tolist()
    [[2.5, -2.5], [0.3, 0.4]]
    """
    return _projected(*_read_slices("Z", Z, "radii", radii, mode), q)


def fuse(X: Any, Ds: Any, radii: Any, *, q: float = 2, tol: float = TOLERANCE) -> Array:
    """Return the optimum U as a function of X and the radii, with its gradients.

    It is the prox of the whole penalty, the U that minimises::

        ½‖X − U‖² + Σ_j Σ_e radii[j][e] ‖slice e of U ×_j Ds[j]‖_q

    With the radii λw, that is ``solve(X, lam, weights=weights).centroids``. Unlike `solve`, it
    works under PyTorch's autograd and ``vmap``, and under JAX's ``grad``, ``jit`` and ``vmap``.

    Parameters
    ----------
    X : array
        Its last ``len(Ds)`` axes are the modes. Any axes before them are a batch of separate
        problems. NaN marks a gap, which U fills and which gets no gradient.
    Ds : list
        For each mode its difference matrix, or None if it is not clustered.
    radii : list
        For each mode a non-negative number for each edge, or one for all, or None where `Ds` has
        None. With the batch's axes in front, each problem has its own. If they carry gradients, a
        NumPy X is moved to their library.
    q : float, default 2
        From 1 to ``inf``. There are gradients for 1 and 2.
    tol : float, default 1e-6
        The relative duality gap that each problem must reach, or else there is a
        `ConvergenceWarning`. A lower one gives more exact clusters, and so more exact gradients.

    Returns
    -------
    array
        U, in the shape, library, device and precision of X.

    Notes
    -----
    The gradients are those of the optimum, and do not go through the iterations. At a fusion, where
    the optimum has a kink, they are those of one side: slices that are equal in U stay so. There is
    no forward mode and no second derivative.

    It needs a few copies of the batch, and on each core what `solve` needs for one problem or for a
    stack of small ones. The backward pass keeps only X, the radii and U, and for q = 1 an integer
    for each entry.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorcocluster import operators as op
    >>> D, w = op.difference_matrix(np.eye(3, k=1) + np.eye(3, k=-1))
    >>> op.fuse([[0.0, 1.0, 10.0], [0.0, 5.0, 10.0]], [D], [2 * w], tol=1e-12).round(3)
    array([[1.5, 1.5, 8. ],
           [2. , 5. , 8. ]])
    """
    return uncompiled(layer.fuse)(X, Ds, radii, q, tol)


class Sylvester:
    """The tensor Sylvester equation  U + ρ Σ_j U ×_j D_jᵀD_j = B  of ADMM's update of U.

    Each mode's Laplacian D_jᵀD_j is diagonalised once, which takes O(n³) time for n slices. Every
    solve, for any ρ, is then two mode products for each mode.

    Parameters
    ----------
    Ds : sequence
        For each mode its difference matrix, or None to leave the mode out of the sum.

    Examples
    --------
    >>> from tensorcocluster import operators as op
    >>> op.Sylvester([None, [[1, -1]]]).solve([[3.0, 0.0]], rho=1.0).round(6)
    array([[2., 1.]])
    """

    def __init__(self, Ds: Iterable[Any]) -> None:
        given = read_difference_matrices(Ds)
        matrices = {mode: D for mode, D in enumerate(given) if D is not None}
        require_memory(
            sum(spectrum_bytes(D.shape[1]) for D in matrices.values()),
            "Diagonalising the Laplacians of Ds",
            "Generalized ADMM needs no Sylvester equation.",
        )
        self._order = len(given)
        self._spectra = {j: laplacian_spectrum((D.T @ D).toarray()) for j, D in matrices.items()}

    def solve(self, B: Any, rho: float) -> Array:
        """Return the U that solves the equation for the right-hand side B, and a ρ of 0 or more."""
        B = read_tensor("B", B, [rho])
        rho = read_rho(rho, B)
        if B.ndim != self._order:
            raise ValueError(
                f"B has {B.ndim} modes, but Ds had {self._order} items. Give Ds a matrix or None "
                "for each mode of B."
            )
        for mode, (eigenvalues, _) in self._spectra.items():
            check_length("B", B, mode, len(eigenvalues), f"columns of Ds[{mode}]")
        return SylvesterSolver(self._spectra, like=B).solve(B, rho)
