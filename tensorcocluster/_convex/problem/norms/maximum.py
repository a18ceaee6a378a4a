"""q = ∞: the dual ball is a cross-polytope, so projecting shrinks each entry by one threshold.

The threshold θ solves Σ max(|w| − θ, 0) = radius. The left side is convex and piecewise linear, so
Newton's method lands below the root after one step and then climbs to it exactly.
"""

import numpy as np

from ...._core.arrays import Array, Floats, beside, namespace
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
        """Find θ by sorting, which has no loop for `jit` or `vmap` to stop at.

        Entries are measured down from the row's peak, so that a small radius keeps its digits.
        """
        xp, radii = namespace(rows), radii[:, None]
        sizes = xp.abs(rows)
        deficits = xp.max(sizes, axis=1, keepdims=True) - sizes
        sums = xp.cumulative_sum(xp.sort(deficits, axis=1, stable=False), axis=1)
        counts = beside(rows, np.arange(1, rows.shape[1] + 1), rows.dtype)
        new_peaks = xp.min((radii + sums) / counts, axis=1, keepdims=True)
        shrunk = xp.where(deficits <= new_peaks, new_peaks - deficits, 0.0)
        shrunk = xp.where(rows < 0, -shrunk, shrunk)  # `sign` fails under `torch.vmap`
        return xp.where(xp.sum(sizes, axis=1, keepdims=True) > radii, shrunk, rows)

    def project_in_place(self, rows: Floats, radii: Floats, excess: Floats, memo: Floats) -> None:
        _shrink(rows.ravel(), rows.shape[1], radii, excess, memo)
