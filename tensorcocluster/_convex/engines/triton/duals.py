"""One mode's edges and duals on the device, and the passes over them."""

import math
from collections.abc import Callable
from functools import partial

import torch

from ...._core.arrays import Floats, Integers
from ...._core.graph import Graph
from ...problem.norms import Norm
from .certificate import row_norms
from .dual_step import update_duals
from .launching import MOST_SPANS, Tiling, launch
from .row_sums import RowSums

# In single precision a radius is capped at this, which still fuses its edge.
_LARGEST_SINGLE_RADIUS = 1e30


class ModeDuals:
    """Z has a row for each edge, and its columns are those of `rotation`.

    The edges are held in the order `order`. `arranged` and `in_callers_order` convert.
    """

    def __init__(
        self, graph: Graph, width: int, norm: Norm, order: torch.Tensor, dtype: torch.dtype
    ) -> None:
        self._norm, self._order, self._tiling = norm, order, Tiling.of(width)
        self.ends = torch.stack([self.arranged(e).int() for e in (graph.heads, graph.tails)])
        """The heads, and the tails."""
        self._at_nodes = RowSums(self.ends.view(-1), graph.n)
        self.exact_factors = torch.ones_like(self.ends, dtype=torch.float64)
        """The entries of A at those ends."""
        if graph.masses is not None:
            self.exact_factors /= torch.tensor(graph.masses, device=order.device).sqrt()[self.ends]
        self.exact_factors[1] *= -1
        self.exact_radii = order.new_zeros(graph.n_edges, dtype=torch.float64)
        self.Z = order.new_zeros((graph.n_edges, width), dtype=dtype)
        n_sizes = 2 if norm.q == math.inf else self._tiling.n_spans
        self._sizes = self.Z.new_zeros((graph.n_edges, n_sizes))
        self.set_precision(dtype)

    def arranged(self, per_edge: Floats | Integers) -> torch.Tensor:
        return torch.tensor(per_edge, device=self._order.device)[self._order]

    def in_callers_order(self, per_edge: torch.Tensor) -> torch.Tensor:
        result = torch.empty_like(per_edge)
        result[self._order] = per_edge
        return result

    def set_precision(self, dtype: torch.dtype) -> None:
        self.Z, self._sizes = self.Z.to(dtype), self._sizes.to(dtype)
        self.factors = self.exact_factors.to(dtype)
        self._radii = self.Z.new_empty(len(self.Z))
        self._previous: torch.Tensor | None = None
        self._copy_radii()

    def set_radii(self, radii: Floats) -> None:
        self.exact_radii = self.arranged(radii)
        self._copy_radii()

    def _copy_radii(self) -> None:
        """Write them in place, since a `Replay` holds their address."""
        most = _LARGEST_SINGLE_RADIUS if self.Z.dtype == torch.float32 else math.inf
        self._radii.copy_(self.exact_radii.clamp(max=most))

    def launches(
        self,
        V: torch.Tensor,
        steps: torch.Tensor,
        rho: torch.Tensor,
        tau: torch.Tensor | None,
        first: int,
        end: int,
    ) -> list[Callable[[], None]]:
        """Return the launches of `update_duals` for some edges. V has the mode's slices as rows."""
        q, tiling, (n_edges, width) = float(self._norm.q), self._tiling, self.Z.shape
        if q == 1:  # clipping needs no norm
            stages = [(tiling, False, True)]
        elif tiling.n_spans == 1:
            stages = [(tiling, True, True)]
        else:  # the search for a threshold reads a row many times, so one program does it
            stages = [
                (tiling if q == 2 else tiling.whole_rows(), True, False),
                (tiling, False, True),
            ]
        arrays = self.Z, V, self.ends, self.factors, steps, self._radii, self._sizes, rho, tau
        return [
            partial(
                launch, update_duals, each.n_programs(end - first), *arrays, n_edges, first, end,
                width, *each, MOST_SPANS, q, measures, applies,
            )
            for each, measures, applies in stages
        ]  # fmt: skip

    def excess(self) -> torch.Tensor:
        """Return how far each W_e lay outside its ball in the last update, in the dual norm."""
        if self._norm.q == math.inf:
            return self._sizes[:, 0] * self.Z.shape[1]
        lengths = self._sizes.sum(1).sqrt() if self._norm.q == 2 else self._sizes.amax(1)
        return lengths - self._radii

    def write_adjoint(self, factors: torch.Tensor, out: torch.Tensor) -> None:
        """Write the slices of DᵀZ as rows, for a D with these entries."""
        self._at_nodes.write(self.Z, factors, out)

    def feasible_scales(self) -> torch.Tensor:
        """Return the factors that shrink each Z_e into its ball, in double precision."""
        lengths = row_norms(self.Z, self._norm.dual)
        return torch.where(lengths > self.exact_radii, self.exact_radii / lengths, 1.0)

    def extrapolate(self, momentum: float) -> None:
        current = self.Z.clone()
        if self._previous is not None:
            self.Z.lerp_(self._previous, -momentum)
        self._previous = current

    def load(self, rows: torch.Tensor, scale: float) -> None:
        """Set Z to rows in the caller's order, divided by `scale`."""
        places = self.in_callers_order(torch.arange(len(rows), device=rows.device))
        RowSums(places, len(rows)).write(rows, torch.full_like(self.exact_radii, 1 / scale), self.Z)

    def forget_previous(self) -> None:
        self._previous = None

    def read(self, scale: float, dtype: torch.dtype) -> torch.Tensor:
        """Return the feasible Z times `scale`, in the caller's order."""
        rows = torch.empty_like(self.Z, dtype=dtype)
        RowSums(self._order, len(rows)).write(self.Z, self.feasible_scales() * scale, rows)
        return rows
