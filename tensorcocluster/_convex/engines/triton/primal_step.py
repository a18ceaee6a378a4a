"""The update of U, in one pass."""

import torch
import triton
import triton.language as tl

from ..base import LARGEST_DELTA
from .launching import TILE, launch


@triton.jit
def _update_primal(
    U: tl.tensor,
    U_bar: tl.tensor,
    X: tl.tensor,
    C: tl.tensor,
    P: tl.tensor,
    swept: tl.tensor,
    V: tl.tensor,
    tau: tl.tensor,
    theta: tl.tensor,
    delta: tl.tensor,
    squares: tl.tensor,
    size: tl.tensor,
    TILE: tl.constexpr,
) -> None:
    at = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    mask = at < size
    step = tl.load(tau)
    u = tl.load(U + at, mask, 0.0)
    p = tl.load(P + at, mask, 0.0)
    residual = tl.load(X + at, mask, 0.0) - u
    if swept is not None:
        p += (tl.load(U_bar + at, mask, 0.0) - tl.load(swept + at, mask, 0.0)) * (1 / step)
        tl.store(P + at, p, mask)
    if delta is None:
        change = (residual - p) * (step / (1 + step))
    else:
        weight = tl.load(C + at, mask, 0.0) if C is not None else tl.full((TILE,), 1, u.dtype)
        steepest = weight * tl.load(delta)
        descent = (weight * residual - p) / (weight * step + 1)
        change = tl.minimum(tl.maximum(descent, -steepest - p), steepest - p) * step
    u += change
    ahead = u + change * tl.load(theta)
    tl.store(U + at, u, mask)
    tl.store(U_bar + at, ahead, mask)
    if swept is not None:
        tl.store(V + at, ahead, mask)
    tl.store(squares + tl.program_id(0), tl.sum(change * change))


class PrimalStep:
    """`Engine.update_primal` in place, for a loss whose slope is the residual clipped to ±δ.

    C is None if all weights are 1, and δ is None for the plain loss. Triton would pass a Python
    number in single precision, so τ, θ and δ are tensors.
    """

    def __init__(self, X: torch.Tensor, C: torch.Tensor | None, delta: float | None) -> None:
        self._data = X, C
        self.tau, self._theta = X.new_zeros(1), X.new_zeros(1)
        self._delta = None if delta is None else X.new_full((1,), min(delta, LARGEST_DELTA))
        self._squares = X.new_empty(triton.cdiv(X.numel(), TILE))
        self.U_bar = torch.empty_like(X)

    def set_steps(self, tau: float, theta: float) -> None:
        self.tau.fill_(tau)
        self._theta.fill_(theta)

    def __call__(
        self,
        U: torch.Tensor,
        P: torch.Tensor,
        swept: torch.Tensor | None = None,
        V: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """Update U and `U_bar`, and return ‖U⁺ − U‖².

        `swept` is what a sweep has made of Ū. Then (Ū − swept)/τ is its change of P = AᵀZ, and is
        first added to P. V gets a copy of the new Ū, for the next sweep.
        """
        steps = self.tau, self._theta, self._delta
        launch(
            _update_primal, len(self._squares), U, self.U_bar, *self._data, P, swept, V, *steps,
            self._squares, U.numel(), TILE,
        )  # fmt: skip
        return self._squares.sum()
