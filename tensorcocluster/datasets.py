"""Synthetic data with known clusters.

Examples
--------
>>> import tensorcocluster as tcc
>>> X, labels = tcc.datasets.make_checkerbox((6, 5), 2)
>>> X.shape, len(labels)
((6, 5), 2)
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._core.partition import renumber
from ._input.options import read_count, read_number, read_seed

__all__ = ["make_checkerbox"]


def make_checkerbox(
    shape: Sequence[int],
    n_clusters: int | Sequence[int],
    *,
    noise: float = 1.0,
    random_state: Any = None,
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Make a tensor of standard normal block means plus Gaussian noise, with shuffled slices.

    Parameters
    ----------
    shape : sequence of int
        The length of each mode.
    n_clusters : int or sequence of int
        The number of clusters in every mode, or in each. Their sizes differ by at most one.
    noise : float, default 1
        The standard deviation of the noise.
    random_state : int or numpy.random.Generator, optional
        A seed, for the same tensor every time.

    Returns
    -------
    X : numpy.ndarray
        The tensor.
    labels : tuple of numpy.ndarray
        The true labels of each mode.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, labels = tcc.datasets.make_checkerbox((6, 5, 4), (2, 3, 1), random_state=0)
    >>> X.shape, [len(set(each)) for each in labels]
    ((6, 5, 4), [2, 3, 1])
    """
    if np.ndim(shape) != 1 or not len(shape):
        raise ValueError(
            f"shape must list the length of each mode, such as (20, 30), not {shape!r}."
        )
    lengths = [read_count("each length in shape", n) for n in shape]
    asked = (
        n_clusters if isinstance(n_clusters, Sequence | np.ndarray) else [n_clusters] * len(shape)
    )
    counts = [read_count("n_clusters", count) for count in asked]
    if len(counts) != len(lengths) or any(np.greater(counts, lengths)):
        raise ValueError(
            f"n_clusters={n_clusters!r} does not fit shape={tuple(lengths)}: give one count a "
            "mode, each at most that mode's length."
        )
    noise, generator = read_number("noise", noise, 0), read_seed(random_state)
    labels = tuple(
        renumber(generator.permutation(np.arange(n) % count))
        for n, count in zip(lengths, counts, strict=True)
    )
    means = generator.normal(size=counts)
    return means[np.ix_(*labels)] + noise * generator.normal(size=lengths), labels
