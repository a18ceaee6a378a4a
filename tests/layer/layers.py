"""Problems in the terms of `operators.fuse`."""

import numpy as np
import reference
from hypothesis import strategies as st

from tensorcocluster import operators as op


def difference_matrices(weights, lam):
    """Return `Ds` and `radii`."""
    pairs = [(None, None) if W is None else op.difference_matrix(W) for W in weights]
    return [D for D, _ in pairs], [None if w is None else lam * w for _, w in pairs]


def noisy_copies(X, count, seed=1):
    return X + 0.3 * np.random.default_rng(seed).normal(size=(count, *X.shape))


@st.composite
def batches(draw, missing=(0.0, 0.2)):
    """Return some members, their weights, and a λ for each."""
    shape = tuple(draw(st.lists(st.integers(2, 6), min_size=1, max_size=3)))
    kinds = ["chain"] + [draw(st.sampled_from(["random", "complete", None])) for _ in shape[1:]]
    seed, count = draw(st.integers(0, 2**32 - 1)), draw(st.sampled_from([1, 3, 7]))
    X, weights = reference.small_problem(
        shape, draw(st.permutations(kinds)), seed, draw(st.sampled_from(missing))
    )
    lams = 10 ** np.random.default_rng(seed).uniform(-1.5, 0.5, count)
    return noisy_copies(X, count, seed), weights, lams
