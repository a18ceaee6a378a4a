"""Clusters of any shape: the parts of a tree that a valley in the density keeps apart."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.centres import cluster_means
from ..._core.clustering.grow import ClusterTree, grow, moved_to_neighbours
from ..._core.clustering.sizes import FEWEST, SAMPLED_SLICES
from ..._core.partition import members_of, renumber
from ..embed import ModeEmbedding

# Valleys are searched for in up to this many dimensions. In more, a density cannot be estimated.
FEW_DIMENSIONS = 3
# They are searched for only if at most this share of the sum of squares lies outside the signal.
_MOST_UNEXPLAINED = 0.1
# A part is disconnected if its edges to the rest weigh less than this many mean degrees.
_DISCONNECTED = 0.005
# That shows a valley only if the part has at least this many points.
_FEWEST_DISCONNECTED = 20
# A valley has less than this share of the density at the peaks on both sides.
_DEPTH = 0.6
# A cluster has a peak if the window at its mean holds at least this many points.
_LEAST_PEAK = 5
# Points are counted in windows, and this many fit between two parts' means.
_WINDOWS = 3
# A part's mean can be a peak only if it lies within this many spacings of one of its points.
_NEAR_DATA = 1.5
# Two parts may be parallel curves if both have at least this contrast; see `Division.contrasts`.
_CONTRAST = 4.0
# They are, if this share of each part is at most twice as far from the other as its nearest are.
_FACING = 0.4
# Chance leaves cracks of up to this many spacings across one round cloud.
_CRACK = 2.0


def _log_odds(peak: float, low: float) -> float:
    """Return the log likelihood ratio against two counts having one Poisson mean.

    It is 0 unless `low` is far enough below `peak` to be a valley.
    """
    middle = max(peak + low, 1) / 2
    return float(xlogy(peak, peak / middle) + xlogy(low, low / middle)) * (low < _DEPTH * peak)


def _can_show_dip(points: Floats, sides: tuple[Integers, Integers], spacings: Floats) -> bool:
    """Return whether the density between two parts' means says anything of a valley.

    `spacings` has each point's usual distance from its neighbours.
    """
    means = [points[side].mean(axis=0) for side in sides]
    usual = [np.median(spacings[side]) for side in sides]
    for side, mean, spacing in zip(sides, means, usual, strict=True):
        # The mean of an arc lies off the arc, so the density on the way to it shows nothing.
        if np.linalg.norm(points[side] - mean, axis=1).min() > _NEAR_DATA * spacing:
            return False
    # A window narrower than the points' spacing would see the gaps of a lattice.
    return bool(np.linalg.norm(means[1] - means[0]) / _WINDOWS >= min(usual) / 2)


def _peak_and_low(points: Floats, sides: tuple[Integers, Integers]) -> tuple[int, int]:
    """Return the lesser count at two compact parts' means, and the least count between them.

    The points are counted in windows along a tube from one mean to the other.
    """
    means = [points[side].mean(axis=0) for side in sides]
    length = float(np.linalg.norm(means[1] - means[0]))
    offsets = points - means[0]
    along = offsets @ (means[1] - means[0]) / max(length, 1e-300)
    squares_across = (offsets**2).sum(axis=1) - along**2
    is_in_tube = squares_across <= 4 * max(squares_across[side].mean() for side in sides) + 1e-12
    width = length / _WINDOWS

    def counts(chosen: Integers | slice, centres: Floats) -> Integers:
        places = np.sort(along[chosen][is_in_tube[chosen]])
        return np.searchsorted(places, centres + width / 2) - np.searchsorted(
            places, centres - width / 2
        )

    # All points count in the valley, but only the two parts' points count in the peaks. Otherwise
    # an inner ring could supply the peak for a piece of an outer one.
    peaks = counts(np.concatenate(sides), np.array([0, length])).min()
    return peaks, counts(slice(None), np.linspace(width, length - width, 7)).min()


def have_dips(points: Floats, labels: Integers) -> bool:
    """Return whether each cluster has a peak, and the density dips towards the nearest other one.

    A few slices that are strewn over a tail have a gap before them, but no peak.
    """
    means, members = cluster_means(points, labels), members_of(labels)
    others = np.argsort(cdist(means, means), axis=1)[:, 1]
    pairs = zip(members, others, strict=True)
    counts = (_peak_and_low(points, (own, members[other])) for own, other in pairs)
    return all(peak >= _LEAST_PEAK and low < _DEPTH * peak for peak, low in counts)


def _run_side_by_side(points: Floats, sides: tuple[Integers, Integers], spacings: Floats) -> bool:
    """Return whether two parts are curves with a gap of about constant width between them.

    A chance gap in one curve leaves only two ends near each other. Two curves stay near each other
    for much of their length.
    """
    distances = cdist(*(points[side[evenly(len(side), SAMPLED_SLICES)]] for side in sides))
    gaps = np.array([np.quantile(distances.min(axis=axis), [0.05, _FACING]) for axis in (0, 1)])
    radius = min(points[side].var(axis=0).sum() for side in sides) ** 0.5
    spacing = max(np.median(spacings[side]) for side in sides)
    is_clear = _CRACK * spacing < gaps.min() < radius
    return bool(is_clear and (gaps[:, 1] <= 2 * gaps[:, 0]).all())


def between_valleys(tree: ClusterTree) -> Integers:
    """Return the points' labels from the splits that cross a valley, and the splits above those."""
    points = tree.view
    graph = tree.dendrogram.graph
    division, adjacency = tree.division, graph.matrix()
    lengths = np.linalg.norm(points[graph.heads] - points[graph.tails], axis=1)
    degrees = np.maximum(graph.degrees(graph.weights), 1e-300)
    spacings = graph.degrees(lengths * graph.weights) / degrees
    needed_odds = math.log(graph.n) / 2 + 3

    def crosses_valley(parts: slice, sides: tuple[Integers, Integers]) -> bool:
        size = min(map(len, sides))
        contrast = min(division.contrasts[parts])
        # On a line, a graph of neighbours comes apart by chance.
        is_line = points.shape[1] == 1
        is_disconnected = max(division.ties[parts]) < _DISCONNECTED
        if is_disconnected and not is_line and size >= _FEWEST_DISCONNECTED:
            return True
        may_dip = size >= 2 * FEWEST and contrast > 1 and _can_show_dip(points, sides, spacings)
        if may_dip and _log_odds(*_peak_and_low(points, sides)) > needed_odds:
            return True
        may_be_curves = size >= 2 * _FEWEST_DISCONNECTED and not is_line and contrast >= _CONTRAST
        return may_be_curves and _run_side_by_side(points, sides, spacings)

    # For each part of the division: whether its split is kept, and whether that crosses a valley.
    is_split, has_valley = np.zeros((2, len(division.contrasts)), dtype=bool)
    # Bottom up, keep a split if it crosses a valley, or if a split below it is kept.
    for split, kept, taken in division.sides():
        parts = slice(1 + 2 * split, 3 + 2 * split)
        whole = division.ended[split]
        has_valley[whole] = crosses = crosses_valley(parts, (kept, taken))
        # Taking the middle out of an arc leaves its two ends, which have edges to the middle but
        # none to each other. That gap alone is no reason to split.
        are_tied = crosses and min(division.ties[parts]) >= _DISCONNECTED
        are_ends = are_tied and not adjacency[kept][:, taken].nnz
        is_split[whole] = is_split[parts].any() or (crosses and not are_ends)
    # Top down, split such ends after all if the split that took their middle is kept.
    for split, whole in enumerate(division.ended):
        parts = slice(1 + 2 * split, 3 + 2 * split)
        is_split[parts] |= is_split[whole] & has_valley[parts]
    # Undo the other splits.
    merged = [0]
    for split, source in enumerate(division.sources):
        merged.append(split + 1 if is_split[division.ended[split]] else merged[source])
    return moved_to_neighbours(tree.dendrogram, renumber(np.array(merged)[division.finest]))


def shapes_of(embedding: ModeEmbedding, tree: ClusterTree) -> Integers:
    """Return the slices' labels by the valleys between them.

    All labels are 0 if there is no valley, or if the slices vary in too many directions.
    """
    is_flat = embedding.unexplained.sum() <= _MOST_UNEXPLAINED * embedding.energies.sum()
    # A thin tensor's slices have so few entries that each number of entries would make a cluster.
    is_searched = not (tree.connectivity or embedding.is_thin)
    if not (is_searched and is_flat and embedding.rank <= FEW_DIMENSIONS):
        return np.zeros(embedding.n, np.int64)
    valleys = between_valleys(tree)
    # Filling puts the slices that lack a column on one line, which has spurious valleys beside it,
    # and discrete values have gaps between them. So the complete slices must show a valley by
    # themselves, and after blurring.
    is_narrow = embedding.width <= FEW_DIMENSIONS
    is_complete = ~np.isnan(embedding.sample).any(axis=1)
    can_check = is_narrow and _FEWEST_DISCONNECTED <= is_complete.sum() < len(embedding.sample)
    if valleys.any() and (can_check or embedding.steps.any()):
        checked = embedding.blurred[is_complete if can_check else slice(None), : embedding.rank]
        valleys *= between_valleys(grow(checked)).any()
    return tree.points.on_slices(valleys)
