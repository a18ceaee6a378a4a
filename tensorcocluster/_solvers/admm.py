"""ADMM:  U⁺ solves the tensor Sylvester equation  U + ρ Σ_j U ×_j L_j = X + Aᵀ(ρV − Z).

That needs the plain loss. Any other is split off like the penalty, with a dual Y of its own and a
step σ of at most 1:  σU⁺ + ρ Σ_j U⁺ ×_j L_j = σU − (2Y⁺ − Y) + Aᵀ(ρV − Z).
"""

from .._engines.base import Engine, Tensor, extrapolated
from .._operators.sylvester import SylvesterSolver, spectrum_bytes
from .._problem import Problem
from .two_block import TwoBlock, reflected

# The eigendecomposition of a mode this long takes about 3 GB and some minutes.
LONGEST_MODE = 10_000


class ADMM(TwoBlock):
    first_tau = 4 / 3

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        problem = engine.problem
        spectra = {mode: problem.graphs[mode].spectrum for mode in problem.clustered}
        self._sylvester = SylvesterSolver(spectra, like=U)
        self._Y = self._previous_Y = None if problem.is_plain else -self.P

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        n = max((problem.shape[mode] for mode in problem.clustered), default=0)
        if n > LONGEST_MODE:
            raise ValueError(
                f"solver='admm' needs the eigendecomposition of a mode of {n:,} slices, which "
                f"takes about {spectrum_bytes(n) / 1e9:,.1f} GB of memory; its limit is "
                f"{LONGEST_MODE:,} slices. Use solver='auto' or 'generalized_admm'."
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
