"""The projection on the dual balls, for a caller's arrays.

An engine projects finite numbers of about unit size. A caller's may have any size, be NaN, need
gradients, or be traced.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, computing_on, namespace
from ..._core.autodiff import Opaque, can_be_read, without_gradient
from ..problem.norms import Norm


@dataclass(frozen=True)
class _Iterated(Opaque):
    """The projection for a q other than 1, 2 or ∞, whose loops must see the numbers."""

    norm: Norm

    def forward(self, tensor: Array, radii: Array, with_memo: bool) -> tuple[Array]:
        rows = tensor.reshape(-1, tensor.shape[-1])
        with computing_on(rows):  # it works in float64
            return (self.norm.project(rows, radii.reshape(-1)).reshape(tensor.shape),)

    def backward(self, G: Array, tensor: Array, radii: Array, *outputs: Array) -> tuple[Array, ...]:
        """Differentiate the conditions on the projection y of a row w that lies outside its ball.

        They are y + μg = w and ⟨g, y⟩ = r, where g is the gradient of the dual norm at y. So
        dy = K(dw − g dμ) for a diagonal K, and ⟨g, dy⟩ = dr.
        """
        xp, p, y, r = namespace(G), self.norm.dual, outputs[0], radii[..., None]

        def inner(a: Array, b: Array) -> Array:
            return xp.sum(a * b, axis=-1, keepdims=True)

        is_outside = xp.any(y != tensor, axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            u = xp.where(r > 0, y / r, 1.0)
            g, mu_over_r = xp.sign(u) * xp.abs(u) ** (p - 1), inner(tensor - y, u) / r
            curvatures = (p - 1) * xp.abs(u) ** (p - 2) * mu_over_r.clip(min=1e-30)
            K = xp.where(is_outside & (r > 0), 1 / (1 + curvatures), 0.0)
        of_radii = inner(g, K * G) / inner(g, K * g).clip(min=1e-30)
        return xp.where(is_outside, K * (G - g * of_radii), G), of_radii[..., 0]


def _clipped(rows: Array, radii: Array) -> Array:
    """Project for q = 1. `minimum` and `maximum` would give a radius of zero no gradient."""
    xp = namespace(rows)
    return xp.where(rows > radii, radii, xp.where(rows < -radii, -radii, rows))


def _at_any_scale(rows: Array, radii: Array, norm: Norm) -> Array:
    """Project each row at about unit size, where its squares neither overflow nor vanish."""
    xp = namespace(rows)
    tiny = float(xp.finfo(rows.dtype).smallest_normal)
    peaks = xp.max(xp.abs(without_gradient(rows)), axis=1)
    scales = 2.0 ** xp.floor(xp.log2(xp.where(peaks > 0, peaks, 1.0).clip(tiny, 1 / tiny)))
    # A scaled row lies inside any ball larger than this, and infinity would spoil the gradient.
    largest = 8 * rows.shape[1]
    scaled, scaled_radii = rows / scales[:, None], (radii / scales).clip(max=largest)
    if norm.tuned:
        nearest = norm.project(scaled, scaled_radii)
    elif can_be_read(scaled) and can_be_read(scaled_radii):
        nearest = _Iterated(norm).forward(scaled, scaled_radii, False)[
            0
        ]  # autograd follows its loops
    else:
        nearest = _Iterated(norm)(scaled, scaled_radii)
    is_inside = xp.all(nearest == scaled, axis=1, keepdims=True)
    nearest = xp.where(is_inside, rows, nearest * scales[:, None])
    return xp.where(xp.all(xp.isfinite(rows), axis=1, keepdims=True), nearest, xp.nan)


def project_rows(rows: Array, radii: Array, norm: Norm) -> Array:
    """Return each row's projection. It is NaN wherever it depends on a NaN."""
    xp = namespace(rows)
    with np.errstate(all="ignore"):
        nearest = (
            _clipped(rows, radii[:, None]) if norm.q == 1 else _at_any_scale(rows, radii, norm)
        )
        # A ball of radius zero has no inside in which an entry could move.
        nearest = xp.where((radii[:, None] == 0) & (rows == 0), 0.0, nearest)
        return xp.where(xp.isnan(radii)[:, None], xp.nan, nearest)
