"""A few words for each cluster, and for the blocks that stand out most.

`modes_in_runs` are always the ordered modes, whose clusters are runs of neighbouring slices.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Integers
from ..._core.partition import n_groups
from ..._core.tensors import WholeTensor
from ..._input.names import Names, is_named
from ..normalize import Normalized
from .effects import THE_REST
from .markers import MOST_MARKERS, Marker, markers, names_tell_apart

_MOST_BLOCKS = 3
_LONGEST_NAME = 20
# A cluster of up to this many slices is called by their names, and not by its number.
_MOST_IN_A_NAME = 2
# The members of a cluster of up to this many slices are listed beside its markers.
_MOST_LISTED = 12
# The phrase that sets a cluster against its nearest has up to this many markers.
_MOST_AGAINST = 2
# A block's mean counts for half with this many entries, so that no stray entry leads the list.
_PRIOR_ENTRIES = 20

Nearest = Callable[[Integers], Integers]
"""Given labels of a mode, returns each cluster's nearest."""


class Phrase(NamedTuple):
    text: str
    names_cluster: bool
    """Whether it names a cluster of another mode, and so holds only while that cluster does."""
    is_contrast: bool = False
    """Whether it sets the cluster against its nearest."""


def relabelled(solution: Solution, labels: Sequence[Integers]) -> Solution:
    """Return the solution with other labels, to be described. It has no block means."""
    means = np.broadcast_to(np.nan, tuple(map(n_groups, labels)))
    return replace(solution, labels=tuple(labels), block_means=means)


def _with_mode_name(names: Names, mode: int, text: str) -> str:
    """Put the mode's name before slices that are only numbered, as in "hour 8"."""
    index = names.indexes[mode]
    return f"{names.title(mode)} {text}" if index is None or index.dtype.kind in "iuf" else text


def _slice_name(names: Names, mode: int, number: int) -> str:
    return _with_mode_name(names, mode, names.texts(mode, [number], _LONGEST_NAME)[0])


def _range(names: Names, mode: int, run: Integers) -> str:
    """Return the names of a run's first and last slice, as in "7 to 9"."""
    return " to ".join(names.texts(mode, np.unique(run[[0, -1]]), _LONGEST_NAME))


def _cluster_name(solution: Solution, mode: int, cluster: int, is_run: bool) -> str:
    names, members = solution._names, np.flatnonzero(solution.labels[mode] == cluster)
    if is_run:
        return _with_mode_name(names, mode, _range(names, mode, members))
    index = names.indexes[mode]
    is_tiny = len(members) <= (1 if index is None else _MOST_IN_A_NAME)
    if is_tiny and (not is_named(index) or names_tell_apart(index)):
        return " and ".join(_slice_name(names, mode, member) for member in members.tolist())
    return f"{names.title(mode)} cluster {cluster}"


def _phrase(solution: Solution, marker: Marker, is_run: bool) -> str:
    level = "high" if marker.effect > 0 else "low"
    if marker.kind == "slice":
        return f"{_slice_name(solution._names, marker.mode, marker.number)} {level}"
    if marker.kind == "cluster":
        return f"{_cluster_name(solution, marker.mode, marker.number, is_run)} {level}"
    return f"{level} overall"


def _phrases(
    solution: Solution, found: Sequence[Marker], modes_in_runs: Collection[int]
) -> list[Phrase]:
    """Start with "overall" and each mode's strongest, so that no mode crowds out the others."""
    firsts = {marker.mode: marker for marker in reversed(found)}.values()
    ranked = sorted(found, key=lambda marker: (marker.kind != "whole mode", marker not in firsts))
    phrases: dict[str, Phrase] = {}
    for marker in ranked:
        text = _phrase(solution, marker, marker.mode in modes_in_runs)
        phrases.setdefault(text, Phrase(text, marker.kind == "cluster"))
    return list(phrases.values())[:MOST_MARKERS]


def _with_contrast(phrases: list[Phrase], contrast: list[Phrase], nearest: int) -> list[Phrase]:
    if set(contrast := contrast[:_MOST_AGAINST]) <= set(phrases):
        return phrases
    text = f"against {nearest}: {', '.join(each.text for each in contrast)}"
    names_cluster = any(each.names_cluster for each in contrast)
    return [*phrases[: MOST_MARKERS - 1], Phrase(text, names_cluster, is_contrast=True)]


def marks(
    solution: Solution,
    clustered: Normalized | None,
    mode: int,
    clusters: Integers,
    modes_in_runs: Collection[int] = (),
    nearest: Nearest | None = None,
    groups: Integers | None = None,
) -> list[list[Phrase]]:
    """Return phrases such as "ERBB2 high" for each of a mode's `clusters`, or none without data.

    With `nearest` and three clusters or more, a last phrase sets each against its nearest, if that
    says anything new. With a group for each cluster, the other phrases hold within the `groups`.
    """
    if clustered is None or solution.n_clusters[mode] == 1:
        return [[] for _ in clusters]
    n, against = len(clusters), None
    if nearest and solution.n_clusters[mode] > 2:
        # Ask for each cluster twice, so that one pass over the data gives both.
        against = np.append(np.full(n, THE_REST), nearest(solution.labels[mode])[clusters])
        clusters = np.tile(clusters, 2)
    found = markers(solution, clustered, mode, clusters, modes_in_runs, against, groups)
    phrases = [_phrases(solution, each, modes_in_runs) for each in found]
    if against is None:
        return phrases
    return list(map(_with_contrast, phrases[:n], phrases[n:], against[n:]))


def _counted(names: Names, mode: int, members: Integers, with_positions: bool) -> str:
    """List the members' names, and each repeated one once, as in "3 × Luminal, Basal".

    If asked, a name that several slices have gets the members' positions, as in "Basal (at 4)".
    """
    index = names.indexes[mode]
    places: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for member, text in zip(members, names.texts(mode, members, _LONGEST_NAME), strict=True):
        # Compare the whole names, since different ones may be shortened to the same text.
        whole = repr(member if index is None else index[member])
        places[whole, text].append(member)
    is_shared = index.duplicated(keep=False) if with_positions and index is not None else None
    texts = []
    for (_, text), own in sorted(places.items(), key=lambda item: -len(item[1])):
        text = f"{len(own)} × {text}" if len(own) > 1 else text
        is_ambiguous = is_shared is not None and is_shared[own[0]]
        texts.append(f"{text} (at {', '.join(map(str, own))})" if is_ambiguous else text)
    return ", ".join(texts)


def members_in_words(solution: Solution, mode: int, cluster: int, width: int, is_run: bool) -> str:
    """Return a run's range, or a cluster's members if they fit in `width` characters, or ""."""
    names, members = solution._names, np.flatnonzero(solution.labels[mode] == cluster)
    prefix = f"slice{'s' * (len(members) > 1)} " if names.indexes[mode] is None else ""
    if is_run:
        return prefix + _range(names, mode, members)
    if len(members) > _MOST_LISTED:
        return ""
    texts = (prefix + _counted(names, mode, members, each) for each in (True, False))
    return next((text for text in texts if len(text) <= width), "")


def striking_blocks(
    solution: Solution,
    tensor: WholeTensor,
    is_normalized: bool,
    modes_in_runs: Collection[int] = (),
) -> list[str]:
    modes = [mode for mode, count in enumerate(solution.n_clusters) if count > 1]
    if not modes:
        return []
    sums, counts = (each.cell_sums(solution.labels) for each in (tensor, tensor.observed()))
    excess = (sums - counts * (sums.sum() / counts.sum())) / (counts + _PRIOR_ENTRIES)
    furthest = np.argsort(-np.abs(excess), axis=None, kind="stable")
    quantity, lines = "normalised mean" if is_normalized else "mean", []
    for flat in furthest[: min(_MOST_BLOCKS, excess.size - 1)]:
        block = np.unravel_index(flat, excess.shape)
        if counts[block] > 0.5:
            where = " × ".join(
                _cluster_name(solution, mode, int(block[mode]), mode in modes_in_runs)
                for mode in modes
            )
            level = "high" if excess[block] > 0 else "low"
            lines.append(f"{where}: {level}, {quantity} {sums[block] / counts[block]:.3g}")
    return lines
