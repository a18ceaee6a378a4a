"""Views: several sets of coordinates for the same slices.

The directions with the most variance need not be those that separate the clusters, so each view
weighs the directions differently.
"""

import math

import numpy as np

from ...arrays import Floats
from ...low_rank import principal
from ...tucker import LEAST_RANK
from ..grow import Landmarks

# The views have room for this many clusters. The view `leading` has as many principal components.
ROOM = 6
# The number of components in the view `equalised`.
EQUALISED = 15


def on_sphere(points: Floats, softening: float = 0.0) -> Floats:
    """Return the points scaled to unit length, or only towards it if `softening` is positive.

    That share of the mean squared length is added to each point's, so that points near the centre
    stay near it.
    """
    squares = np.einsum("ij,ij->i", points, points)[:, None]
    return points / np.sqrt(squares + softening * squares.mean() + 1e-300)


def leading(points: Floats, count: int = 0) -> Floats:
    return points[:, : max(ROOM, count)]


def equalised(points: Floats, count: int = 0) -> Floats:
    """Return the components with more equal spreads, and the points with more equal lengths.

    Each component is divided by the square root of its norm, which is halfway to whitening.
    """
    points = points[:, : max(EQUALISED, 2 * count)]
    return on_sphere(points / np.sqrt(np.linalg.norm(points, axis=0) + 1e-300), softening=0.5)


def _without_levels(points: Landmarks, levels: Floats) -> Floats:
    slices = points.slices
    levels = (levels - levels.mean()) / points.scale
    # The columns are orthogonal, so these are the slopes of a regression. Rounding them keeps the
    # last bits of X from breaking ties between distances.
    slopes = np.round(levels @ slices / (np.einsum("ij,ij->j", slices, slices) + 1e-300), 5)
    # `slopes` is the constant slice in these coordinates. It lies only partly in their span, so
    # removing it shrinks its direction by the factor `kept`, and not to zero.
    direction = on_sphere(slopes[None])
    kept = math.sqrt(max(1 - slopes @ slopes, 0))
    vectors, values = principal(
        points.points - (1 - kept) * points.points @ direction.T @ direction
    )
    return vectors * values


def views_of(landmarks: Landmarks, levels: Floats, count: int = 0) -> list[Floats]:
    """Return four views of the landmarks, each scaled so that its mean squared length is one.

    `levels` has each slice's coordinate along the constant slice. One view leaves that direction
    out, so that the ensemble need not decide whether the levels are signal.

    The means of k clusters span up to k − 1 directions, so a large `count` widens the views.
    """
    points = landmarks.points
    has_more_than_levels = points.shape[1] > LEAST_RANK
    levelled = _without_levels(landmarks, levels) if has_more_than_levels else points
    views = [
        equalised(points, count), leading(points, count), on_sphere(points),
        equalised(levelled, count),
    ]  # fmt: skip
    size = np.sqrt(len(points))
    return [np.ascontiguousarray(view) / (np.linalg.norm(view) / size or 1) for view in views]
