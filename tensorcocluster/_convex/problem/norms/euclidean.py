"""q = 2: the dual ball is round, so projecting scales a row."""

from ...._core.arrays import Array, namespace
from .general import Norm, row_norms


class Euclidean(Norm):
    tuned = True
    projects_by_scaling = True

    def project(self, rows: Array, radii: Array) -> Array:
        xp = namespace(rows)
        lengths = row_norms(rows, 2)
        outside = lengths > radii
        return rows * xp.where(outside, radii / xp.where(outside, lengths, 1.0), 1.0)[:, None]
