"""Every cluster's effect in every slice of the other modes, as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import other_modes
from ..._core.memory import require_memory
from ..._core.tensors import WholeTensor
from ..._input.names import import_extra
from .effects import slice_effects

# The five columns, and the arrays that they are sorted from.
_BYTES_A_ROW = 100


def _joined(pandas: Any, indexes: Sequence[Any]) -> Any:
    """Join several modes' names. pandas alone would turn integers into floats beside floats."""
    flat = [index.to_flat_index() for index in indexes] or [pandas.RangeIndex(0)]
    if any(index.dtype != flat[0].dtype for index in flat):
        return pandas.Index(np.concatenate([index.astype(object) for index in flat]), dtype=object)
    return flat[0].append(flat[1:])


def marker_table(solution: Solution, tensor: WholeTensor, mode: int) -> Any:
    """Return the DataFrame that `ConvexCoClustering.marker_table` describes."""
    pandas, names = import_extra("pandas", "pandas", "marker_table"), solution._names
    clusters, others = np.arange(solution.n_clusters[mode]), other_modes(mode, tensor.ndim)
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
    for found in slice_effects(tensor, mode, solution.labels[mode], clusters):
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
        "mode": pandas.Index(names.dims, tupleize_cols=False).take(modes[slices]),
        "slice": _joined(pandas, indexes).take(slices),
        "effect": np.take_along_axis(effects, order, axis=1).ravel(),
        "slice_cluster": slice_clusters[slices],
    }
    return pandas.DataFrame(columns, copy=False)
