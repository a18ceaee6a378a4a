"""Leading directions of a matrix, and the size that noise alone would give them."""

import math
from collections.abc import Callable

import numpy as np

from .arrays import Floats, Integers

# The most directions that are kept of any matrix.
MOST_RANK = 30
# Noise that is not Gaussian, or whose variance is estimated, exceeds the edge by less than this
# factor.
NOISE_MARGIN = 1.2


def noise_edge(n: float, p: float, allowance: float = 1.0) -> float:
    """Return the largest squared singular value of n × p independent entries of unit variance.

    This is the Marchenko–Pastur edge (√n + √p)², with `allowance` added to its root because the
    largest singular value fluctuates. If the variances differ, pass the largest sum of squares
    of a column and of a row as n and p. The allowance is then in the units of the entries.
    """
    return (math.sqrt(n) + math.sqrt(p) + allowance) ** 2


def principal(rows: Floats, most: int = MOST_RANK) -> tuple[Floats, Floats]:
    """Return up to `most` leading left singular vectors, and their singular values.

    They come from the smaller of the two Gram matrices. Directions that are only rounding error are
    dropped, but at least one is returned.
    """
    is_wide = rows.shape[0] <= rows.shape[1]
    squares, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    keep = max(min(most, int(np.sum(squares > 1e-13 * squares[-1]))), 1)
    values = np.sqrt(np.maximum(squares[::-1][:keep], 1e-300))
    vectors = vectors[:, ::-1][:, :keep]
    return (vectors if is_wide else rows @ (vectors / values)), values


def random_start(keys: Floats | Integers, width: int) -> Floats:
    """Return a fixed random matrix with a row for each key, to start a subspace iteration.

    Rows are assigned by the rank of their key, so that reordering the keys reorders the rows alike.
    """
    return np.random.default_rng(0).normal(size=(len(keys), width))[np.argsort(np.argsort(keys))]


def subspace_iteration(
    times: Callable[[Floats], Floats], start: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Return a symmetric operator's leading eigenvectors, scaled, and their eigenvalues.

    `times` multiplies a matrix by the operator. Each vector is scaled by its eigenvalue. There are
    at most as many as `start` has columns, in falling order of absolute eigenvalue.
    """
    image = start
    for _ in range(steps):
        basis = principal(image, start.shape[1])[0]
        image = times(basis)
    values, rotation = np.linalg.eigh(basis.T @ image)
    order = np.argsort(-np.abs(values))
    return image @ rotation[:, order], values[order]
