"""q = 2: the dual ball is round, so projecting scales a row."""

from ...._core.arrays import Array, namespace
from .general import Norm


class Euclidean(Norm):
    tuned = True
    projects_by_scaling = True

    def project(self, rows: Array, radii: Array) -> Array:
        xp = namespace(rows)
        squares = xp.sum(rows * rows, axis=1)
        outside = xp.sqrt(squares) > radii
        # The root has no gradient at zero, so a row inside its ball gets a dummy length.
        factors = radii / xp.sqrt(xp.where(outside, squares, 1.0))
        return rows * xp.where(outside, factors, 1.0)[:, None]
