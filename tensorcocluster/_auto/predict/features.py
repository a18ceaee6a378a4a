"""Slices of mode 0 as features: their means over the blocks of the other modes."""

import itertools
import math
from typing import Any

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, precision
from ..._core.memory import require_memory
from ..._input.data import Data
from .classifier import Classifier


def block_features(data: Data, classifier: Classifier, solution: Solution) -> Floats:
    """Return a row for each slice, in the units of the normalised data.

    Where a slice has no observed entry in a block, it gets the fitted slices' mean there.
    """
    n, n_blocks = data.shape[0], math.prod(solution.n_clusters[1:])
    require_memory(
        32 * n * n_blocks,
        f"X has {n:,} slices and the other modes have {n_blocks:,} blocks, so their table",
        "Pass fewer slices at a time, or cluster every mode.",
    )
    tensor, cells = classifier.embedding.normalized(data), [np.arange(n), *solution.labels[1:]]
    sums, counts = (each.cell_sums(cells).reshape(n, -1) for each in (tensor, tensor.observed()))
    shares = np.bincount(solution.labels[0]) / len(solution.labels[0])
    usual = shares @ classifier.block_means(solution).reshape(len(shares), -1)
    centre, scale = classifier.embedding.origin
    means = np.where(counts > 0.5, sums / np.maximum(counts, 0.5), usual)
    return (means * scale + centre).astype(precision(data.values))


def feature_names(solution: Solution, clustered: list[int]) -> np.ndarray:
    """Return names such as "antigen_cluster0__day_7", where the days are not clustered."""
    names = solution._names

    def parts(mode: int) -> list[str]:
        numbers, index = range(solution.n_clusters[mode]), names.indexes[mode]
        own: Any = numbers if index is None else index
        own = (f"cluster{number}" for number in numbers) if mode in clustered else own
        return [f"{names.dims[mode]}_{each}" for each in own]

    blocks = itertools.product(*map(parts, range(1, len(names.dims))))
    return np.array(["__".join(block) or "value" for block in blocks], dtype=object)
