"""ADMM, whose update of U solves a tensor Sylvester equation."""

from ..engines.base import Engine, Tensor, extrapolated
from ..operators.sylvester import SylvesterSolver, spectrum_bytes
from ..problem import Problem
from .two_block import TwoBlock, reflected

# The eigendecomposition of a mode this long takes about 3 GB and some minutes.
LONGEST_MODE = 10_000


class ADMM(TwoBlock):
    """Section 2.1 of the paper, and section 5 for tensors. With AᵀA U = Σ_j U ×_j D_jᵀD_j:

        (I + ρ AᵀA) U⁺ = X + Aᵀ(ρV⁺ − Z⁺)

    Putting ρV⁺ = ρ AU − (Z⁺ − Z) eliminates V:

        Z⁺ = project(Z + ρ AU)
        U⁺ = U + (I + ρ AᵀA)⁻¹ (X − U − Aᵀ(2Z⁺ − Z))

    That needs the plain loss. Any other loss gets its own copy of U, as the penalty has V, with a
    dual variable Y and a step σ of at most 1:

        Y⁺ = Y + σ (U − the prox of loss/σ at U + Y/σ)
        U⁺ = U − (σI + ρ AᵀA)⁻¹ (2Y⁺ − Y + Aᵀ(2Z⁺ − Z))
    """

    first_tau = 4 / 3

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        problem = engine.problem
        spectra = {mode: problem.graphs[mode].spectrum for mode in problem.clustered}
        self._sylvester = SylvesterSolver(spectra, like=U)
        self._Y = self._previous_Y = None if problem.is_plain else -self.P

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        for mode in problem.clustered:
            ADMM.check_length(problem.shape[mode])

    @staticmethod
    def check_length(n: int) -> None:
        if n > LONGEST_MODE:
            raise ValueError(
                f"solver='admm' needs the eigendecomposition of a mode of {n:,} slices, which "
                f"takes about {spectrum_bytes(n) / 1e9:,.1f} GB of memory; its limit is "
                f"{LONGEST_MODE:,} slices. Use solver='auto' or 'generalized_admm'."
            )

    def rho_for(self, tau: float) -> float:
        return 2 / (3 * tau)

    def updated_U(self, U: Tensor, gradient: Tensor) -> Tensor:
        engine, rho = self.engine, self.rho
        if self._Y is None:
            return U + self._sylvester.solve(engine.X - U - gradient, rho)
        sigma = min(2 * rho, 1.0)
        Y = extrapolated(self._Y, self._previous_Y, self._momentum_weight)
        copy_of_U = engine.problem.loss.prox(U, engine.X, engine.C, -Y, 1 / sigma)
        self._previous_Y = self._Y
        self._Y = Y + sigma * (U - copy_of_U)
        return U - self._sylvester.solve((reflected(self._Y, Y) + gradient) / sigma, rho / sigma)
