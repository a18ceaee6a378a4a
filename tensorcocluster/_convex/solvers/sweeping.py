"""The default solver on an engine that can sweep: the primal-dual method, edge by edge."""

import math

import numpy as np

from ..._core.arrays import Floats
from ..._core.graph import Graph
from ..engines.base import Scalar, Sweeper, Tensor
from ..problem import Problem
from .primal_dual import PrimalDual
from .step_sizes import TauFloors

# A sweep is unstable around a hub: a node with this many times the mean degree.
_HUB = 20
# A residual this many times its lowest value means divergence. While momentum builds up, it may
# rise a hundredfold and come down again.
_DIVERGENCE = 1000.0
# If the dual bound still rises, the residual may grow by this factor in each step.
_REPRIEVE = 1.5
# A slow sweep still beats the simultaneous update, so it counts as stalled later.
_STALLING_SHARE, _STALLING_SHARE_IF_FLAT = 0.6, 0.4
# A flat loss stalls with either update. So sweeping goes on for this many cycles of τ, or under
# Anderson acceleration for this many steps, before a stall ends it.
_CYCLES, _ANDERSON_STEPS = 3, 20_000
# Taking the edges in turn feeds oscillations. For q = 2 they grow only in a rare order of a few
# edges, but a long mode is likely to have one. This ω damps them, and costs no iterations.
_RELAXATION_IF_ROUND = 0.9
# On the flat faces of q = 1 or ∞ only τ damps them. So below this τ, ω falls, down to this value.
_RELAXED_BELOW, _LEAST_RELAXATION = 0.1, 0.5
# Sweeps update AᵀZ by adding its changes. Recomputing it this often clears their rounding errors.
_RECOMPUTE_EVERY = 64


def _has_hub(graph: Graph, all_edges: int) -> bool:
    """Say whether a node has many times the mean degree, or a large share of the edges."""
    most = max(min(0.75 * graph.n_edges, all_edges / 2), 3)
    limit = min(_HUB * 2 * graph.n_edges / graph.n, most)
    return bool((graph.edge_counts / graph.sizes).max() > limit)


class Sweeping(PrimalDual):
    """`PrimalDual`, with a Gauss–Seidel sweep as the update of Z. Each edge (i, k) in turn does

        z⁺ = project(z + ω (Ū_i − Ū_k)/(2τ)),    Ū_i −= τ (z⁺ − z),    Ū_k += τ (z⁺ − z)

    on a working copy of Ū. An edge sees the changes of those before it, so its step need not
    shrink with the degree. This is not in the paper, and has no proof of convergence. So if the
    residual diverges or the gap stalls, the solver goes back to updating all edges at once.

    ω is at most 1. For q = 1 or ∞, θ is (3 − ω)/2 times as large, which damps the sweep further.
    """

    engine: Sweeper
    tensors = 9
    tau_floors = TauFloors(smooth=0.35, flat_norm=1.2, flat_loss=0.6)

    def __init__(self, engine: Sweeper, U: Tensor, accelerate: bool, rho: float | None) -> None:
        super().__init__(engine, U, accelerate, rho)
        self.is_sweeping = True
        self._lowest_residual = math.inf
        self._bound = 0.0
        """The G with which the guards against divergence compare."""
        self._cycles_left = 0 if engine.problem.is_plain else _CYCLES
        self.stalling_share = _STALLING_SHARE_IF_FLAT if self._cycles_left else _STALLING_SHARE
        problem = engine.problem
        swept = (problem.graphs[j] for j in problem.clustered if j not in engine.forest_modes)
        if any(graph.is_forest and _has_hub(graph, len(problem.weights)) for graph in swept):
            self._stop_sweeping()

    @staticmethod
    def edge_steps(problem: Problem) -> Floats:
        """Return cheap, loose steps, since they are used only if sweeping stops."""
        steps = np.concatenate([graph.edge_steps(tight=False) for graph in problem.graphs])
        return steps / max(len(problem.clustered), 1)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """A forest with a hub can be swept, but only once the engine updates it all at once."""
        hubs = (_has_hub(g, len(problem.weights)) for g in problem.graphs if not g.is_forest)
        return problem.norm.tuned and not any(hubs)

    def _dual_step(self) -> float:
        return 0.5 if self.is_sweeping else super()._dual_step()

    def _step_at(self, tau: float, theta: float) -> Scalar:
        if not self.is_sweeping:
            return super()._step_at(tau, theta)
        omega = _RELAXATION_IF_ROUND
        if self.engine.problem.norm.q != 2:
            omega = min(max(math.sqrt(tau / _RELAXED_BELOW), _LEAST_RELAXATION), 1.0)
            theta *= (3 - omega) / 2
        self.U, self.U_bar, squared_change = self.engine.sweep(
            self.U, self.U_bar, tau, theta, omega
        )
        return squared_change

    def _observe(self, residuals: list[float]) -> None:
        n_steps, residual = len(residuals), residuals[-1]
        if self.sizes.n_steps % _RECOMPUTE_EVERY < n_steps:
            self.engine.recompute_adjoint()
        super()._observe(residuals)
        if self._anderson and self._anderson.epoch_age <= n_steps:
            self._lowest_residual = math.inf  # τ has changed, so earlier residuals do not compare
        self._lowest_residual = min(self._lowest_residual, residual)
        if self.is_sweeping and not residual <= _DIVERGENCE * self._lowest_residual:
            if self._has_bound_risen():
                self._lowest_residual *= _REPRIEVE**n_steps
            else:
                self._stop_sweeping()

    def _has_bound_risen(self) -> bool:
        """Say whether G is higher than at the last call. Under a flat loss it is too rough to say.

        The residual also rises while the duals spread along a long graph, but G then rises too.
        """
        if not self.engine.problem.is_plain:
            return False
        before, self._bound = self._bound, self.engine.dual_bound()
        return self._bound > before

    def _stop_sweeping(self) -> None:
        """Go on as `PrimalDual`, from the same U and Z, with the tuning of τ started afresh."""
        self.is_sweeping = False
        self.sizes.restart(1.0, PrimalDual.tau_floors)
        self.U_bar = self.U
        self.stalling_share = PrimalDual.stalling_share
        self._anderson = None

    def _has_bound_collapsed(self) -> bool:
        """Say whether G was positive at an earlier call, and is now below that of zero duals."""
        bound = self.engine.dual_bound()
        self._bound = max(self._bound, bound)
        return bound < 0 < self._bound

    def refine(self, excess: float | None) -> None:
        super().refine(excess)
        self._lowest_residual = math.inf  # new radii raise the residual, and that is no divergence

    def handle_stall(self) -> None:
        # Anderson acceleration changes τ so often that the residual may not show a divergence.
        if self.is_sweeping and self._anderson and self._has_bound_collapsed():
            self._stop_sweeping()
        if self.sizes.planned or (self._anderson and self.sizes.n_steps < _ANDERSON_STEPS):
            return
        if self.is_sweeping and self._cycles_left:
            self._cycles_left -= 1
        elif self.is_sweeping and not self.engine.standing_forests:
            # With standing forests the sweep goes on, since the plain step cannot use them.
            self._stop_sweeping()
            return
        super().handle_stall()
