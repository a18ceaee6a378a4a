"""The loss Σ c ℓ(x − u), entry by entry. X has a number where an entry is missing, and C a zero.

The losses are named tuples so that they can be arguments of a function that JAX compiles.
"""

import math
from typing import NamedTuple

from .._arrays import Array, namespace

Box = tuple[Array, Array]
"""The least and the greatest value that some optimum takes."""
_TINY, _BEYOND_ANY_BOX = 1e-150, 1e30


class Squared(NamedTuple):
    """ℓ(r) = r²/2."""

    @property
    def delta(self) -> float:
        return math.inf

    def value(self, residual: Array) -> Array:
        return 0.5 * residual * residual

    def prox(self, U: Array, X: Array, C: Array, P: Array, tau: float) -> Array:
        """The proximal step of length τ from U − τP."""
        return U + tau * (C * (X - U) - P) / (1 + tau * C)

    def conjugate_slope(self, slope: Array) -> Array:
        """The derivative of ℓ*: the residual at which ℓ has this slope."""
        return slope


class Huber(NamedTuple):
    """ℓ(r) = r²/2 up to δ, and δ(|r| − δ/2) beyond."""

    delta: float

    def value(self, residual: Array) -> Array:
        slope = residual.clip(-self.delta, self.delta)
        return slope * (residual - 0.5 * slope)

    def prox(self, U: Array, X: Array, C: Array, P: Array, tau: float) -> Array:
        slope = ((X - U + tau * P) / (1 + tau * C)).clip(-self.delta, self.delta)
        return U + tau * (C * slope - P)

    def conjugate_slope(self, slope: Array) -> Array:
        too_steep = namespace(slope).sign(slope - slope.clip(-self.delta, self.delta))
        return slope + too_steep * _BEYOND_ANY_BOX


Loss = Squared | Huber


def dual_terms(loss: Loss, X: Array, C: Array, P: Array, box: Box) -> Array:
    """Return each entry's term of G: the least c ℓ(x − u) + p u over the u in the box."""
    U = (X - loss.conjugate_slope(P / (C + _TINY))).clip(*box)
    return C * loss.value(X - U) + P * U
