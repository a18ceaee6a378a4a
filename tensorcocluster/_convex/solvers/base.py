"""What the loop may ask of a solver, and the step rules that solvers share."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._core.arrays import Floats
from ..engines.base import Engine, Tensor
from ..problem import Problem


class Solver(ABC):
    U: Tensor

    tolerates_single_precision = False
    """Whether it iterates in float32 on float64 data, until the gap needs more digits."""
    needs_plain_terms = False
    """Whether it takes only the squared loss, with equal weights on the observed entries."""
    leaves_momentum_free = False
    """Whether it never calls `Engine.extrapolate`, so that a path can use it for warm starts."""
    tensors = 8
    """How many arrays of the data's size it may hold at once, for the check on memory."""
    stalling_share = 0.25
    """The gap has stalled if doubling the iterations leaves more than this fraction of it."""

    def __init__(self, engine: Engine, U: Tensor, accelerate: bool, rho: float | None) -> None:
        self.engine = engine
        self.U = U
        self.accelerate = accelerate
        self.fixed_rho = rho

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        """The factor on ρ for each edge. The paper's solvers have one ρ for all."""
        return np.ones(len(problem.weights))

    @staticmethod  # noqa: B027
    def check_length(n: int) -> None:
        """Refuse a clustered mode of n slices if that is too long. It needs no weights."""

    @staticmethod  # noqa: B027
    def check(problem: Problem, accelerate: bool, rho: float | None) -> None:
        """Refuse what this solver cannot do safely, before anything is allocated."""

    @abstractmethod
    def step(self) -> None:
        """Advance U and the engine's duals by one iteration."""

    def advance(self, n_steps: int) -> None:
        """Do several iterations. A solver that can, waits for the engine only after the last."""
        for _ in range(n_steps):
            self.step()

    def expect_close_start(self) -> None:  # noqa: B027
        """Choose the first steps for a start that is already close to the optimum."""

    def observe_gap(self, excess: float, gap: float) -> None:  # noqa: B027
        """Adapt the steps to the latest certificate: F − G in standard units, and its gap."""

    def refine(self, excess: float | None) -> None:  # noqa: B027
        """Adapt the steps for a proof of labels, whose radii have just changed a little.

        `excess` is F − G in standard units, or None if rounding hides it.
        """

    def speed_up_drift(self, excess: float) -> bool:
        """If a stall at this F − G is only slowly moving duals, speed them up and return True."""
        return False

    def handle_stall(self) -> None:  # noqa: B027
        """Change strategy, because the gap has stopped falling."""

    def polish_duals(self, allowance: float, in_double: bool) -> None:  # noqa: B027
        """Improve Z for the bound G, and leave U as it is. Only a flat loss needs this.

        The aim is that errors in Z lower G by less than `allowance`. `in_double` asks for double
        precision, because an earlier polish in single precision did not reach that.
        """


class Momentum:
    """Nesterov's momentum weights, which rise from zero towards one until they are restarted."""

    def __init__(self, enabled: bool) -> None:
        self.enabled, self._t = enabled, 1.0

    def next(self, restart: bool) -> float:
        previous = 1.0 if restart or not self.enabled else self._t
        self._t = (1 + math.sqrt(1 + 4 * previous**2)) / 2
        return (previous - 1) / self._t
