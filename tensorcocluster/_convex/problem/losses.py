"""The losses. Each is one class, and `LOSSES` lists them by the name that a caller gives.

The loss term of F is Σ c ℓ(x − u) over the entries. Where an entry is missing, X holds any number
and C a zero.
"""

import math
from typing import NamedTuple, Self

from ..._core.arrays import Array, namespace

Box = tuple[Array, Array]
"""A lower and an upper bound between which the entries of some optimum lie."""
_TINY, _BEYOND_ANY_BOX = 1e-150, 1e30


class _Parameters(NamedTuple):
    """A named tuple, so that a loss can be an argument of a function that JAX compiles."""

    delta: float = math.inf


class Loss(_Parameters):
    """A convex function ℓ of the residual r = x − u, which is about r²/2 near zero.

    `delta` is the size of residual at which ℓ departs from r²/2, or ∞ if it never does. It is in
    the units of the data: multiplying both r and δ by s must multiply ℓ by s². The methods work
    entry by entry, on arrays of any library.
    """

    name: str
    """What a caller passes as `loss`."""
    has_delta = True
    """Whether it takes a `delta`. If the caller gives none, it is estimated from the noise."""
    has_clipped_slope = False
    """Whether ℓ′(r) is exactly r clipped to ±δ. Such a loss has a compiled prox, and lets a solve
    clip far entries without changing the answer."""

    def value(self, residual: Array) -> Array:
        """Return ℓ(r)."""
        raise NotImplementedError

    def prox(self, U: Array, X: Array, C: Array, P: Array, tau: float) -> Array:
        """Return the prox of τ c ℓ(x − ·) at U − τP."""
        raise NotImplementedError

    def conjugate_slope(self, slope: Array) -> Array:
        """Return the residual at which ℓ has this slope, which is the derivative of ℓ*.

        Where ℓ is never so steep, return a huge number of the slope's sign.
        """
        raise NotImplementedError

    def in_units_of(self, scale: float) -> Self:
        """Return the same loss for data that have been divided by `scale`."""
        return self._replace(delta=self.delta / scale)

    def is_squared_up_to(self, residual: float) -> bool:
        """Say whether ℓ(r) is r²/2 for every r up to this size."""
        return self.has_clipped_slope and self.delta >= residual


class Squared(Loss):
    """ℓ(r) = r²/2."""

    name = "squared"
    has_delta = False
    has_clipped_slope = True

    def value(self, residual: Array) -> Array:
        return 0.5 * residual * residual

    def prox(self, U: Array, X: Array, C: Array, P: Array, tau: float) -> Array:
        return U + tau * (C * (X - U) - P) / (1 + tau * C)

    def conjugate_slope(self, slope: Array) -> Array:
        return slope


class Huber(Loss):
    """ℓ(r) = r²/2 up to δ, and δ(|r| − δ/2) beyond."""

    name = "huber"
    has_clipped_slope = True

    def value(self, residual: Array) -> Array:
        slope = residual.clip(-self.delta, self.delta)
        return slope * (residual - 0.5 * slope)

    def prox(self, U: Array, X: Array, C: Array, P: Array, tau: float) -> Array:
        slope = ((X - U + tau * P) / (1 + tau * C)).clip(-self.delta, self.delta)
        return U + tau * (C * slope - P)

    def conjugate_slope(self, slope: Array) -> Array:
        too_steep = namespace(slope).sign(slope - slope.clip(-self.delta, self.delta))
        return slope + too_steep * _BEYOND_ANY_BOX


LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (Squared, Huber)}
SQUARED = Squared()


def dual_terms(loss: Loss, X: Array, C: Array, P: Array, box: Box) -> Array:
    """Return each entry's term of G: the least c ℓ(x − u) + p u over the u in the box."""
    U = (X - loss.conjugate_slope(P / (C + _TINY))).clip(*box)
    return C * loss.value(X - U) + P * U
