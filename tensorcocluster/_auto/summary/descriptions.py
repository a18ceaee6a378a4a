"""A few words for each cluster, and for the blocks that stand out most."""

from collections.abc import Sequence

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Integers
from ..._core.tensors import WholeTensor
from ..._input.names import Names
from .markers import Marker, markers

_MARKERS, _BLOCKS, _FEW_MEMBERS, _MOST_LISTED = 4, 3, 2, 6
# A block's mean counts for half with this many entries, so that no stray entry leads the list.
_PRIOR_ENTRIES = 20


def _slice_name(names: Names, mode: int, number: int) -> str:
    name, index = names.texts(mode, [number], 20)[0], names.indexes[mode]
    return f"{names.title(mode)} {name}" if index is None or index.dtype.kind in "iuf" else name


def _phrase(names: Names, marker: Marker) -> str:
    way = "high" if marker.effect > 0 else "low"
    if marker.kind == "slice":
        return f"{_slice_name(names, marker.mode, marker.number)} {way}"
    if marker.kind == "cluster":
        return f"{names.title(marker.mode)} cluster {marker.number} {way}"
    return f"{way} overall"


def _phrases(names: Names, found: Sequence[Marker]) -> list[str]:
    """Start with the strongest of each mode, so that one mode does not crowd out the rest."""
    firsts = {marker.mode: marker for marker in reversed(found)}.values()
    ranked = sorted(found, key=lambda marker: marker not in firsts)
    return list(dict.fromkeys(_phrase(names, marker) for marker in ranked))[:_MARKERS]


def marks(
    solution: Solution, tensor: WholeTensor | None, mode: int, clusters: Integers
) -> list[list[str]]:
    """Return some phrases for each of a mode's `clusters`. Without the data there are none."""
    if tensor is None or solution.n_clusters[mode] == 1:
        return [[] for _ in clusters]
    found = markers(tensor, mode, solution.labels, clusters, _MARKERS)
    return [_phrases(solution._names, own) for own in found]


def few_members(solution: Solution, mode: int, cluster: int, width: int) -> str:
    """Return a cluster's members, or nothing unless they fit in `width` characters."""
    names, members = solution._names, np.flatnonzero(solution.labels[mode] == cluster)
    text = ", ".join(names.texts(mode, members[:_MOST_LISTED], 20))
    if names.indexes[mode] is None:
        text = f"slice{'s' * (len(members) > 1)} {text}"
    return text if len(members) <= _MOST_LISTED and len(text) <= width else ""


def _cluster_name(solution: Solution, mode: int, cluster: int) -> str:
    names, members = solution._names, np.flatnonzero(solution.labels[mode] == cluster)
    if len(members) <= (1 if names.indexes[mode] is None else _FEW_MEMBERS):
        return " and ".join(_slice_name(names, mode, member) for member in members.tolist())
    return f"{names.title(mode)} cluster {cluster}"


def striking_blocks(solution: Solution, tensor: WholeTensor, is_normalized: bool) -> list[str]:
    """Describe the blocks whose means in `tensor` lie furthest from that of all entries."""
    modes = [mode for mode, count in enumerate(solution.n_clusters) if count > 1]
    if not modes:
        return []
    sums, counts = (each.cell_sums(solution.labels) for each in (tensor, tensor.observed()))
    excess = (sums - counts * (sums.sum() / counts.sum())) / (counts + _PRIOR_ENTRIES)
    means, lines = sums / np.maximum(counts, 1), []
    for flat in np.argsort(-np.abs(excess), axis=None, kind="stable")[
        : min(_BLOCKS, excess.size - 1)
    ]:
        block = np.unravel_index(flat, excess.shape)
        if counts[block] > 0.5:
            where = " × ".join(_cluster_name(solution, mode, int(block[mode])) for mode in modes)
            way, what = "high" if excess[block] > 0 else "low", "normalised " * is_normalized
            lines.append(f"{where}: {way}, {what}mean {means[block]:.3g}")
    return lines
