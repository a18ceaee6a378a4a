"""The part of a model that goes into its web page, at a bounded size."""

import base64
import math
from typing import Any

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Integers, evenly
from ..._input.names import as_text
from ..._input.options import lam_text
from .._annotations import Annotation, decimals_for
from .._axes import log_range
from .._cells import cell_means
from .._colours import colour_limits
from .._subject import Subject
from .cautions import Cautions
from .findings import MOST_MARKED, cut_findings, cut_solution, path_findings
from .levels import Levels
from .sample import block_means_at, entries, sampled_slices

# The points of the path, and the labels and block means that they hold in all.
_MOST_POINTS, _MOST_NUMBERS = 200, 1_000_000
# The path of a larger tensor takes far longer than its fit did.
_MOST_TRACED = 500_000
# In characters. The CSV needs the slices' names whole.
_LONGEST_TITLE, _LONGEST_NAME = 120, 10**6


def _packed(values: Floats) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _sampled_clusters(solution: Solution, slices: list[Integers]) -> list[Integers]:
    return [np.unique(labels[each]) for labels, each in zip(solution.labels, slices, strict=True)]


def _path_and_place(subject: Subject) -> tuple[list[Solution], int]:
    """Return the points that the λ slider may reach, and the place of the fit among them."""
    is_at_hand = "path_" in vars(subject.model) or math.prod(subject.shape) <= _MOST_TRACED
    if subject.is_path_built or not is_at_hand:
        return [subject.solution], 0
    points = list(subject.path)
    # The path may be contracted, while the model's own result was solved afresh.
    points[subject.chosen] = subject.solution
    return points, subject.chosen


def _kept_points(points: list[Solution], chosen: int, slices: list[Integers]) -> list[int]:
    """Thin the path until it fits, the points with many blocks first. Keep its ends and the fit."""
    blocks = [math.prod(map(len, _sampled_clusters(point, slices))) for point in points]
    sizes = np.array(blocks) + sum(points[0]._shape)
    candidates = evenly(len(points), _MOST_POINTS)
    is_large = sizes[candidates] > _MOST_NUMBERS / (2 * _MOST_POINTS)
    large, always = candidates[is_large], [0, chosen, len(points) - 1, *candidates[~is_large]]
    for count in range(len(large), -1, -1):
        kept = np.union1d(always, large[evenly(len(large), count)])
        if sizes[kept].sum() <= _MOST_NUMBERS:
            break
    return kept.tolist()


def _sampled_block_means(subject: Subject, solution: Solution, slices: list[Integers]) -> Floats:
    clusters = _sampled_clusters(solution, slices)
    if not subject.steps:
        return block_means_at(solution.block_means, clusters)
    # The solution's own means are in the units of X, and the page shows the normalised data.
    pairs = zip(solution.labels, clusters, strict=True)
    cells = [np.where(np.isin(own, kept), np.searchsorted(kept, own), -1) for own, kept in pairs]
    return cell_means(subject, cells)


def _is_shrunken(subject: Subject, solution: Solution) -> bool:
    """Say whether `_sampled_block_means` gives a solver's centroids, and not plain means."""
    # Clusters that were chosen first keep their means, and the weights are built to suit them.
    is_unsolved = solution is subject.solution and subject.is_gap_built and solution.n_iter == 0
    return not (subject.steps or is_unsolved)


def _point(
    subject: Subject, solution: Solution, slices: list[Integers], cautions: Cautions
) -> dict[str, Any]:
    is_fit = solution is subject.solution  # its labels are among the levels
    return {
        "lam": lam_text(solution.lam, 4),
        "counts": solution.n_clusters,
        "labels": None if is_fit else [labels.tolist() for labels in solution.labels],
        "means": _packed(_sampled_block_means(subject, solution, slices)),
        "isShrunken": _is_shrunken(subject, solution),
        "notes": cautions.on_result(solution),
        "modeNotes": [cautions.on_mode(solution, mode) for mode in range(len(slices))],
    }


def _mode(subject: Subject, levels: list[Levels], mode: int, cautions: Cautions) -> dict[str, Any]:
    fitted, own = subject.solution.n_clusters, levels[mode]
    index, notes = subject.solution._names.indexes[mode], []
    for count in own.cuts:
        solution = cut_solution(subject, levels, (*fitted[:mode], count, *fitted[mode + 1 :]))
        notes.append(cautions.on_mode(solution, mode))
    return {
        "counts": list(own.cuts),
        "plausible": subject.offered_counts(mode)[1:],
        "finest": own.finest.tolist(),
        "cuts": [labels.tolist() for labels in own.cuts.values()],
        "notes": notes,
        "names": None if index is None else [
            str(name) if isinstance(name, float) else as_text(name, _LONGEST_NAME) for name in index
        ],
        "isClustered": mode in subject.model._clustered,
        "evidence": cautions.evidence(mode),
    }  # fmt: skip


def _annotation(annotation: Annotation) -> dict[str, Any]:
    """Cover every slice, so that the shares of a cluster do not rest on the sample."""
    channels = np.rint(255 * annotation.palette[:, :3]).astype(np.uint8)
    common = {
        "name": annotation.name,
        "palette": [f"#{colour.tobytes().hex()}" for colour in channels],
        "shades": annotation.shades.tolist(),
        "key": annotation.key,
    }
    if annotation.is_scale:
        numbers = np.array(annotation.values, float)
        return common | {"numbers": _packed(numbers), "decimals": decimals_for(numbers) + 1}
    code_of = {level: code for code, level in enumerate(dict.fromkeys(annotation.values))}
    return common | {
        "levels": [None if each is None else as_text(each, _LONGEST_TITLE) for each in code_of],
        "codes": [code_of[value] for value in annotation.values],
    }


def page_content(subject: Subject, annotations: dict[int, list[Annotation]]) -> dict[str, Any]:
    """Return what the page's scripts read, ready for JSON."""
    names, modes, cautions = subject.solution._names, range(len(subject.shape)), Cautions(subject)
    path, chosen = _path_and_place(subject)
    levels = [Levels.of(subject, mode) for mode in modes]
    slices = sampled_slices(subject, [each.finest for each in levels])
    kept, lams = _kept_points(path, chosen, slices), np.array([np.max(each.lam) for each in path])
    points = [path[index] for index in kept]
    if subject.values is None:
        values = _sampled_block_means(subject, subject.solution, slices)
    else:
        values = entries(subject, slices)
    return {
        "title": None if names.name is None else as_text(names.name, _LONGEST_TITLE),
        "dims": [as_text(dim) for dim in names.dims],
        "shape": subject.shape,
        "slices": [each.tolist() for each in slices],
        "levels": [_mode(subject, levels, mode, cautions) for mode in modes],
        "annotations": [list(map(_annotation, annotations.get(mode, []))) for mode in modes],
        "longestModes": subject.longest_modes(),
        "values": None if subject.values is None else _packed(values),
        "quantity": subject.quantity if subject.steps else "",
        "limits": colour_limits(values),
        "notes": cautions.on_data(),
        "cutFindings": cut_findings(subject, levels),
        "pathFindings": path_findings(subject, points),
        "mostMarked": MOST_MARKED,
        "points": [_point(subject, point, slices, cautions) for point in points],
        "lamPlaces": np.clip(lams, *log_range(lams))[kept].tolist(),
        "chosen": kept.index(chosen),
        "hasOwnLam": not subject.is_path_built,
        "pathLength": len(path),
    }
