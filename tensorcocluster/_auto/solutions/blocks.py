"""The data's own means over the blocks of some clusters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._convex.weights.cleaning import additive_fill
from ..._core.arrays import (
    Array,
    Floats,
    Labels,
    all_to_host,
    along,
    computable,
    expand,
    is_sparse,
    namespace,
    precision,
    settled,
    slice_sums,
)
from ..._core.memory import require_memory
from ..._core.partition import block_sums, n_groups
from ..._input.data import Data


class _Totals(NamedTuple):
    """Over each block's observed entries, in standard units. `counts` may only broadcast."""

    counts: Array
    sums: Array
    squares_about: Callable[[Array], Array]


def _sizes(labels: Labels) -> Floats:
    merged = [j for j, own in enumerate(labels) if n_groups(own) < len(own)]
    sizes = (along(np.bincount(labels[j]), j, len(labels)) for j in merged)
    return math.prod(sizes, start=np.ones([1] * len(labels)))


def _dense_totals(data: Data, labels: Labels) -> _Totals:
    values = computable(data.values)
    xp, standard, is_complete = (
        namespace(values),
        data.units.standardise(values),
        not data.units.n_missing,
    )

    def added(terms: Array) -> Array:
        return block_sums(terms if is_complete else xp.where(xp.isnan(terms), 0.0, terms), labels)

    def squares_about(means: Array) -> Array:
        errors = standard - expand(means, labels)
        errors *= errors
        return added(errors)

    counts = _sizes(labels) if is_complete else block_sums(1.0 - xp.isnan(values), labels)
    return _Totals(settled(counts), added(standard), squares_about)


def _sparse_totals(data: Data, labels: Labels) -> _Totals:
    matrix, shape, zero = data.values, tuple(map(n_groups, labels)), -data.units.affine[1]
    require_memory(
        64 * math.prod(shape),
        f"The block means have the shape {shape}, so their table",
        "Cluster every mode, or sum X over those that you leave out.",
    )
    blocks = np.zeros(matrix.nnz, np.int64)
    for own, places, count in zip(labels, matrix.tocoo().coords, shape, strict=True):
        blocks *= count
        blocks += own[places]

    def added(terms: Floats | None = None) -> Array:
        return np.bincount(blocks, terms, math.prod(shape)).reshape(shape)

    zeros, standard = _sizes(labels) - added(), data.units.standardise(matrix.data)
    if data.units.n_missing:
        blocks, standard = (each[~np.isnan(matrix.data)] for each in (blocks, standard))

    def squares_about(means: Floats) -> Floats:
        return added((standard - means.ravel()[blocks]) ** 2) + zeros * (zero - means) ** 2

    return _Totals(zeros + added(), added(standard) + zeros * zero, squares_about)


def _totals(data: Data, labels: Labels) -> _Totals:
    return (_sparse_totals if is_sparse(data.values) else _dense_totals)(data, labels)


def observed_counts(data: Data, labels: Labels) -> Array:
    counts = _totals(data, labels).counts if data.units.n_missing else _sizes(labels)
    return namespace(counts).broadcast_to(counts, tuple(map(n_groups, labels)))


@dataclass(frozen=True)
class BlockMeans:
    means: Array
    """In the caller's units and precision. An empty block gets an additive fit to the rest."""
    residuals: list[np.ndarray]
    """For each mode, each cluster's sum of squares about the means before they were rounded."""
    rounding: float
    """What rounding them adds to the sum of squares."""

    @classmethod
    def of(cls, data: Data, labels: Labels) -> "BlockMeans":
        units, modes = data.units.about_the_bulk(), range(len(labels))
        counts, sums, squares_about = _totals(replace(data, units=units), labels)
        xp = namespace(sums)
        exact = settled(sums / xp.maximum(counts, 1.0))
        if units.n_missing:
            exact = settled(xp.clip(additive_fill(exact, counts > 0, modes), *units.box))
        means = settled(xp.astype(units.restore(exact), precision(data.values)))
        squares = squares_about(exact)
        rounding, *residuals = all_to_host(
            xp.sum(counts * (units.standardise(means) - exact) ** 2),
            *(slice_sums(squares, mode) for mode in modes),
        )
        return cls(means, residuals, float(rounding))

    @property
    def loss(self) -> float:
        return math.fsum(self.residuals[0]) / 2
