"""The few slices or clusters of the other modes that best say what sets a cluster apart."""

import math
from collections.abc import Collection
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Integers
from ..._core.partition import n_groups
from ..._core.tensors import WholeTensor
from ..._input.names import is_named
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
    profile: _Profile, labels: Integers, has_names: bool, has_runs: bool
) -> list[Marker]:
    if has_runs and (runs := _run_markers(profile, labels)):
        return runs
    # With gaps, a large effect may rest on very few entries, so it counts for less.
    effects = profile.effects * np.sqrt(profile.precisions / (profile.precisions.max() or 1))
    if len(effects) <= _SHORT_MODE:
        return profile.strongest("slice", effects)
    if (stands_out := profile.stands_out()).any():
        return profile.strongest("slice", effects if has_names else effects * stands_out)
    # Clusters of one or two slices each, as in an unclustered mode, would sum up nothing.
    if 2 * n_groups(labels) > len(labels) + 1:
        groups = _overall_marker(profile, np.zeros_like(labels))
    else:
        groups = _overall_marker(profile, labels) or _cluster_markers(profile, labels)
    if not has_names:
        return groups
    return profile.strongest("slice", effects, MOST_MARKERS - 1) + groups[:1]


def names_tell_apart(index: Any) -> bool:
    """Names that mostly repeat, such as diagnoses, do not say which slice is meant."""
    return is_named(index) and 2 * len(index.unique()) > len(index)


def _notable(found: list[Marker]) -> list[Marker]:
    ranked = sorted(found, key=lambda marker: -abs(marker.effect))
    return [marker for marker in ranked if abs(marker.effect) >= _NOTABLE * abs(ranked[0].effect)]


def markers(
    solution: Solution,
    tensor: WholeTensor,
    mode: int,
    clusters: Integers,
    modes_in_runs: Collection[int],
) -> list[list[Marker]]:
    """Return a few markers from each other mode for each of a mode's `clusters`, strongest first.

    `modes_in_runs` are the ordered modes, whose clusters are runs of neighbouring slices.
    """
    found: list[list[Marker]] = [[] for _ in clusters]
    for other, values, precisions in slice_effects(tensor, mode, solution.labels[mode], clusters):
        labels = solution.labels[other]
        has_names = names_tell_apart(solution._names.indexes[other])
        for row, effects in enumerate(np.nan_to_num(values)):
            profile = _Profile(other, effects, precisions[row])
            found[row] += _markers_in_mode(profile, labels, has_names, other in modes_in_runs)
    return list(map(_notable, found))
