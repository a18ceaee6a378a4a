"""Clusters of any shape: the parts of a tree that a valley in the density keeps apart."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.grow import ClusterTree, grow, settle
from ..._core.clustering.sizes import FEWEST, SAMPLED_SLICES
from ..._core.graph import Graph
from ..._core.partition import renumber
from ..embed import ModeEmbedding

# Up to this many dimensions, the density of the slices can be seen.
FEW_DIMENSIONS = 3
# Slices lie flat in the signal's directions if no more than this share of their spread is left.
_OFF_FLAT = 0.1
# Below this many mean degrees of ties, a part of some size has come loose.
_LOOSE, _LEAST_LOOSE = 0.005, 20
# A valley has at most this share of its peaks' density.
_DEPTH = 0.6
# Two means show a dip only if each lies within so many spacings of a point.
_ON_DATA = 1.5
# With this contrast, parts are apart if this share of each is about as near the other as any is.
_CONTRAST, _FACING = 4.0, 0.4


def _log_odds(peak: float, low: float) -> float:
    """Return the odds against a deep enough pair of counts having one Poisson mean."""
    middle = max(peak + low, 1) / 2
    return float(xlogy(peak, peak / middle) + xlogy(low, low / middle)) * (low < _DEPTH * peak)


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
    if (width := length / 3) < min(usual) / 2:
        return 0.0

    def counts(chosen: Integers | slice, centres: Floats) -> Integers:
        places = np.sort(along[chosen][is_on_way[chosen]])
        return np.searchsorted(places, centres + width / 2) - np.searchsorted(
            places, centres - width / 2
        )

    # Other clusters' points may fill a valley, but they make no peak: a ring within a ring would.
    peaks = counts(np.concatenate(sides), np.array([0, length])).min()
    return _log_odds(peaks, counts(slice(None), np.linspace(width, length - width, 7)).min())


def _run_side_by_side(points: Floats, sides: tuple[Integers, Integers], spacings: Floats) -> bool:
    """A chance gap in a curve leaves two ends that face each other. Two curves face all along."""
    distances = cdist(*(points[side[evenly(len(side), SAMPLED_SLICES)]] for side in sides))
    gaps = np.array([np.quantile(distances.min(axis=axis), [0.05, _FACING]) for axis in (0, 1)])
    radius = min(points[side].var(axis=0).sum() for side in sides) ** 0.5
    is_clear = max(np.median(spacings[side]) for side in sides) < gaps.min() < radius
    return bool(is_clear and (gaps[:, 1] <= 2 * gaps[:, 0]).all())


def _between(graph: Graph, sides: tuple[Integers, Integers]) -> Integers:
    marks = np.zeros(graph.n, np.int64)
    marks[sides[0]], marks[sides[1]] = 1, 2
    return np.flatnonzero(marks[graph.heads] * marks[graph.tails] == 2)


def between_valleys(tree: ClusterTree) -> Integers:
    """Keep each split that crosses a valley, and the splits above it. Return the points' labels."""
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
        if size >= 2 * FEWEST and contrast > 1 and _dip(points, sides, spacings) > needed:
            return True
        may_be_curves = size >= 2 * _LEAST_LOOSE and not is_line and contrast >= _CONTRAST
        return may_be_curves and _run_side_by_side(points, sides, spacings)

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
    is_searched = not (tree.connectivity or embedding.is_thin)
    if not (is_searched and is_flat and embedding.rank <= FEW_DIMENSIONS):
        return none
    valleys = between_valleys(tree)
    # The slices that lack a column are filled onto a line, with valleys beside it.
    complete = embedding.sampled[~np.isnan(embedding.sample).any(axis=1)]
    if is_narrow and valleys.any() and _LEAST_LOOSE <= len(complete) < len(embedding.sampled):
        valleys *= between_valleys(grow(embedding.signal[complete])).any()
    return tree.points.on_slices(valleys)
