"""Davis–Yin splitting, which here is AMA, or projected gradient ascent on the dual:

    U = X − AᵀZ,    Z⁺ = projection of Z + ρ AU

Acceleration is FISTA, restarted when a step turns against the momentum. The loss must be strongly
convex, so missing entries are majorised: filled from U whenever the filled problem is near solved.
"""

from .._arrays import Array
from .._engines.base import Engine, Tensor, difference, extrapolated
from .._problem import Problem
from .base import Momentum, Solver


def safe_rho(bound: float, accelerate: bool, rho: float | None, solver: str) -> float:
    """Return a step for an operator with ‖A‖² ≤ bound: the one given, if it is safe."""
    if rho is None:
        return (1.0 if accelerate else 1.9) / bound
    if rho > (1 + 1e-9) / bound if accelerate else rho >= 2 / bound:
        rule = (
            f"at most 1/‖A‖² = {1 / bound:.6g}" if accelerate else f"below 2/‖A‖² = {2 / bound:.6g}"
        )
        raise ValueError(
            f"rho={rho:g} is not a safe step for solver={solver!r} with accelerate={accelerate}: "
            f"it must be {rule}. Lower it, or leave rho=None."
        )
    return rho


def filled(X: Array, C: Array, U: Array) -> Array:
    return X + (1 - C) * U


def _missing_part(T: Array, C: Array) -> Array:
    return (1 - C) * T


def refill(engine: Engine, U: Tensor, target: Tensor, squared_error: float) -> Tensor | None:
    """Return the data filled from U, if that moves them by more than U's own error."""
    if isinstance(engine.C, float):
        return None
    move = engine.apply(_missing_part, engine.apply(difference, U, target), engine.C)
    if engine.inner(move, move) <= squared_error:
        return None
    return engine.apply(filled, engine.X, engine.C, U)


class DualAscent:
    """The iteration on complete data `target`, for all modes or one."""

    def __init__(
        self, engine: Engine, target: Tensor, rho: float, accelerate: bool, mode: int | None = None
    ) -> None:
        self.engine, self.target, self.rho, self.mode = engine, target, rho, mode
        self.U = self._previous = engine.apply(difference, target, engine.adjoint(mode))
        self._momentum, self._weight, self.n_steps = Momentum(accelerate), 0.0, 0

    def step(self) -> Tensor:
        """Return the change in U."""
        engine, U_bar = self.engine, self.U
        if self._momentum.enabled:
            engine.extrapolate(self._weight, self.mode)
            U_bar = engine.apply(extrapolated, self.U, self._previous, self._weight)
        engine.update_duals(U_bar, self.rho, self.mode)
        self._previous, self.U = (
            self.U,
            engine.apply(difference, self.target, engine.adjoint(self.mode)),
        )
        change = engine.apply(difference, self.U, self._previous)
        if self._momentum.enabled:
            against = engine.inner(engine.apply(difference, U_bar, self.U), change) > 0
            self._weight = self._momentum.next(restart=against)
        self.n_steps += 1
        return change


class DavisYin(Solver):
    tensors = 12
    needs_plain_terms = True

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.rho = safe_rho(engine.problem.squared_norm_bound(), accelerate, rho, "davis_yin")
        target = engine.apply(filled, engine.X, engine.C, U)
        self._ascent = DualAscent(engine, target, self.rho, accelerate)

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        safe_rho(problem.squared_norm_bound(), accelerate, rho, "davis_yin")

    def step(self) -> None:
        engine, ascent = self.engine, self._ascent
        change = ascent.step()
        self.U = ascent.U
        if engine.problem.units.n_missing and ascent.n_steps >= 5:
            error = ascent.n_steps**2 * engine.inner(change, change)
            if (target := refill(engine, self.U, ascent.target, error)) is not None:
                self._ascent = DualAscent(engine, target, self.rho, self.accelerate)
