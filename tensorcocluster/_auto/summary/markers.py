"""The few slices or clusters of the other modes that best say what sets a cluster apart."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Integers, evenly
from ..._core.partition import n_groups
from ..._input.names import is_named
from ..normalize import Normalized
from .effects import slice_effects

MOST_MARKERS = 4
# Up to this many slices, a mode is described slice by slice even if they have no names.
_SHORT_MODE = 30
# The largest of n standard Gaussians is about √(2 ln n). A slice stands out at this multiple of it.
_STANDS_OUT = 1.25
# Nine in ten standard Gaussians are smaller than this in size.
_GAUSSIAN_DECILE = 1.645
# The mean effect in a cluster of slices must be this many standard errors from zero.
_STANDARD_ERRORS = 3.0
# That mean is halved if the cluster has this share of its mode, so that tiny clusters do not lead.
_SMALL_CLUSTER = 0.02
# A marker is dropped if its effect is under this share of the strongest one's.
_NOTABLE = 0.3
# Names are serial if, without their final numbers, each comes this often on average.
_REPEATS_OF_A_STEM = 4

Kind = Literal["slice", "cluster", "whole mode"]


class Marker(NamedTuple):
    mode: int
    kind: Kind
    number: int
    """That of the slice or the cluster."""
    effect: float


class _Profile(NamedTuple):
    """One cluster's effects in the slices of one other mode, with 0 where they are unknown."""

    mode: int
    effects: Floats
    precisions: Floats

    def strongest(self, kind: Kind, effects: Floats, most: int = MOST_MARKERS) -> list[Marker]:
        order = np.argsort(-np.abs(effects), kind="stable")[:most].tolist()
        return [Marker(self.mode, kind, i, float(effects[i])) for i in order if effects[i]]

    def chance_limit(self) -> float:
        """Return how many standard errors no slice of so many would reach by chance."""
        return _STANDS_OUT * math.sqrt(2 * math.log(len(self.effects)))

    def stands_out(self) -> np.ndarray:
        """Mark the effects that are far beyond both their standard error and the usual effect."""
        sizes = np.abs(self.effects)
        usual = np.quantile(sizes, 0.9) / _GAUSSIAN_DECILE
        limit = self.chance_limit()
        return (sizes * np.sqrt(self.precisions) > limit) & (sizes > limit * usual)

    def means_by(self, labels: Integers) -> tuple[Floats, Floats]:
        """Return the weighted mean effect in each cluster of slices, and its precision."""
        totals = np.bincount(labels, self.precisions).astype(np.float64)
        sums = np.bincount(labels, self.effects * self.precisions)
        return sums / np.maximum(totals, 1e-300), totals


def _overall_marker(profile: _Profile, labels: Integers) -> list[Marker]:
    means, precisions = profile.means_by(labels)
    if (means * np.sign(means[0])).min() <= np.abs(means).max() / 2:
        return []
    overall = float(means @ precisions / precisions.sum())
    is_significant = abs(overall) * math.sqrt(precisions.sum()) > _STANDARD_ERRORS
    # The variance of the slices' effects, less the part that their standard errors explain.
    squares = profile.precisions @ (profile.effects - overall) ** 2
    variance = (squares - np.count_nonzero(profile.precisions)) / precisions.sum()
    is_uniform = overall**2 > variance
    return [Marker(profile.mode, "whole mode", 0, overall)] if is_significant and is_uniform else []


def _cluster_markers(profile: _Profile, labels: Integers) -> list[Marker]:
    means, precisions = profile.means_by(labels)
    are_significant = np.abs(means) * np.sqrt(precisions) > _STANDARD_ERRORS
    shrinkage = precisions / (precisions + _SMALL_CLUSTER * precisions.sum() + 1e-300)
    return profile.strongest("cluster", means * shrinkage * are_significant)


def _run_markers(profile: _Profile, labels: Integers) -> list[Marker]:
    run_means = profile.means_by(labels)[0][labels]
    errors_away = np.abs(profile.effects - run_means) * np.sqrt(profile.precisions)
    is_beyond_runs = np.abs(profile.effects) > 2 * np.abs(run_means).max()
    peaks = profile.effects * (is_beyond_runs & (errors_away > profile.chance_limit()))
    return [
        *_overall_marker(profile, labels),
        *_cluster_markers(profile, labels),
        *profile.strongest("slice", peaks, most=1),
    ]


def _markers_in_mode(
    profile: _Profile, labels: Integers, has_names: bool, has_runs: bool, are_samples: bool
) -> list[Marker]:
    if has_runs and (runs := _run_markers(profile, labels)):
        return runs
    # With gaps, a large effect may rest on very few entries, so it counts for less.
    effects = profile.effects * np.sqrt(profile.precisions / (profile.precisions.max() or 1))
    if len(effects) <= _SHORT_MODE and not are_samples:
        return profile.strongest("slice", effects)
    if not are_samples and (stands_out := profile.stands_out()).any():
        return profile.strongest("slice", effects if has_names else effects * stands_out)
    # Clusters of one or two slices each, as in an unclustered mode, would sum up nothing.
    if 2 * n_groups(labels) > len(labels) + 1:
        groups = _overall_marker(profile, np.zeros_like(labels))
    else:
        groups = _overall_marker(profile, labels) or _cluster_markers(profile, labels)
    if are_samples or not has_names:
        return groups
    return profile.strongest("slice", effects, MOST_MARKERS - 1) + groups[:1]


def names_tell_apart(index: Any) -> bool:
    """Names that mostly repeat, such as diagnoses, do not say which slice is meant."""
    return is_named(index) and 2 * len(index.unique()) > len(index)


def _have_meaning(index: Any) -> bool:
    """Serial names say nothing of their slices: numbers, s1 and s2, or Colon.1 and Normal.2."""
    if not is_named(index) or index.dtype.kind in "iu":
        return False
    names = [str(name) for name in index[evenly(len(index), 100)]]
    stems = {re.sub(r"[\W_]?\d+$", "", name) for name in names}
    return len({name[:1] for name in names}) > 1 and _REPEATS_OF_A_STEM * len(stems) > len(names)


def sample_modes(indexes: Sequence[Any], variable_likeness: Sequence[float]) -> list[int]:
    """Return the modes that seem to hold samples. One gene can mark a cluster, but not one sample.

    If the names are serial either in mode 0 or in all other modes, but not both, the serial side
    has the samples. Otherwise mode 0 has, unless its values look most like those of variables, or
    it has only a few slices with meaningful names.
    """
    first, *others = map(_have_meaning, indexes)
    if first and not any(others):
        return list(range(1, len(indexes)))
    if not first and all(others):
        return [0]
    is_few = first and len(indexes[0]) <= _SHORT_MODE
    if np.argmax(variable_likeness) != 0 and not is_few:
        return [0]
    return [j for j, has_meaning in enumerate(others, 1) if first and not has_meaning]


def _notable(found: list[Marker]) -> list[Marker]:
    ranked = sorted(found, key=lambda marker: -abs(marker.effect))
    return [marker for marker in ranked if abs(marker.effect) >= _NOTABLE * abs(ranked[0].effect)]


def markers(
    solution: Solution,
    clustered: Normalized,
    mode: int,
    clusters: Integers,
    modes_in_runs: Collection[int],
    against: Integers | None = None,
    groups: Integers | None = None,
) -> list[list[Marker]]:
    """Return a few markers from each other mode for each of a mode's `clusters`, strongest first.

    `modes_in_runs` are the ordered modes, whose clusters are runs of neighbouring slices, and
    `against` and `groups` are as in `slice_effects`.
    """
    found: list[list[Marker]] = [[] for _ in clusters]
    indexes = solution._names.indexes
    samples = sample_modes(indexes, clustered.variable_likeness)
    labels = solution.labels[mode]
    by_mode = slice_effects(clustered.tensor, mode, labels, clusters, against, groups)
    for other, values, precisions in by_mode:
        kind = names_tell_apart(indexes[other]), other in modes_in_runs, other in samples
        for row, effects in enumerate(np.nan_to_num(values)):
            profile = _Profile(other, effects, precisions[row])
            found[row] += _markers_in_mode(profile, solution.labels[other], *kind)
    return list(map(_notable, found))
