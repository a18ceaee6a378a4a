"""The interface between an engine and the solvers and the loop that use it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core.arrays import Array, Floats, Labels, namespace
from ..problem import Problem
from ..problem.losses import Loss
from ..problem.norms import Norm

Tensor = Any
"""An engine's handle on an array of the data's shape, in standard units."""
Scalar = Any
"""A number that may still be under way on a device. `Engine.fetch` waits for it."""
Pair = tuple[float, float]
StepRule = Callable[[Problem], Floats]
HEAVIEST = 1e20
"""The cap on an entry's weight while iterating. It already fixes the centroid at the entry."""
LARGEST_DELTA = 1e15
"""Stands for δ = ∞ in a kernel, which needs a finite number."""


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


class WorkerLostError(RuntimeError):
    """Part of an engine's state was lost with a worker. `Engine.salvage` returns the rest."""


def standard_data(problem: Problem) -> tuple[Array, Array | float]:
    """Return `Engine.X` and `Engine.C` in double precision, where the data lie."""
    xp, units = namespace(problem.values), problem.units
    X, C = units.standardise(problem.values), 1.0
    if problem.entry_weights is not None:
        C = xp.astype(problem.entry_weights, xp.float64) / units.weight
    if not units.n_missing:
        return X, C
    missing = xp.isnan(X)
    return xp.where(missing, 0.0, X), xp.astype(~missing, xp.float64) * C


def loss_prox(U: Array, X: Array, C: Array, P: Array, tau: float, loss: Loss) -> Array:
    return loss.prox(U, X, C, P, tau)


def extrapolated(current: Array, previous: Array, momentum: float) -> Array:
    return current + momentum * (current - previous)


def difference(a: Array, b: Array) -> Array:
    return a - b


def copied(T: Array) -> Array:
    return T + 0


class Engine(ABC):
    """Holds the duals Z, and applies A, Aᵀ and the projection on the dual balls.

    A method that takes a `mode` acts on that mode's edges, or on all modes' if it is None.
    The class itself says what the engine can do, so that no other code asks for one by name.
    """

    longest_first = math.inf
    """The longest mode is moved to the front if it is over this many times as long as mode 0."""
    restarts_cheaply = False
    """Whether a new engine costs so little that a path should return to single precision."""
    can_prove_labels = True
    """Whether it has `evaluate` and `read_duals`, and its duals fit in this process."""
    steps_per_look = 4
    """How many steps to ask of it before waiting for their results. τ adapts only after a look."""

    X: Tensor
    """The data, with zero for a missing entry."""
    C: Tensor | float
    """The entries' weights, zero where one is missing. They broadcast to X, or are a plain 1.0."""
    radii: Floats
    """The radius λ w_e of each edge's dual ball, in standard units."""
    forest_modes: frozenset[int] = frozenset()
    """The modes in which a sweep updates the duals of a spanning forest all at once."""
    standing_forests: frozenset[int] = frozenset()
    """Those of them that it keeps from one λ to the next."""

    @staticmethod
    def has_kernels_for(norm: Norm, loss: Loss) -> bool:
        """Say whether it takes this norm and loss. If not, they go to the default engine."""
        return True

    @staticmethod
    def placed(array: Array) -> Array:
        """Return an array in the library and on the device where the engine computes."""
        return array

    @staticmethod
    def sweeper(problem: Problem) -> "type[Sweeper] | None":
        """Return the form of this engine that can also sweep this problem, if there is one."""
        return None

    @staticmethod
    def for_stacks() -> "type[Engine] | None":
        """Return the form of this engine that takes a problem of several members, if it has one."""
        return None

    @staticmethod
    def can_contract(values: Array) -> bool:
        """Say whether it solves the contracted problems of these placed data."""
        return False

    @staticmethod
    def own_bytes(problem: Problem, has_momentum: bool) -> float:
        """Return the most memory that it needs for the duals, and for temporaries of its own."""
        return problem.dual_size * 5 * 8  # with the certificate's copy in double precision

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        step_rule: StepRule,
        n_threads: int | None = None,
    ) -> None:
        self.problem = problem
        self.dtype = dtype
        self._step_rule = step_rule

    @cached_property
    def steps(self) -> Floats:
        """The factor on ρ for each edge. A solve that only sweeps never needs it."""
        return self._step_rule(self.problem)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:  # noqa: B027
        """Release threads and remote memory."""

    def modes(self, mode: int | None) -> list[int]:
        """Return the modes that a `mode` argument stands for."""
        return self.problem.clustered if mode is None else [mode]

    def set_radii(self, radii: Floats) -> None:
        self.radii = radii

    @abstractmethod
    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> Tensor:
        """Load a warm start, or start from X and zero duals. Return U."""

    @abstractmethod
    def to_double_precision(self, U: Tensor) -> Tensor:
        """Switch the engine to double precision, and return U in that precision."""

    def apply(self, function: Callable[..., Array], *arguments: Any) -> Tensor:
        """Evaluate an entrywise function of tensors and numbers."""
        return function(*arguments)

    def fetch(self, scalars: Sequence[Scalar]) -> list[float]:
        """Wait for some results, and return them as plain numbers."""
        return list(scalars)

    @abstractmethod
    def inner(self, a: Tensor, b: Tensor) -> float:
        """Return ⟨a, b⟩."""

    def squared_distance(self, a: Tensor, b: Tensor) -> float:
        change = self.apply(difference, a, b)
        return self.inner(change, change)

    @abstractmethod
    def update_duals(self, U: Tensor, rho: float, mode: int | None = None) -> None:
        """Replace each Z_e by the projection of W_e = Z_e + ρ steps_e (AU)_e onto its ball."""

    @abstractmethod
    def adjoint(self, mode: int | None = None) -> Tensor:
        """Return P = AᵀZ."""

    def recompute_adjoint(self) -> None:  # noqa: B027
        """Compute AᵀZ from Z, in an engine that otherwise accumulates its changes."""

    @abstractmethod
    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        """Add to Z `momentum` times its change since the previous call."""

    @abstractmethod
    def copy_duals(self) -> Tensor:
        """Return a copy of all of Z, in a form that `apply` and `inner` accept."""

    @abstractmethod
    def restore_duals(self, Z: Tensor) -> None:
        """Replace Z by what `copy_duals` returned, or by a combination of such copies."""

    @abstractmethod
    def update_primal(self, U: Tensor, tau: float, theta: float) -> tuple[Tensor, Tensor, Scalar]:
        """Return U⁺, the prox of τ × loss at U − τAᵀZ; Ū = U⁺ + θ(U⁺ − U); and ‖U⁺ − U‖².

        An engine may overwrite U, and the Ū that the previous call returned.
        """

    @abstractmethod
    def separations(self) -> Floats:
        """Return for each edge about how far apart its slices are, or at most 0 if they are fused.

        It is how far W_e lay outside its ball in the last `update_duals`, divided by the edge's
        step. That is about the size of the paper's V_e, in the dual norm.
        """

    def clustering(self, problem: Problem) -> Callable[[float], Labels]:
        """Return the clusters that the last `update_duals` suggests, as `Problem.clustering` does.

        The function takes the distance within which slices are joined. `problem` is the caller's.
        """
        separations = self.separations()
        # An edge moves its slices by at most its radius, so it cannot close a larger distance.
        return problem.clustering(np.where(separations <= self.radii, separations, np.inf))

    @abstractmethod
    def checkerbox(self, U: Tensor, labels: Labels) -> Checkerbox:
        """Average U over the blocks of `labels`, and evaluate F there in double precision."""

    def evaluate(self, labels: Labels, blocks: Array) -> Checkerbox:
        """Evaluate F at what `keep` returns. Only contracting and proving labels need this."""
        raise NotImplementedError

    @abstractmethod
    def dual_bound(self) -> float:
        """Evaluate G in double precision, at Z scaled to be feasible in that precision."""

    def add_forests(self, U: Tensor, n_steps: int) -> bool:
        """Add to `forest_modes` those where that would pay, and say whether there were any.

        U is the unfinished result of `n_steps`.
        """
        return False

    def drop_finishing_forests(self) -> None:  # noqa: B027
        """Keep only the `standing_forests`, for a new λ."""

    def salvage(self) -> tuple[Array | None, Sequence[Array | None] | None]:
        """After a `WorkerLostError`, return the centroids and duals for a new engine's start."""
        return None, None

    def keep(self, box: Checkerbox) -> Array:
        """Return a candidate's blocks as an array that outlives the engine."""
        return box.blocks

    def read_duals(self) -> list[Array]:
        """Return a copy of the Z of the last `dual_bound`, in the caller's units and precision.

        It has for each mode an array shaped like U ×_j D_j.
        """
        raise NotImplementedError

    def release_duals(self) -> list[Array]:
        """Do `read_duals` in as little memory as possible. The engine cannot iterate afterwards."""
        return self.read_duals()


class Sweeper(Engine):
    """An engine that can also update the duals one edge after another."""

    @abstractmethod
    def sweep(
        self, U: Tensor, U_bar: Tensor, tau: float, theta: float, relaxation: float = 1.0
    ) -> tuple[Tensor, Tensor, Scalar]:
        """Do `update_duals` at Ū and then `update_primal`, and return what that returns.

        Unlike `update_duals`, each edge sees Ū as the edges before it have changed it. Its
        step is `relaxation` times the one that is best for that edge alone.
        """
