"""Put the slices on a line that runs from one side of a possible valley to the other.

The clusters were chosen on the same slices, and a direction that is fitted to them would show a
gap even in noise. So the slices are split into folds, and each fold is projected on a line that
was learnt from the other folds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import nearest_centre, squares_to_centre
from .slices import Sides, Slices

_FOLDS = 3
# More slices of one side than this would hardly change the direction.
_MOST_LEARNT = 2000
# The covariance is shrunk towards a multiple of the identity, which counts as this many slices for
# each coordinate.
_PRIOR_SLICES = 40
# A slice is left out beyond this share of the distance from the line to a third cluster. At one
# half, enough of that cluster's tail would remain to fill a shallow valley.
_CORRIDOR = 0.3


class Line(NamedTuple):
    """The position and the label of each slice that is counted."""

    positions: Floats
    labels: Integers


Projection = Callable[[Slices, Sides, np.ndarray], tuple[Floats, float]]
"""Given a mask of held-out slices, returns their positions, with NaN for those not to be counted,
and the furthest that one step of a discrete entry moves a position."""


def straight(slices: Slices, sides: Sides, is_held_out: np.ndarray) -> tuple[Floats, float]:
    """Project on Fisher's discriminant direction, with the sides' means at −½ and ½."""
    first, second = (
        slices.points[np.flatnonzero(mask & ~is_held_out)[:_MOST_LEARNT]]
        for mask in sides.masks(slices.labels)
    )
    start, end = first.mean(axis=0), second.mean(axis=0)
    residuals = np.vstack([first - start, second - end])
    scatter = residuals.T @ residuals
    prior = (_PRIOR_SLICES * np.trace(scatter) / len(residuals) + 1e-12) * np.eye(len(scatter))
    whitening = np.linalg.inv(np.linalg.cholesky(scatter + prior)).T

    middle, axis = (start + end) / 2, (end - start) @ whitening
    squared_length = axis @ axis + 1e-300
    direction = whitening @ axis / squared_length
    points = slices.points[is_held_out] - middle
    positions = points @ direction

    # A third cluster beside the line would fill the valley. It is cut off by a plane parallel to
    # the line, and not by its labels: two cells of a partition narrow where they meet a third,
    # which would look like a valley.
    thirds = (np.delete(slices.means, [sides.cluster, *sides.others], axis=0) - middle) @ whitening
    along = thirds @ axis / squared_length
    normals = (thirds - along[:, None] * axis)[np.abs(along) < 0.5]
    heights = points @ (whitening @ normals.T)
    # A corridor narrower than a step would keep only a few of the discrete values, far apart.
    steps = np.abs(slices.moves @ (whitening @ normals.T)).max(axis=0, initial=0)
    widths = np.maximum(_CORRIDOR * (normals**2).sum(axis=1), steps)
    positions[(heights > widths).any(axis=1)] = np.nan
    return positions, np.abs(slices.moves @ direction).max(initial=0)


def curved(slices: Slices, sides: Sides, is_held_out: np.ndarray) -> tuple[Floats, float]:
    """Take the signed distance from the cluster's border, however that bends."""
    points, is_inside = slices.points[is_held_out], slices.labels == sides.cluster
    to_inside, to_outside = (
        np.sqrt(squares_to_centre(points, known, nearest_centre(points, known)))
        for known in (slices.points[mask & ~is_held_out] for mask in (is_inside, ~is_inside))
    )
    return (to_inside - to_outside) / 2, np.linalg.norm(slices.moves, axis=1).max(initial=0)


def cross_fitted_line(
    slices: Slices, sides: Sides, project: Projection, rng: np.random.Generator
) -> Line:
    """Split each cluster into random folds, and project each fold as the others have taught."""
    n = len(slices.labels)
    folds, positions = np.empty(n, np.int64), np.empty(n)
    folds[np.lexsort((rng.random(n), slices.labels))] = np.arange(n) % _FOLDS
    for fold in range(_FOLDS):
        held_out, step = project(slices, sides, folds == fold)
        # Discrete values have valleys between them, which noise of half a step fills.
        positions[folds == fold] = held_out + step / 2 * rng.normal(size=len(held_out))
    is_counted = ~np.isnan(positions)
    return Line(positions[is_counted], slices.labels[is_counted])
