"""The Triton engine's plain step and certificate."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ...._core.arrays import Array, Floats, Labels, beside, library, shared_with, to_host
from ...._core.memory import require_memory
from ...problem import Problem
from ...problem.losses import Loss
from ...problem.norms import Norm
from ..base import HEAVIEST, Checkerbox, Engine, Scalar, StepRule, Sweeper, standard_data
from .blocks import Blocks
from .certificate import EntryTerms
from .components import components
from .duals import ModeDuals
from .launching import IS_INTERPRETED
from .primal_step import PrimalStep
from .rotation import rotate, rotated_modes

# With more edges than this, clusters are found on the device. That takes a hundred small launches.
_MANY_EDGES = 2**17


class TritonEngine(Engine):
    restarts_cheaply = True
    steps_per_look = 8

    @staticmethod
    def has_kernels_for(norm: Norm, loss: Loss) -> bool:
        return norm.tuned and loss.has_clipped_slope

    @staticmethod
    def placed(array: Array) -> torch.Tensor:
        if library(array) == "numpy":
            array = torch.from_numpy(np.require(array, requirements=["C", "W"]))
        elif library(array) != "torch":
            array = shared_with(torch, array)
        if array.is_cuda or IS_INTERPRETED:
            return array
        gpu = torch.empty(0, device="cuda")
        require_memory(array.nbytes, "A copy of X", "Use engine='auto', which leaves it here.", gpu)
        return array.to(gpu.device)

    @staticmethod
    def sweeper(problem: Problem) -> type[Sweeper] | None:
        from .sweeping import SweepingTritonEngine, has_few_colours

        return SweepingTritonEngine if has_few_colours(problem) else None

    @staticmethod
    def can_contract(values: Array) -> bool:
        return True

    @staticmethod
    def own_bytes(problem: Problem, has_momentum: bool) -> float:
        # A flat loss usually ends in double precision. One mode's duals at a time are copied.
        itemsize = problem.dtype.itemsize if problem.is_plain else 8
        duals = problem.dual_size * (1 + has_momentum) + problem.largest_dual_size
        return duals * itemsize + problem.size * 4 * 8

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype[Any],
        step_rule: StepRule,
        n_threads: int | None = None,
    ) -> None:
        super().__init__(problem, dtype, step_rule)
        self._terms = EntryTerms(problem)
        self._load_data()
        self.duals = {
            j: ModeDuals(
                graph, problem.size // graph.n, problem.norm, self._edge_order(j), self.X.dtype
            )
            for j, graph in enumerate(problem.graphs)
            if graph.n_edges
        }
        self._last_steps: dict[int, tuple[float, torch.Tensor]] = {}
        """For each mode, ρ and the edges' factors on it in the last update of the duals."""

    def _edge_order(self, mode: int) -> torch.Tensor:
        return torch.arange(self.problem.graphs[mode].n_edges, device=self.X.device)

    def _load_data(self) -> None:
        problem, dtype = self.problem, getattr(torch, self.dtype.name)
        X, C = standard_data(problem)
        self.X, self.C = X.to(dtype).contiguous(), C
        weights = None
        if not isinstance(C, float):
            self.C = weights = C.clamp(max=HEAVIEST).to(dtype).expand(X.shape).contiguous()
        del X, C
        self._primal = PrimalStep(self.X, weights, None if problem.is_plain else problem.loss.delta)
        self._rho = self.X.new_zeros(1)
        self._spare = torch.empty_like(self.X)
        self._plain_steps: dict[int, torch.Tensor] = {}

    def set_radii(self, radii: Floats) -> None:
        super().set_radii(radii)
        for mode, duals in self.duals.items():
            duals.set_radii(radii[self.problem.edge_slices[mode]])
        self.recompute_adjoint()

    def start(self, centroids: Array | None, duals: Sequence[Array | None] | None) -> torch.Tensor:
        units = self.problem.units
        for mode, own in self.duals.items():
            if duals is not None and duals[mode] is not None:
                given = beside(self.X, duals[mode]).permute(rotated_modes(mode, self.X.ndim))
                own.load(given.reshape(own.Z.shape).contiguous(), units.dual_scale)
        if centroids is None:
            return self.X.clone()
        return units.standardise(beside(self.X, centroids)).to(self.X.dtype).contiguous()

    def to_double_precision(self, U: torch.Tensor) -> torch.Tensor:
        self.dtype = np.dtype(np.float64)
        self._load_data()
        for duals in self.duals.values():
            duals.set_precision(torch.float64)
        return U.double()

    def fetch(self, scalars: Sequence[Scalar]) -> list[float]:
        return list(torch.stack(list(scalars)).tolist())

    def inner(self, a: torch.Tensor, b: torch.Tensor) -> float:
        return float(torch.sum(a * b))

    def _rows(self, U: torch.Tensor, mode: int) -> torch.Tensor:
        """Return U rotated so that `mode` leads, in memory that the next pass may overwrite."""
        if mode == 0:
            return U.contiguous()
        rotate(U.contiguous(), math.prod(self.problem.shape[:mode]), self._spare)
        return self._spare

    def update_duals(self, U: torch.Tensor, rho: float, mode: int | None = None) -> None:
        self._rho.fill_(rho)
        for j in self.modes(mode):
            duals = self.duals[j]
            if j not in self._plain_steps:
                steps = duals.arranged(self.steps[self.problem.edge_slices[j]])
                self._plain_steps[j] = steps.to(self.X.dtype)
            steps = self._plain_steps[j]
            for launch in duals.launches(self._rows(U, j), steps, self._rho, None, 0, len(steps)):
                launch()
            self._last_steps[j] = rho, steps
        self.recompute_adjoint()

    def _adjoint(self, factors: dict[int, torch.Tensor], spare: torch.Tensor) -> torch.Tensor:
        """Return AᵀZ over some modes, for an A with these entries, in the precision of `spare`."""
        P = torch.empty_like(spare) if 0 in factors else torch.zeros_like(spare)
        for mode, entries in factors.items():
            self.duals[mode].write_adjoint(entries, spare if mode else P)
            if mode:
                rotate(spare, math.prod(self.problem.shape[mode:]), P, adds=True)
        return P

    def adjoint(self, mode: int | None = None) -> torch.Tensor:
        return self._adjoint({j: self.duals[j].factors for j in self.modes(mode)}, self._spare)

    def extrapolate(self, momentum: float, mode: int | None = None) -> None:
        for j in self.modes(mode):
            self.duals[j].extrapolate(momentum)
        self.recompute_adjoint()

    def copy_duals(self) -> torch.Tensor:
        return torch.cat([duals.Z.view(-1) for duals in self.duals.values()])

    def restore_duals(self, Z: torch.Tensor) -> None:
        flat = [duals.Z.view(-1) for duals in self.duals.values()]
        for own, given in zip(flat, Z.split([len(each) for each in flat]), strict=True):
            own.copy_(given)
        self.recompute_adjoint()

    def update_primal(
        self, U: torch.Tensor, tau: float, theta: float
    ) -> tuple[torch.Tensor, torch.Tensor, Scalar]:
        self._primal.set_steps(tau, theta)
        return U, self._primal.U_bar, self._primal(U, self.adjoint())

    def _separations(self, mode: int) -> torch.Tensor:
        rho, steps = self._last_steps[mode]
        return self.duals[mode].excess().double() / (rho * steps.double())

    def separations(self) -> Floats:
        parts = [duals.in_callers_order(self._separations(j)) for j, duals in self.duals.items()]
        return to_host(torch.cat(parts))

    def clustering(self, problem: Problem) -> Callable[[float], Labels]:
        if len(self.radii) <= _MANY_EDGES:
            return super().clustering(problem)
        separations = {j: self._separations(j) for j in self.duals}

        def of_mode(mode: int, within: float) -> Any:
            if (duals := self.duals.get(mode)) is None:
                return np.arange(problem.shape[mode])
            farthest = duals.exact_radii.clamp(max=problem.in_dual_norm(within, mode))
            return components(problem.shape[mode], duals.ends[:, separations[mode] <= farthest])

        return lambda within: tuple(of_mode(j, within) for j in range(len(problem.shape)))

    def checkerbox(self, U: torch.Tensor, labels: Labels) -> Checkerbox:
        problem, blocks = self.problem, Blocks(self.problem, labels)
        means = problem.units.restore(blocks.means(U)).to(problem.values.dtype)
        return self._evaluated(labels, blocks, means)

    def evaluate(self, labels: Labels, blocks: torch.Tensor) -> Checkerbox:
        return self._evaluated(labels, Blocks(self.problem, labels), blocks)

    def _evaluated(self, labels: Labels, blocks: Blocks, means: torch.Tensor) -> Checkerbox:
        loss = self._terms.loss(blocks.expanded(means))
        standard = self.problem.units.standardise(means)
        penalties = [
            torch.sum(duals.exact_radii * blocks.difference_norms(standard, j, duals.ends))
            for j, duals in self.duals.items()
        ]
        loss, *penalties = self.fetch([loss, *penalties])
        return Checkerbox(labels, means, loss, math.fsum(penalties))

    def dual_bound(self) -> float:
        factors = {j: each.exact_factors * each.feasible_scales() for j, each in self.duals.items()}
        P = self._adjoint(factors, torch.empty_like(self.X, dtype=torch.float64))
        return float(self._terms.bound(P))

    def _read_mode(self, mode: int) -> torch.Tensor:
        problem, shape = self.problem, self.problem.shape
        rows = self.duals[mode].read(problem.units.dual_scale, problem.values.dtype)
        modes = rotated_modes(mode, len(shape))
        rotated = rows.view(len(rows), *(shape[j] for j in modes[1:]))
        return rotated.permute(np.argsort(modes).tolist())

    def read_duals(self) -> list[Array]:
        return [
            self._read_mode(j) if j in self.duals else None for j in range(len(self.problem.shape))
        ]

    def release_duals(self) -> list[Array]:
        released: list[Array] = [None] * len(self.problem.shape)
        for mode in self.problem.clustered:
            self.duals[mode].forget_previous()
            released[mode] = self._read_mode(mode)
            del self.duals[mode]
        return released
