"""Any q from 1 to ∞. The tuned norms replace the two projections."""

import math
from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Array, Floats, namespace

_TINY = 1e-300
_NEWTON_STEPS = 100


def row_norms(rows: Array, q: float) -> Array:
    xp = namespace(rows)
    sizes = xp.abs(rows)
    if q in (1, 2):
        return xp.sum(sizes**q, axis=1) ** (1 / q)
    peaks = xp.max(sizes, axis=1)
    if q == math.inf:
        return peaks
    # Dividing by the peak keeps large powers from overflowing or vanishing.
    return peaks * xp.sum((sizes / xp.where(peaks > 0, peaks, 1.0)[:, None]) ** q, axis=1) ** (
        1 / q
    )


@dataclass(frozen=True)
class Norm:
    q: float

    tuned = False
    """Whether `project_in_place` is compiled, and accurate in single precision."""
    projects_by_scaling = False
    """Whether the projection needs only each row's sum of squares."""

    @property
    def dual(self) -> float:
        """q*, with 1/q + 1/q* = 1."""
        return math.inf if self.q == 1 else 1 / (1 - 1 / self.q)

    def root(self, sizes: Floats) -> Floats:
        """Turn the kernels' sizes, which for q = 2 are sums of squares, into norms."""
        return np.sqrt(sizes) if self.q == 2 else sizes

    def project(self, rows: Array, radii: Array) -> Array:
        """Project each row onto the q*-ball of its radius."""
        xp = namespace(rows)
        wide, radii = xp.astype(rows, xp.float64), xp.astype(radii, xp.float64)
        outside = (row_norms(wide, self.dual) > radii)[:, None]
        # Newton's method needs a point outside the ball, so rows inside get a dummy one.
        with np.errstate(under="ignore", over="ignore"):
            sizes = xp.where(outside, xp.abs(wide) / xp.clip(radii, min=_TINY)[:, None], 2.0)
            nearest = self._nearest_on_unit_sphere(xp.clip(sizes, min=_TINY, max=1 / _TINY))
        return xp.astype(
            xp.where(outside, xp.sign(wide) * nearest * radii[:, None], wide), rows.dtype
        )

    def _nearest_on_unit_sphere(self, w: Array) -> Array:
        """Solve u + t u^(p−1) = w and ‖u‖_p = 1, for p = q*, by Newton's method in logarithms."""
        xp, p = namespace(w), self.dual
        log_w = xp.log(w)
        log_t = high = xp.log(row_norms(w, self.q))[:, None]
        low = high - 50
        for _ in range(_NEWTON_STEPS):
            # log(u + t u^(p−1)) is convex in log u, so Newton descends to the root from above.
            log_u = xp.minimum(log_w, (log_w - log_t) / (p - 1))
            for _ in range(_NEWTON_STEPS):
                log_sum = xp.logaddexp(log_u, log_t + (p - 1) * log_u)
                share = xp.exp(log_t + (p - 1) * log_u - log_sum)
                slope = 1 + (p - 2) * share
                log_u = log_u - (log_sum - log_w) / slope
                if xp.max(log_sum - log_w) < 1e-8:
                    break
            peak = xp.max(log_u, axis=1, keepdims=True)
            powers = xp.exp(p * (log_u - peak))
            total = xp.sum(powers, axis=1, keepdims=True)
            log_norm = peak + xp.log(total) / p
            if xp.max(xp.abs(log_norm)) < 1e-12:
                break
            low, high = xp.where(log_norm > 0, log_t, low), xp.where(log_norm < 0, log_t, high)
            descent = xp.sum(powers * share / slope, axis=1, keepdims=True) / total
            newton = log_t + log_norm / xp.clip(descent, min=1e-100)
            log_t = xp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return xp.exp(log_u - log_norm)

    def project_in_place(self, rows: Floats, radii: Floats, excess: Floats, memo: Floats) -> None:
        """Project NumPy rows, and write how far outside its ball each one lay to `excess`.

        `memo` keeps one number a row from one call to the next.
        """
        excess[:] = row_norms(rows, self.dual) - radii
        rows[:] = self.project(rows, radii)
