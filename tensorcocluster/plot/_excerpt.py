"""The part of a model that goes into its web page, at a bounded size."""

import base64
import math
from typing import Any

import numpy as np

from .._convex.solve.solution import Solution
from .._core.arrays import Array, Floats, Integers, double_precision, evenly, expand, to_host
from .._core.partition import first_members
from .._input.names import as_text
from .._input.options import lam_text
from ._axes import log_range
from ._cells import cell_means
from ._colours import colour_limits
from ._levels import levels
from ._subject import Subject

_MOST_SLICES, _MOST_ENTRIES = 500, 50_000
_MOST_POINTS, _MOST_CENTROIDS = 200, 750_000
_LONGEST_NAME = 120
# The path of a larger tensor takes far longer than its fit did.
_MOST_TRACED = 500_000


def _lengths(shape: tuple[int, ...]) -> list[int]:
    lengths = [min(n, _MOST_SLICES) for n in shape]
    while math.prod(lengths) > _MOST_ENTRIES:
        lengths[lengths.index(max(lengths))] -= 1
    return lengths


def _sample(subject: Subject, mode: int, length: int) -> Integers:
    """Return `length` slices in the heatmap's order, with one of every cluster if there is room."""
    labels = subject.solution.labels[mode]
    order = subject.order(mode)
    firsts = np.sort(first_members(labels[order]))
    firsts = firsts[evenly(len(firsts), length)]
    rest = np.delete(np.arange(len(order)), firsts)
    return order[np.union1d(firsts, rest[evenly(len(rest), length - len(firsts))])]


def _fetch(tensor: Array, slices: list[Integers]) -> Floats:
    # In increasing order, the slices of a Dask array come from their chunks with no shuffle.
    with double_precision(tensor):
        part = to_host(expand(tensor, [np.sort(each) for each in slices]))
    return expand(part, [np.argsort(np.argsort(each)) for each in slices])


def _data(subject: Subject, slices: list[Integers]) -> Floats:
    part = subject.tensor.part([np.sort(each) for each in slices])
    return expand(part, [np.argsort(np.argsort(each)) for each in slices])


def _packed(values: Floats) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _clusters(solution: Solution, slices: list[Integers]) -> list[Integers]:
    return [np.unique(labels[each]) for labels, each in zip(solution.labels, slices, strict=True)]


def _thinned(points: list[Solution], chosen: int, slices: list[Integers]) -> list[int]:
    sizes = np.array([math.prod(map(len, _clusters(point, slices))) for point in points])
    count = min(len(points), _MOST_POINTS)
    while True:
        kept = np.union1d(evenly(len(points), count), [0, chosen, len(points) - 1])
        if sizes[kept].sum() <= _MOST_CENTROIDS:
            return kept.tolist()
        count -= 1


def _point(subject: Subject, solution: Solution, slices: list[Integers]) -> dict[str, Any]:
    clusters = _clusters(solution, slices)
    if subject.steps:  # the solution's own means are in the units of X
        pairs = zip(solution.labels, clusters, strict=True)
        cells = [
            np.where(np.isin(own, kept), np.searchsorted(kept, own), -1) for own, kept in pairs
        ]
        blocks = cell_means(subject, cells)
    else:
        blocks = _fetch(solution.block_means, clusters)
    return {
        "lam": lam_text(solution.lam, 4),
        "counts": solution.n_clusters,
        "labels": [ls[each].tolist() for ls, each in zip(solution.labels, slices, strict=True)],
        "blocks": _packed(blocks),
    }


def excerpt(subject: Subject) -> dict[str, Any]:
    """Return what the page's script reads, ready for JSON."""
    names, points, chosen = subject.solution._names, [subject.solution], 0
    is_at_hand = "path_" in vars(subject.model) or math.prod(subject.shape) <= _MOST_TRACED
    if is_at_hand and not subject.is_path_built:
        points, chosen = list(subject.path), subject.chosen
    # The path may be contracted, while the model's own result was solved afresh.
    points[chosen] = subject.solution
    slices = [_sample(subject, mode, n) for mode, n in enumerate(_lengths(subject.shape))]
    kept, lams = _thinned(points, chosen, slices), np.array([np.max(point.lam) for point in points])
    if subject.values is None:
        values = _fetch(subject.solution.block_means, _clusters(subject.solution, slices))
    else:
        values = _data(subject, slices)
    return {
        "title": None if names.name is None else as_text(names.name, _LONGEST_NAME),
        "dims": [as_text(dim) for dim in names.dims],
        "shape": subject.shape,
        "names": [names.texts(j, each, _LONGEST_NAME) for j, each in enumerate(slices)],
        "slices": [each.tolist() for each in slices],
        "levels": [levels(subject, mode) for mode in range(len(slices))],
        "modes": subject.longest_modes(),
        "values": None if subject.values is None else _packed(values),
        "quantity": subject.quantity if subject.steps else "",
        "limits": colour_limits(values),
        "points": [_point(subject, points[index], slices) for index in kept],
        "places": np.clip(lams, *log_range(lams))[kept].tolist(),
        "chosen": kept.index(chosen),
        "hasOwnLam": not subject.is_path_built,
        "blocks": subject.model._striking_blocks(),
        "pathLength": len(points),
    }
