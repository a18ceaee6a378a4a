"""ADMM:  U⁺ solves the tensor Sylvester equation  U + ρ Σ_j U ×_j L_j = X + Aᵀ(ρV − Z).

Missing entries are filled from U in every iteration, which is one step of majorisation.
"""

import opt_einsum

from .._arrays import Array, along, beside, library
from .._engines.base import Engine, Tensor
from .._problem import Problem
from .two_block import TwoBlock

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
    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self._sylvester = Sylvester(engine.problem, U)

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        n = max((problem.shape[mode] for mode in problem.clustered), default=0)
        if n > LONGEST_MODE:
            raise ValueError(
                f"solver='admm' needs the eigendecomposition of a mode of {n:,} slices, which "
                f"takes about {32 * n**2 / 1e9:,.1f} GB of memory; its limit is {LONGEST_MODE:,} "
                "slices. Use solver='auto' or 'generalized_admm'."
            )

    def default_rho(self, iteration: int) -> float:
        return max(iteration / 6, 0.5)

    def update(self, U: Tensor, right_side: Tensor) -> Tensor:
        return U + self._sylvester.solve(right_side, self.rho)
