"""Davis–Yin splitting, which for this problem is AMA: projected gradient ascent on the dual."""

from ..._core.arrays import Array
from ..engines.base import Engine, Tensor, difference, extrapolated
from ..problem import Problem
from .base import Momentum, Solver

# With momentum U oscillates, so its last change understates its error. The estimate of the squared
# error is multiplied by this, or the missing entries are refilled too early and may never settle.
_SWING = 10.0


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
    """Return X with its missing entries taken from U."""
    return X + (1 - C) * U


def _missing_part(T: Array, C: Array) -> Array:
    return (1 - C) * T


def refilled(engine: Engine, U: Tensor, data: Tensor, squared_error: float) -> Tensor | None:
    """Return X filled anew from U, or None if that changes `data` by less than U's error."""
    if isinstance(engine.C, float):
        return None
    move = engine.apply(_missing_part, engine.apply(difference, U, data), engine.C)
    if engine.inner(move, move) <= squared_error:
        return None
    return engine.apply(filled, engine.X, engine.C, U)


class DualAscent:
    """The Davis–Yin iteration on complete `data`, for all modes or for one."""

    def __init__(
        self, engine: Engine, data: Tensor, rho: float, accelerate: bool, mode: int | None = None
    ) -> None:
        self.engine = engine
        self.data = data
        self.rho = rho
        self.mode = mode
        self.n_steps = 0
        self.U = self._previous_U = engine.apply(difference, data, engine.adjoint(mode))
        self._momentum = Momentum(accelerate)
        self._momentum_weight = 0.0

    def step(self) -> Tensor:
        """Do one iteration, and return U⁺ − U."""
        engine, U_bar = self.engine, self.U
        if self._momentum.enabled:
            engine.extrapolate(self._momentum_weight, self.mode)
            U_bar = engine.apply(extrapolated, self.U, self._previous_U, self._momentum_weight)
        self._previous_U = self.U
        engine.update_duals(U_bar, self.rho, self.mode)  # Z⁺ = project(Z + ρ AŪ)
        self.U = engine.apply(difference, self.data, engine.adjoint(self.mode))  # U⁺ = X − AᵀZ⁺
        change = engine.apply(difference, self.U, self._previous_U)
        if self._momentum.enabled:
            has_overshot = engine.inner(engine.apply(difference, U_bar, self.U), change) > 0
            self._momentum_weight = self._momentum.next(restart=has_overshot)
        self.n_steps += 1
        return change


class DavisYin(Solver):
    """Section 2.3 of the paper. Its update of U does not use V, so V simply drops out:

        Z⁺ = project(Z + ρ AU)
        U⁺ = X − AᵀZ⁺

    With `accelerate` it is FISTA: U and Z are first extrapolated, and the momentum restarts when
    a step goes against it.

    The loss must be strongly convex, which it is not at a missing entry. So those entries are
    filled from U, and filled again whenever the filled problem is nearly solved.
    """

    tensors = 12
    needs_plain_terms = True

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.rho = safe_rho(engine.problem.squared_norm_bound(), accelerate, rho, "davis_yin")
        data = engine.apply(filled, engine.X, engine.C, U)
        self._ascent = DualAscent(engine, data, self.rho, accelerate)

    @staticmethod
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        safe_rho(problem.squared_norm_bound(), accelerate, rho, "davis_yin")

    def step(self) -> None:
        engine, ascent = self.engine, self._ascent
        change = ascent.step()
        self.U = ascent.U
        if engine.problem.units.n_missing and ascent.n_steps >= 5:
            # U's error is at most about as large as n_steps more changes like the last.
            error = ascent.n_steps**2 * engine.inner(change, change)
            error *= _SWING if self.accelerate else 1.0
            if (data := refilled(engine, self.U, ascent.data, error)) is not None:
                self._ascent = DualAscent(engine, data, self.rho, self.accelerate)
