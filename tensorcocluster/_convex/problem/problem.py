"""The problem: data in standard units, a loss, a graph for each mode, and a norm."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array, Floats, Labels, precision
from ..._core.graph import Graph
from ..._core.units import Units
from .joins import Joins
from .losses import SQUARED, Loss, Squared
from .norms import Norm

# A radius this large already fuses its edge. Capping it keeps radius × 0 equal to 0.
LARGEST_RADIUS = 1e150


def rounding_allowance(size: float) -> float:
    """Return the F − G that rounding alone causes. It counts as zero, since F* may be zero."""
    return (64 * float(np.finfo(np.float64).eps)) ** 2 * size


def relative_gap(objective: float, bound: float, size: float, constant: float = 0.0) -> float:
    """Return (F − G)/F from the two in standard units, each less `constant`."""
    excess = objective - max(bound, 0.0) - rounding_allowance(size)
    return min(excess / (objective + constant), 1.0) if excess > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Σ c ℓ(X − U) + λ Σ_e w_e ‖(AU)_e‖_q, for any λ. A missing entry has c = 0.

    Edges are numbered through all modes in turn; every per-edge array follows that order.
    """

    values: Array
    units: Units
    graphs: tuple[Graph, ...]
    norm: Norm
    constant: float = 0.0
    """The constant that contraction or clipping has taken out of F, in standard units."""
    loss: Loss = SQUARED
    entry_weights: Array | None = None
    """c where X is observed, with a mode of X's length or of 1 for each. None if all are equal."""
    gap_ceiling: float = math.inf
    """An upper limit on the divisor of the gap, in standard units."""
    n_members: int = 1
    """How many separate problems are stacked along mode 0, all under the squared loss.

    Each graph then has the nodes and the edges of one member after another, so no edge measures
    more than one member. The blocks of a stack have its full size, and its duals are matrices with
    a row for each edge.
    """

    @property
    def is_plain(self) -> bool:
        """Whether the loss is ½‖X − U‖², which curves alike in every direction."""
        is_weighted = self.entry_weights is not None or self.units.n_missing > 0
        return isinstance(self.loss, Squared) and not is_weighted

    @property
    def is_one_forest(self) -> bool:
        """Whether all edges are in one mode and close no cycle, so that AᵀZ determines Z."""
        return len(self.clustered) == 1 and self.graphs[self.clustered[0]].is_forest

    @property
    def is_contracted(self) -> bool:
        """Whether an entry stands for a block, as its mean times the root of its size."""
        return any(graph.masses is not None for graph in self.graphs)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def rounded_entries(self) -> float:
        """The number of entries whose rounding error F − G may ignore.

        A block of a contracted problem counts for all its entries. With far entries the number is
        scaled down, or their rounding would hide errors in all the others.
        """
        units = self.units
        share = 1e8 * units.spread / units.scale if units.has_far_entries else 1.0
        sizes = (float(graph.sizes.sum()) for graph in self.graphs)
        return (math.prod(sizes) if self.is_contracted else self.size) * min(share, 1.0) ** 2

    @cached_property
    def dtype(self) -> np.dtype[np.floating]:
        return precision(self.values)

    @cached_property
    def clustered(self) -> list[int]:
        return [mode for mode, graph in enumerate(self.graphs) if graph.n_edges]

    @cached_property
    def edge_slices(self) -> list[slice]:
        ends = np.cumsum([graph.n_edges for graph in self.graphs]).tolist()
        return [slice(end - g.n_edges, end) for end, g in zip(ends, self.graphs, strict=True)]

    @cached_property
    def weights(self) -> Floats:
        return np.concatenate([graph.weights for graph in self.graphs])

    @cached_property
    def dual_size(self) -> int:
        return sum(graph.n_edges * (self.size // graph.n) for graph in self.graphs)

    @property
    def largest_dual_size(self) -> int:
        """The entries of the duals of one mode, at most."""
        return max(graph.n_edges * (self.size // graph.n) for graph in self.graphs)

    def radii(self, lam: float | Sequence[float]) -> Floats:
        """Return λ w_e in standard units: the radius of each edge's dual ball.

        `lam` is one λ for all modes, or one for each in this problem's order.
        """
        n_edges = [graph.n_edges for graph in self.graphs]
        lams = np.repeat(np.broadcast_to(np.asarray(lam, np.float64), len(n_edges)), n_edges)
        with np.errstate(over="ignore"):
            return np.minimum(lams / self.units.dual_scale * self.weights, LARGEST_RADIUS)

    def in_dual_norm(self, length: float, mode: int) -> float:
        """Return the dual norm of a slice with this Euclidean length and entries of one size."""
        return float(length * (self.size / self.graphs[mode].n) ** (1 / self.norm.dual - 1 / 2))

    def edges_inside(self, labels: Labels) -> np.ndarray:
        """Return for each edge whether its ends share a cluster."""
        pairs = zip(labels, self.graphs, strict=True)
        return np.concatenate([own[graph.heads] == own[graph.tails] for own, graph in pairs])

    def clustering(self, separations: Floats) -> Callable[[float], Labels]:
        """Return the function that gives the clusters for a Euclidean length.

        Their edges are those with a separation of at most that length.
        """
        modes = [
            Joins(graph, separations[edges])
            for graph, edges in zip(self.graphs, self.edge_slices, strict=True)
        ]
        return lambda within: tuple(
            joins.labels(self.in_dual_norm(within, mode)) for mode, joins in enumerate(modes)
        )

    def squared_norm_bound(self, mode: int | None = None) -> float:
        """Bound ‖A‖² = Σ_j λ_max(L_j) from above, or one mode's term of it."""
        graphs = self.graphs if mode is None else self.graphs[mode : mode + 1]
        return sum(graph.laplacian_bound for graph in graphs) or 1.0

    @cached_property
    def edge_steps(self) -> Floats:
        """A step for each edge, such that ‖diag(steps)^½ A‖ ≤ 1."""
        # A tight bound buys longer steps, and pays where it costs little beside an iteration.
        steps = [graph.edge_steps(tight=8 * graph.n**2 <= self.size) for graph in self.graphs]
        return np.concatenate(steps) / max(len(self.clustered), 1)
