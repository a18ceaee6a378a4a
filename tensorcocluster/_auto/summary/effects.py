"""How far each cluster differs from the other clusters, in each slice of the other modes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Integers, other_modes, unfold
from ..._core.clustering.centres import cluster_means
from ..._core.entries import Entries
from ..._core.memory import require_memory
from ..._core.neighbours import nearest
from ..._core.partition import n_groups
from ..._core.tensors import ThinTensor, WholeTensor, unfoldable
from ..._input.names import import_extra

# In the fit's standard units, a slice with a smaller deviation is constant but for rounding.
_LEAST_DEVIATION = 1e-12
# So is one whose sum of squares falls to this share of itself when the means are subtracted.
_CANCELLED = 1e-12
# The five columns, and the arrays that they are sorted from.
_BYTES_A_ROW = 100
# In place of a cluster to compare with: all other clusters together.
THE_REST = -1


class Effects(NamedTuple):
    """Arrays have a row for each cluster, and a column for each slice of `mode`."""

    mode: int
    values: Floats
    """The cluster's mean less that of what it is set against, over the slice's standard deviation.
    It is 0 in a constant slice, and NaN if either mean has no observed entry."""
    precisions: Floats
    """One over each value's squared standard error, or 0 where the value says nothing."""


def _centred_squares(tensor: ThinTensor, mode: int) -> list[Floats]:
    """Return `sums(2)` of the tensor less its means along a mode, which would itself be dense."""
    shape = tuple(1 if j == mode else n for j, n in enumerate(tensor.shape))
    coords = [np.zeros_like(each) if j == mode else each for j, each in enumerate(tensor.coords)]
    stored = Entries.of(coords, tensor.stored, shape)
    factors = [f.sum(0, keepdims=True) if j == mode else f for j, f in enumerate(tensor.factors)]
    summed = ThinTensor(shape, tensor.longest, stored.data, tuple(factors), stored.coords)
    squares = []
    for total, of_sums in zip(tensor.sums(2), summed.sums(2), strict=True):
        centred = total - of_sums / tensor.shape[mode]
        squares.append(np.where(centred > _CANCELLED * total, centred, 0.0))
    return squares


def _sums_by_row(tensor: WholeTensor, mode: int, rows: Integers, other: int) -> Floats:
    """Add up the entries in each slice of `other`, by the row that `rows` gives them in `mode`."""
    cells: list[Integers] = [np.zeros(n, np.int64) for n in tensor.shape]
    cells[mode], cells[other] = rows, np.arange(tensor.shape[other])
    return unfold(tensor.cell_sums(cells), mode)


def nearest_by_mean(points: Floats, labels: Integers) -> Integers:
    """Return, for each cluster, the one whose mean is nearest. A lone cluster gets `THE_REST`."""
    if not labels.any():
        return np.array([THE_REST])
    means = cluster_means(points, labels)
    return nearest(np.ascontiguousarray(means / (np.abs(means).max() or 1.0)), 1)[:, 0]


def slice_effects(
    tensor: WholeTensor,
    mode: int,
    labels: Integers,
    clusters: Integers,
    against: Integers | None = None,
    groups: Integers | None = None,
) -> Iterator[Effects]:
    """Yield the effects of some `clusters` of a mode, for each other mode in turn.

    `against` has the cluster that each is compared with, or `THE_REST`, which is the default.
    If `groups` has a group for each of the mode's clusters, the rest are those of the same group.

    Entries are measured from their mean along `mode`. Otherwise a pattern that all clusters share,
    such as a daily cycle, would inflate the deviations, and with gaps would pass for an effect.
    """
    observed = tensor.observed()
    if isinstance(tensor, ThinTensor):
        # It has no gaps, so the means cancel in a difference, and only the squares need them.
        squares = _centred_squares(tensor, mode)
    else:
        tensor = unfoldable(tensor).centred_along(mode)
        squares = tensor.sums(2)

    against = np.full(len(clusters), THE_REST) if against is None else against
    groups = np.zeros(n_groups(labels), np.int64) if groups is None else groups
    is_pair, asked = (against != THE_REST)[:, None], np.union1d(clusters, against[against >= 0])
    # The clusters of a group that are not asked for share one row.
    keys = groups.copy()
    keys[asked] = n_groups(groups) + asked
    _, firsts, rows, _ = np.unique_all(keys)
    is_in_group = groups[firsts] == np.arange(n_groups(groups))[:, None]

    def own_and_other(totals: Floats) -> tuple[Floats, Floats]:
        own, of_group = totals[rows[clusters]], (is_in_group @ totals)[groups[clusters]]
        return own, np.where(is_pair, totals[rows[against]], of_group - own)

    for other in other_modes(mode, tensor.ndim):
        sums, other_sums = own_and_other(_sums_by_row(tensor, mode, rows[labels], other))
        counts = _sums_by_row(observed, mode, rows[labels], other)
        (inside, outside), all_counts = own_and_other(counts), np.maximum(counts.sum(axis=0), 1)
        deviations = np.sqrt(squares[other] / all_counts)
        varies, is_observed = deviations > _LEAST_DEVIATION, (inside > 0.5) & (outside > 0.5)
        differences = sums / np.maximum(inside, 1) - other_sums / np.maximum(outside, 1)
        values = np.where(varies, differences / np.maximum(deviations, _LEAST_DEVIATION), 0.0)
        values[~is_observed] = np.nan
        precisions = inside * outside / np.maximum(inside + outside, 1)
        yield Effects(other, values, (varies & is_observed) * precisions)


def _joined_names(pandas: Any, indexes: Sequence[Any]) -> Any:
    """Join several modes' names. pandas alone would turn integers into floats beside floats."""
    flat = [index.to_flat_index() for index in indexes] or [pandas.RangeIndex(0)]
    if any(index.dtype != flat[0].dtype for index in flat):
        return pandas.Index(np.concatenate([index.astype(object) for index in flat]), dtype=object)
    return flat[0].append(flat[1:])


def marker_table(
    solution: Solution, tensor: WholeTensor, mode: int, clusters: Integers, against: Integers | None
) -> Any:
    pandas, names = import_extra("pandas", "pandas", "marker_table"), solution._names
    others = other_modes(mode, tensor.ndim)
    lengths = [tensor.shape[other] for other in others]
    require_memory(
        _BYTES_A_ROW * len(clusters) * sum(lengths),
        f"A marker_table of {len(clusters):,} clusters in {sum(lengths):,} slices",
        "Fit fewer clusters, or read the strongest markers in summary().",
    )

    # These have an entry, or a column, for each slice of the other modes in turn.
    effects = np.empty((len(clusters), sum(lengths)))
    modes = np.repeat(np.array(others, np.int64), lengths)
    slice_clusters = np.empty(len(modes), np.int64)
    for found in slice_effects(tensor, mode, solution.labels[mode], clusters, against):
        effects[:, modes == found.mode] = found.values
        slice_clusters[modes == found.mode] = solution.labels[found.mode]
    indexes = [
        pandas.RangeIndex(tensor.shape[j]) if names.indexes[j] is None else names.indexes[j]
        for j in others
    ]

    order = np.argsort(-np.abs(effects), axis=1, kind="stable")  # NaN goes last
    slices = order.ravel()
    columns = {
        "cluster": np.repeat(clusters, len(modes)),
        **({} if against is None else {"against": np.repeat(against, len(modes))}),
        "mode": pandas.Index(names.dims, tupleize_cols=False).take(modes[slices]),
        "slice": _joined_names(pandas, indexes).take(slices),
        "effect": np.take_along_axis(effects, order, axis=1).ravel(),
        "slice_cluster": slice_clusters[slices],
    }
    return pandas.DataFrame(columns, copy=False)
