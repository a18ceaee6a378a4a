"""What a solver and the loop may ask of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Array, Floats, Labels
from .._problem import Problem

Tensor = Any
"""An engine's handle on an array of the data's shape, in standard units."""
Pair = tuple[float, float]


class Checkerbox(NamedTuple):
    """A candidate answer, and the two terms of F at it in standard units."""

    labels: Labels
    blocks: Array
    """One value a block, rounded to the caller's units and precision before F is evaluated."""
    loss: float
    penalty: float

    @property
    def objective(self) -> float:
        return self.loss + self.penalty


class DualBound(NamedTuple):
    """G(Z), a lower bound on the optimum, as the sum of two terms."""

    observed: float
    missing: float
    """Σ min(lo P, hi P) over the missing entries, where P = AᵀZ is zero at the optimum."""


class WorkerLostError(RuntimeError):
    """Part of an engine's state is gone. `Engine.salvage` has the rest."""


def relaxed(U: Array, X: Array, M: Array, P: Array, tau: float) -> Array:
    """The proximal step of length τ on the loss, from U − τP."""
    return U + tau * (M * (X - U) - P) / (1 + tau * M)


def extrapolated(current: Array, previous: Array, momentum: float) -> Array:
    return current + momentum * (current - previous)


def difference(a: Array, b: Array) -> Array:
    return a - b


def missing_part(T: Array, M: Array) -> Array:
    return (1 - M) * T


class Engine(ABC):
    """Holds Z and applies A, Aᵀ and the projection, to all modes or the one given."""

    X: Tensor
    """The data, with zero for a missing entry."""
    M: Tensor | float
    """One where an entry is observed and zero where not; a plain 1.0 if nothing is missing."""
    radii: Floats

    def __init__(self, problem: Problem, dtype: np.dtype[Any], steps: Floats) -> None:
        self.problem, self.dtype, self.steps = problem, dtype, steps

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:  # noqa: B027
        """Release threads and remote memory."""

    def modes(self, mode: int | None) -> list[int]:
        return self.problem.clustered if mode is None else [mode]

    def set_radii(self, radii: Floats) -> None:
        self.radii = radii

    @abstractmethod
    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Tensor:
        """Load a warm start, or start from X and zero duals. Return U."""

    @abstractmethod
    def widen(self, U: Tensor) -> Tensor:
        """Go on in double precision. Return U in it."""

    def apply(self, function: Callable[..., Array], *arguments: Any) -> Tensor:
        """Evaluate an entrywise function of tensors and numbers."""
        return function(*arguments)

    @abstractmethod
    def inner(self, a: Tensor, b: Tensor) -> float:
        """Return ⟨a, b⟩."""

    def squared_distance(self, a: Tensor, b: Tensor) -> float:
        change = self.apply(difference, a, b)
        return self.inner(change, change)

    @abstractmethod
    def ascend(self, U: Tensor, rho: float, mode: int | None = None) -> None:
        """Replace each Z_e by the projection of W_e = Z_e + ρ steps_e (AU)_e onto its ball."""

    @abstractmethod
    def pull(self, mode: int | None = None) -> Tensor:
        """Return P = AᵀZ."""

    @abstractmethod
    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        """Move Z on by `momentum` times its change since the last such call."""

    def relax(self, U: Tensor, tau: float, theta: float) -> tuple[Tensor, Tensor, Pair]:
        """Return U⁺ = `relaxed`, U⁺ + θ(U⁺ − U) and ‖U⁺ − U‖² over the observed and the missing.

        An engine may overwrite U, and the second result of the call before.
        """
        new = self.apply(relaxed, U, self.X, self.M, self.pull(), tau)
        move = self.apply(difference, new, U)
        whole, missing = self.inner(move, move), 0.0
        if self.problem.units.n_missing:
            missing = self.inner(move, self.apply(missing_part, move, self.M))
        return new, self.apply(extrapolated, new, U, theta), (max(whole - missing, 0.0), missing)

    @abstractmethod
    def separations(self) -> Floats:
        """Return how far the last ascent left each W_e outside its ball, over its step.

        This is about ‖V_e‖ in the dual norm. It is zero or less for a fused edge.
        """

    @abstractmethod
    def snap(self, U: Tensor, labels: Labels) -> Checkerbox:
        """Average U over the blocks of `labels`, and evaluate F there in double precision."""

    @abstractmethod
    def dual_bound(self) -> DualBound:
        """Evaluate G in double precision, at Z scaled to be feasible in that precision."""

    def salvage(self) -> tuple[Array | None, Sequence[Array | None] | None]:
        """After a `WorkerLostError`, return the centroids and duals for a new engine's start."""
        return None, None

    def keep(self, box: Checkerbox) -> Array:
        """Return a candidate's blocks as an array that outlives the engine."""
        return box.blocks

    @abstractmethod
    def release_duals(self) -> list[Array]:
        """Give up the Z of the last bound: for each mode an array shaped like U ×_j D_j.

        They are in the caller's units and precision. The engine cannot iterate afterwards.
        """
