"""ADMM:  U⁺ solves the tensor Sylvester equation  U + ρ Σ_j U ×_j L_j = X + Aᵀ(ρV − Z).

That needs the plain loss. Any other is split off like the penalty, with a dual Y of its own and a
step σ of at most 1:  σU⁺ + ρ Σ_j U⁺ ×_j L_j = σU − (2Y⁺ − Y) + Aᵀ(ρV − Z).
"""

import opt_einsum

from .._arrays import Array, along, beside, library
from .._engines.base import Engine, Tensor, extrapolated
from .._problem import Problem
from .two_block import TwoBlock, reflected

# Its eigendecomposition takes about 3 GB and some minutes.
LONGEST_MODE = 10_000


class Sylvester:
    """I + ρ Σ_j L_j is diagonal in the eigenvectors of the L_j, whatever ρ is."""

    def __init__(self, problem: Problem, like: Array) -> None:
        order, self.eigenvalues, bases = len(problem.shape), 0.0, []
        for mode in problem.clustered:
            values, vectors = problem.graphs[mode].spectrum
            bases.append(beside(like, vectors, like.dtype))
            self.eigenvalues = self.eigenvalues + along(
                beside(like, values, like.dtype), mode, order
            )
        nodes = [opt_einsum.get_symbol(mode) for mode in range(order)]
        waves = [opt_einsum.get_symbol(m + order * (m in problem.clustered)) for m in range(order)]
        pairs = ",".join(nodes[mode] + waves[mode] for mode in problem.clustered)
        shapes = [problem.shape, *(basis.shape for basis in bases)]
        self._there, self._back = (
            opt_einsum.contract_expression(f"{''.join(a)},{pairs}->{''.join(b)}", *shapes)
            for a, b in ((nodes, waves), (waves, nodes))
        )
        self._bases, self._backend = bases, library(like)

    def solve(self, right_side: Array, rho: float) -> Array:
        diagonal = self._there(right_side, *self._bases, backend=self._backend)
        scaled = diagonal / (1 + rho * self.eigenvalues)
        return self._back(scaled, *self._bases, backend=self._backend)


class ADMM(TwoBlock):
    first_tau = 4 / 3

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self._sylvester = Sylvester(engine.problem, U)
        self._Y = self._previous_Y = None if engine.problem.is_plain else -self.P

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        n = max((problem.shape[mode] for mode in problem.clustered), default=0)
        if n > LONGEST_MODE:
            raise ValueError(
                f"solver='admm' needs the eigendecomposition of a mode of {n:,} slices, which "
                f"takes about {32 * n**2 / 1e9:,.1f} GB of memory; its limit is {LONGEST_MODE:,} "
                "slices. Use solver='auto' or 'generalized_admm'."
            )

    def rho_for(self, tau: float) -> float:
        return 2 / (3 * tau)

    def update(self, U: Tensor, pull: Tensor) -> Tensor:
        engine, sigma = self.engine, min(2 * self.rho, 1.0)
        if self._Y is None:
            return U + self._sylvester.solve(engine.X - U - pull, self.rho)
        Y = extrapolated(self._Y, self._previous_Y, self._weight)
        fitted = engine.problem.loss.prox(U, engine.X, engine.C, -Y, 1 / sigma)
        self._previous_Y, self._Y = self._Y, Y + sigma * (U - fitted)
        return U - self._sylvester.solve((reflected(self._Y, Y) + pull) / sigma, self.rho / sigma)
