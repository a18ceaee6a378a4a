"""The Triton engine's sweep: the edges of one colour share no slice, so a kernel takes them all."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ...._core.arrays import Array
from ...problem import Problem
from ..base import Scalar, StepRule, Sweeper
from ..colouring import edge_colours
from .engine import TritonEngine
from .launching import Replay
from .rotation import rotate

# A colour costs a launch, of about 3 µs. The plain step needs about four times the iterations, each
# of which costs Python's launches and a pass over the duals. That is worth this many colours,
_COLOURS_IF_SMALL = 400
# and one more for each this many entries of the duals.
_ENTRIES_A_COLOUR = 100_000


def _most_edges(problem: Problem, mode: int) -> int:
    return int(problem.graphs[mode].edge_counts.max())


def has_few_colours(problem: Problem) -> bool:
    """Say whether sweeps should be faster than plain steps. A node's edges all differ in colour."""
    colours = sum(_most_edges(problem, mode) for mode in problem.clustered)
    return colours <= _COLOURS_IF_SMALL + problem.dual_size / _ENTRIES_A_COLOUR


class _Sweep(NamedTuple):
    run: Replay
    V: torch.Tensor
    """The working copy of Ū, from which a sweep starts."""
    swept: torch.Tensor
    """Where the sweep leaves that copy."""
    steps: dict[int, torch.Tensor]
    """For each edge, the factor on ω/τ that is best for it alone."""


class SweepingTritonEngine(TritonEngine, Sweeper):
    """Each mode's edges are held colour by colour."""

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        step_rule: StepRule,
        n_threads: int | None = None,
    ) -> None:
        self._colour_bounds: dict[int, list[int]] = {}
        self._sweep: _Sweep | None = None
        self._P: torch.Tensor | None = None
        """AᵀZ, to which each sweep adds its change. None if it must be computed from Z."""
        super().__init__(problem, dtype, step_rule, n_threads)

    def _edge_order(self, mode: int) -> torch.Tensor:
        graph = self.problem.graphs[mode]
        colours = edge_colours(graph.heads, graph.tails, graph.n, _most_edges(self.problem, mode))
        ranked, order = torch.sort(torch.tensor(colours, device=self.X.device), stable=True)
        counts = torch.unique_consecutive(ranked, return_counts=True)[1]
        self._colour_bounds[mode] = [0, *itertools.accumulate(counts.tolist())]
        return order

    def _planned_sweep(self) -> _Sweep:
        """V is rotated from each mode to the next, between two arrays, and at last back."""
        shape, V = self.problem.shape, torch.empty_like(self.X)
        steps = {j: 1 / duals.factors.square().sum(0) for j, duals in self.duals.items()}
        launches: list[Callable[[], None]] = []
        rows, spare = V, self._spare
        for leading, mode in itertools.pairwise([0, *self.duals, len(shape)]):
            if 1 < (n_leading := math.prod(shape[leading:mode])) < self.problem.size:
                launches.append(partial(rotate, rows, n_leading, spare))
                rows, spare = spare, rows
            for edges in itertools.pairwise(self._colour_bounds.get(mode, ())):
                launches += self.duals[mode].launches(
                    rows, steps[mode], self._rho, self._primal.tau, *edges
                )
        return _Sweep(Replay(launches), V, rows, steps)

    def sweep(
        self,
        U: torch.Tensor,
        U_bar: torch.Tensor,
        tau: float,
        theta: float,
        relaxation: float = 1.0,
    ) -> tuple[torch.Tensor, torch.Tensor, Scalar]:
        primal, is_continued = self._primal, self._P is not None
        sweep = self._sweep = self._sweep or self._planned_sweep()
        if self._P is None:
            self._P = self.adjoint()
        if U_bar is not primal.U_bar or not is_continued:
            sweep.V.copy_(primal.U_bar.copy_(U_bar))
        primal.set_steps(tau, theta)
        self._rho.fill_(relaxation / tau)
        sweep.run()
        self._last_steps = {j: (relaxation / tau, steps) for j, steps in sweep.steps.items()}
        return U, primal.U_bar, primal(U, self._P, sweep.swept, sweep.V)

    def recompute_adjoint(self) -> None:
        self._P = None

    def close(self) -> None:
        """Free the sweep. Left to the garbage collector, its graph might go during a capture."""
        self._sweep = self._P = None

    def to_double_precision(self, U: torch.Tensor) -> torch.Tensor:
        self.close()
        return super().to_double_precision(U)

    def release_duals(self) -> list[Array]:
        self.close()
        return super().release_duals()
