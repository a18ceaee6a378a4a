"""Leading directions of a matrix, and the size that noise alone would give them."""

import math
from collections.abc import Callable

import numpy as np

from .arrays import Floats, Integers

MOST_RANK = 30
# Noise that is not Gaussian, or whose variance is estimated, passes the edge by less than this.
NOISE_MARGIN = 1.2


def noise_edge(n: float, p: float, allowance: float = 1.0) -> float:
    """Return the largest squared singular value of n × p independent entries of unit variance.

    This is the Marchenko–Pastur edge (√n + √p)², with `allowance` added to its root because the
    largest singular value fluctuates. If the variances differ, pass the largest sum of squares
    of a column and of a row as n and p. The allowance is then in the units of the entries.
    """
    return (math.sqrt(n) + math.sqrt(p) + allowance) ** 2


def principal(rows: Floats, most: int = MOST_RANK) -> tuple[Floats, Floats]:
    """Return the leading left singular vectors and values, through the smaller Gram matrix."""
    is_wide = rows.shape[0] <= rows.shape[1]
    squares, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    keep = max(min(most, int(np.sum(squares > 1e-13 * squares[-1]))), 1)
    values, vectors = np.sqrt(np.maximum(squares[::-1][:keep], 1e-300)), vectors[:, ::-1][:, :keep]
    return (vectors if is_wide else rows @ (vectors / values)), values


def random_start(keys: Floats | Integers, width: int) -> Floats:
    """Return a row for each key, which follows its rank and not its position."""
    return np.random.default_rng(0).normal(size=(len(keys), width))[np.argsort(np.argsort(keys))]


def subspace_iteration(
    times: Callable[[Floats], Floats], start: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Return a symmetric operator's leading eigenvectors times their eigenvalues, and those.

    `times` multiplies by the operator. There are at most as many as `start` has columns, the
    largest in size first.
    """
    image = start
    for _ in range(steps):
        basis = principal(image, start.shape[1])[0]
        image = times(basis)
    values, turns = np.linalg.eigh(basis.T @ image)
    order = np.argsort(-np.abs(values))
    return image @ turns[:, order], values[order]
