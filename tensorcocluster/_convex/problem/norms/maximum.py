"""q = ∞: the dual ball is a cross-polytope, so projecting shrinks each entry by one threshold.

The threshold θ solves Σ max(|w| − θ, 0) = radius. The left side is convex and piecewise linear, so
Newton's method lands below the root after one step and then climbs to it exactly.
"""

from ...._core.arrays import Array, Floats, namespace
from ...._core.compiled import kernel, routine
from ...._core.compiled.simd import (
    LANES,
    exceeds,
    larger,
    like,
    load,
    magnitude,
    smaller,
    store,
    total,
)
from .general import Norm


@routine
def _above(entries: Floats, start: int, end: int, threshold: float) -> tuple[float, float]:
    """Return Σ max(|w| − threshold, 0) and the number of its positive terms."""
    mass = count = like(entries, 0)
    for at in range(start, end, LANES):
        rest = magnitude(load(entries, at, end - at)) - threshold
        mass += larger(rest, 0)
        count += exceeds(rest, 0)
    return total(mass), total(count)


@routine
def shrinkage(
    entries: Floats, start: int, end: int, radius: float, guess: float
) -> tuple[float, float]:
    """Return a row's threshold, and the factor that puts the shrunken row on the sphere.

    Rounding the threshold misses the sphere, by much where it dwarfs the radius.
    """
    threshold = guess
    mass, count = _above(entries, start, end, threshold)
    if count == 0 and threshold > 0:
        threshold = 0.0
        mass, count = _above(entries, start, end, threshold)
    for attempt in range(end - start + 2):
        previous, previous_count = threshold, count
        threshold = max(threshold + (mass - radius) / max(count, 1.0), 0.0)
        if threshold == previous:
            break
        mass, count = _above(entries, start, end, threshold)
        if count == previous_count or count == 0 or (attempt and count > previous_count):
            break
    return threshold, 1.0 if threshold == 0 else radius / mass if mass > 0 else 0.0


@kernel
def _shrink(entries: Floats, width: int, radii: Floats, excess: Floats, thresholds: Floats) -> None:
    for row in range(len(radii)):
        start, end = row * width, (row + 1) * width
        threshold, correction = shrinkage(entries, start, end, radii[row], thresholds[row])
        thresholds[row], excess[row] = threshold, threshold * width
        if threshold > 0:
            for at in range(start, end, LANES):
                w = load(entries, at, end - at)
                shrunk = w - larger(smaller(w, threshold), -threshold)
                store(entries, at, end - at, shrunk * correction)


class Maximum(Norm):
    tuned = True

    def project(self, rows: Array, radii: Array) -> Array:
        xp = namespace(rows)
        sizes = xp.abs(rows)
        threshold, previous = xp.zeros_like(radii), -1
        while True:
            rest = xp.clip(sizes - threshold[:, None], min=0.0)
            counts = xp.sum(xp.astype(rest > 0, rows.dtype), axis=1)
            if (count := int(xp.sum(rest > 0))) == previous:
                return xp.sign(rows) * rest
            step = (xp.sum(rest, axis=1) - radii) / xp.clip(counts, min=1.0)
            threshold, previous = threshold + xp.clip(step, min=0.0), count

    def project_in_place(self, rows: Floats, radii: Floats, excess: Floats, memo: Floats) -> None:
        _shrink(rows.ravel(), rows.shape[1], radii, excess, memo)
