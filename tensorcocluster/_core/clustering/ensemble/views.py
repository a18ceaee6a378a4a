"""Readings of the same slices, since the strongest directions need not be the telling ones."""

import math

import numpy as np

from ...arrays import Floats
from ...low_rank import principal
from ...tucker import LEAST_RANK
from ..grow import Landmarks

# The components in the view of the leading ones, and in an equalised view.
_LEADING, EQUALISED = 6, 15


def on_sphere(points: Floats, softening: float = 0.0) -> Floats:
    """Keep only the points' directions. `softening` keeps central ones from being pushed out."""
    squares = np.einsum("ij,ij->i", points, points)[:, None]
    return points / np.sqrt(squares + softening * squares.mean() + 1e-300)


def leading(points: Floats) -> Floats:
    return points[:, :_LEADING]


def equalised(points: Floats) -> Floats:
    """Halve the lead of the strong directions, on a log scale, and that of the far points."""
    points = points[:, :EQUALISED]
    return on_sphere(points / np.sqrt(np.linalg.norm(points, axis=0) + 1e-300), softening=0.5)


def _without_levels(points: Landmarks, levels: Floats) -> Floats:
    """Return the principal components that the slices would have, less their mean entries."""
    slices, levels = points.slices, (levels - levels.mean()) / points.scale
    # The columns are orthogonal, so these are the slopes of a regression. Rounding them keeps the
    # last bits of X from breaking ties between distances.
    slopes = np.round(levels @ slices / (np.einsum("ij,ij->j", slices, slices) + 1e-300), 5)
    direction, kept = on_sphere(slopes[None]), math.sqrt(max(1 - slopes @ slopes, 0))
    vectors, values = principal(
        points.points - (1 - kept) * points.points @ direction.T @ direction
    )
    return vectors * values


def views_of(landmarks: Landmarks, levels: Floats) -> list[Floats]:
    """Return the views of some principal components, each with a mean square of one.

    `levels` has each slice's coordinate along the constant slice. One view is without it, so that
    nothing need decide whether it is signal.
    """
    points = landmarks.points
    has_more_than_levels = points.shape[1] > LEAST_RANK
    levelled = _without_levels(landmarks, levels) if has_more_than_levels else points
    views = [equalised(points), leading(points), on_sphere(points), equalised(levelled)]
    size = np.sqrt(len(points))
    return [np.ascontiguousarray(view) / (np.linalg.norm(view) / size or 1) for view in views]
