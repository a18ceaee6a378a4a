"""q = 1: the dual ball is a box, so projecting clips each entry."""

from ...._core.arrays import Array, Floats, namespace
from ...._core.compiled import kernel
from ...._core.compiled.simd import LANES, larger, largest, like, load, magnitude, smaller, store
from .general import Norm


@kernel
def _clip(entries: Floats, width: int, radii: Floats, excess: Floats) -> None:
    for row in range(len(radii)):
        upper, lower = like(entries, radii[row]), like(entries, -radii[row])
        peak, end = like(entries, 0), (row + 1) * width
        for at in range(row * width, end, LANES):
            w = load(entries, at, end - at)
            peak = larger(peak, magnitude(w))
            store(entries, at, end - at, larger(smaller(w, upper), lower))
        excess[row] = largest(peak) - largest(upper)


class Manhattan(Norm):
    tuned = True

    def project(self, rows: Array, radii: Array) -> Array:
        xp = namespace(rows)
        return xp.maximum(xp.minimum(rows, radii[:, None]), -radii[:, None])

    def project_in_place(self, rows: Floats, radii: Floats, excess: Floats, memo: Floats) -> None:
        _clip(rows.ravel(), rows.shape[1], radii, excess)
