"""Clusters of any shape: the parts of a tree that a valley in the density keeps apart."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ..._arrays import Floats, Integers, evenly
from ..._problem.graph import Graph
from ..._problem.partition import renumber
from ..embed import ModeEmbedding
from ..grow import ClusterTree, grow, settle

# Up to this many dimensions, the density of the slices can be seen.
FEW_DIMENSIONS = 3
# Slices lie flat in the signal's directions if no more than this share of their spread is left.
_OFF_FLAT = 0.1
# Below this many mean degrees of ties, a part of some size has come loose.
_LOOSE, _LEAST_LOOSE = 0.005, 20
# Only splits of this contrast, between parts of this size, are searched for a valley.
_LEAST_CONTRAST, _LEAST_COUNTED = 2.0, 6
# A valley has at most this share of its peaks' density.
_DEPTH = 0.6
# Widths, as shares of the way between two means, which lie within so many spacings of a point.
_WINDOWS, _ON_DATA = (0.2, 1 / 3, 0.5), 1.5
# Balls, in radii of a part, around so many points.
_RADII, _PROBES = np.array([0.15, 0.25, 0.4, 0.65, 1.0]), 24
# A saddle's counts are few, so it needs more contrast and lower log odds than a dip.
_SADDLE_CONTRAST, _SADDLE_ODDS = 4.0, 1.5
# With this contrast, parts are apart if this share of each is about as near the other as any is.
_CLEAR_CONTRAST, _FACING, _LEAST_FACING, _MOST_COMPARED = 6.0, 0.4, 40, 200


def _log_odds(peaks: Floats, lows: Floats) -> float:
    """Return the best odds against a deep enough pair of counts having one Poisson mean."""
    middles = np.maximum(peaks + lows, 1) / 2
    odds = xlogy(peaks, peaks / middles) + xlogy(lows, lows / middles)
    return float(np.max(odds * (lows < _DEPTH * peaks), initial=0))


def _dip(points: Floats, sides: tuple[Integers, Integers], spacings: Floats) -> float:
    """For compact clusters: count the points in windows on the way from one mean to the other."""
    means = [points[side].mean(axis=0) for side in sides]
    usual = [np.median(spacings[side]) for side in sides]
    for side, mean, spacing in zip(sides, means, usual, strict=True):
        # The mean of an arc lies off it, and the way between two such means says nothing.
        if np.linalg.norm(points[side] - mean, axis=1).min() > _ON_DATA * spacing:
            return 0.0
    length, offsets = float(np.linalg.norm(means[1] - means[0])), points - means[0]
    along = offsets @ (means[1] - means[0]) / max(length, 1e-300)
    aside = (offsets**2).sum(axis=1) - along**2
    is_on_way = aside <= 4 * max(aside[side].mean() for side in sides) + 1e-12
    # A window narrower than the points' spacing would see the gaps of a lattice.
    widths = np.array([share * length for share in _WINDOWS if share * length >= min(usual) / 2])

    def counts(chosen: Integers | slice, centres: Floats) -> Floats:
        places = np.sort(along[chosen][is_on_way[chosen]])
        return np.searchsorted(places, centres + widths / 2) - np.searchsorted(
            places, centres - widths / 2
        )

    # Other clusters' points may fill a valley, but they make no peak: a ring within a ring would.
    peaks = counts(np.concatenate(sides), np.array([[0], [length]])).min(axis=0)
    return _log_odds(
        peaks, counts(slice(None), np.linspace(widths, length - widths, 7)).min(axis=0)
    )


def _run_side_by_side(points: Floats, sides: tuple[Integers, Integers], spacings: Floats) -> bool:
    """A chance gap in a curve leaves two ends that face each other. Two curves face all along."""
    distances = cdist(*(points[side[evenly(len(side), _MOST_COMPARED)]] for side in sides))
    gaps = np.array([np.quantile(distances.min(axis=axis), [0.05, _FACING]) for axis in (0, 1)])
    radius = min(points[side].var(axis=0).sum() for side in sides) ** 0.5
    is_clear = max(np.median(spacings[side]) for side in sides) < gaps.min() < radius
    return bool(is_clear and (gaps[:, 1] <= 2 * gaps[:, 0]).all())


def _between(graph: Graph, sides: tuple[Integers, Integers]) -> Integers:
    marks = np.zeros(graph.n, np.int64)
    marks[sides[0]], marks[sides[1]] = 1, 2
    return np.flatnonzero(marks[graph.heads] * marks[graph.tails] == 2)


def _saddle(points: Floats, sides: tuple[Integers, Integers], graph: Graph) -> float:
    """For other shapes: count the points in balls where the two touch, and within each."""
    if not len(between := _between(graph, sides)):
        return 0.0
    between = between[np.argsort(-graph.weights[between], kind="stable")[:_PROBES]]
    from_saddle = cdist((points[graph.heads[between]] + points[graph.tails[between]]) / 2, points)
    odds = []
    for own in (points[side] for side in sides):
        radii = _RADII[:, None, None] * math.sqrt(own.var(axis=0).sum())
        within = (cdist(own[evenly(len(own), _PROBES)], own) < radii).sum(axis=2)
        lows = (from_saddle < radii).sum(axis=2).max(axis=1)
        odds.append(_log_odds(np.maximum(np.quantile(within, 0.8, axis=1) - 1, 0), lows))
    return min(odds)


def between_valleys(tree: ClusterTree, is_narrow: bool) -> Integers:
    """Keep each split that crosses a valley, and the splits above it. Return the points' labels.

    `is_narrow` says that the slices have no more entries than a few.
    """
    points, graph, division = tree.view, tree.dendrogram.graph, tree.division
    lengths = np.linalg.norm(points[graph.heads] - points[graph.tails], axis=1)
    degrees = np.maximum(graph.degrees(graph.weights), 1e-300)
    spacings, needed = graph.degrees(lengths * graph.weights) / degrees, math.log(graph.n) / 2 + 3

    def crosses_valley(parts: slice, sides: tuple[Integers, Integers]) -> bool:
        size, contrast = min(map(len, sides)), division.contrasts[parts].min()
        # On a line, a graph of neighbours comes apart by chance.
        is_line = points.shape[1] == 1
        if not is_line and size >= _LEAST_LOOSE and division.ties[parts].max() < _LOOSE:
            return True
        if size < _LEAST_COUNTED or contrast < _LEAST_CONTRAST:
            return False
        if _dip(points, sides, spacings) > needed:
            return True
        is_shape = not is_line and size >= _LEAST_LOOSE and contrast >= _SADDLE_CONTRAST
        is_clear = (
            size >= _LEAST_FACING and not is_line and contrast >= _CLEAR_CONTRAST and is_narrow
        )
        if is_clear and _run_side_by_side(points, sides, spacings):
            return True
        return is_shape and _saddle(points, sides, graph) > _SADDLE_ODDS

    is_split, has_valley = np.zeros((2, len(division.contrasts)), dtype=bool)
    for split, kept, taken in division.sides():
        parts, whole = slice(1 + 2 * split, 3 + 2 * split), division.ended[split]
        crosses = crosses_valley(parts, (kept, taken))
        # Both ends of an arc are left when its middle is taken. That is no valley in the arc.
        is_tied = crosses and division.ties[parts].min() >= _LOOSE
        are_ends = is_tied and not len(_between(graph, (kept, taken)))
        is_split[whole], has_valley[whole] = (
            is_split[parts].any() or (crosses and not are_ends),
            crosses,
        )
    for split, whole in enumerate(division.ended):
        parts = slice(1 + 2 * split, 3 + 2 * split)
        is_split[parts] |= is_split[whole] & has_valley[parts]
    merged = [0]
    for split, source in enumerate(division.sources):
        merged.append(split + 1 if is_split[division.ended[split]] else merged[source])
    return settle(tree.dendrogram, renumber(np.array(merged)[division.finest]))


def shapes_of(embedding: ModeEmbedding, tree: ClusterTree) -> Integers:
    """Label the slices by the valleys between them, if they vary in few enough directions."""
    is_narrow, none = embedding.width <= FEW_DIMENSIONS, np.zeros(embedding.n, np.int64)
    is_flat = embedding.unexplained.sum() <= _OFF_FLAT * embedding.energies.sum()
    # A thin tensor's slices have few entries, and a valley between any two numbers of them.
    is_searched = not (tree.connectivity or embedding.tucker.tensor.is_thin)
    if not (is_searched and is_flat and embedding.rank <= FEW_DIMENSIONS):
        return none
    valleys = between_valleys(tree, is_narrow)
    # The slices that lack a column are filled onto a line, with valleys beside it.
    complete = embedding.sampled[~np.isnan(embedding.sample).any(axis=1)]
    if is_narrow and valleys.any() and _LEAST_LOOSE <= len(complete) < len(embedding.sampled):
        valleys *= between_valleys(grow(embedding.signal[complete]), True).any()
    return tree.points.on_slices(valleys)
