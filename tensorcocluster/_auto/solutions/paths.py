"""The path on the weights of an automatic fit."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..._convex.options import Options
from ..._convex.path import trace, warn_if_unconverged
from ..._convex.path.grid import Resolution
from ..._convex.path.result import SolutionPath
from ..._convex.problem.contraction import root_sizes
from ..._convex.solve.prepared import PreparedProblem
from ..._convex.solve.solution import Solution
from ..._core.arrays import Floats, Labels, is_sparse
from ..._core.graph import Graph
from ..._core.partition import agreement, n_groups
from ..._core.units import Units
from ..._input.data import Data
from .blocks import BlockMeans

# With the certificate's weights the path has one long step that matters, and needs few points.
_COARSE = Resolution(share=0.6, narrowest=1.5, widest=4.0)
_COARSEST, _LARGE = Resolution(share=0.6, narrowest=2.5, widest=10.0), 2_000_000
_MOST_DENSIFIED = 2**24


def path_through(prepared: PreparedProblem, solution: Solution) -> SolutionPath:
    """Trace the path on a certificate's weights, with its solution as one of the points."""
    path = trace(prepared, _COARSE if prepared.problem.size < _LARGE else _COARSEST, exact=False)
    warn_if_unconverged(path, prepared)
    points = [point for point in path if point.lam != solution.lam]
    return SolutionPath(sorted([*points, solution], key=lambda point: point.lam))


def _path_beyond(
    data: Data, graphs: Sequence[Graph], options: Options, solution: Solution
) -> SolutionPath:
    """Trace that path from the solution on, for q = 2. It needs only the block means."""
    units, scale = data.units, data.units.scale
    graphs = [graph.contract(own) for graph, own in zip(graphs, solution.labels, strict=True)]
    values = units.standardise(solution.block_means) * root_sizes(graphs)
    blocks = Data(values, data.names, Units(0.0, 1.0, values.min(), values.max(), 0))
    loss, prepared = (
        BlockMeans.of(data, solution.labels).loss,
        PreparedProblem(blocks, graphs, 2, options),
    )
    path = trace(prepared, _COARSE)
    warn_if_unconverged(path, prepared)
    points = [
        dataclasses.replace(
            point,
            labels=tuple(a[b] for a, b in zip(point.labels, solution.labels, strict=True)),
            block_means=units.restore(point.block_means).astype(data.values.dtype),
            lam=point.lam * scale,
            objective=(point.objective + loss) * scale * scale,
            exact=False,
        )
        for point in path
    ]
    return SolutionPath([solution, *(point for point in points if point.lam > solution.lam)])


def fitted_path(
    data: Data, graphs: Sequence[Graph], q: float, options: Options, solution: Solution
) -> SolutionPath:
    is_large = is_sparse(data.values) and math.prod(data.shape) > _MOST_DENSIFIED
    if is_large and q == 2 and not data.units.n_missing:
        plain = dataclasses.replace(options, solver="auto", engine="numba")
        return _path_beyond(data, graphs, plain, solution)
    data = data.dense("path_", "Use linkage or cut for other levels, which need no path.")
    return path_through(PreparedProblem(data, graphs, q, options), solution)


def disagreements(path: SolutionPath, labels: Labels, graphs: Sequence[Graph]) -> Floats:
    """Score each point by how far its clusters are from `labels`: 0 for the same, 1 for chance."""
    modes = [mode for mode, graph in enumerate(graphs) if graph.clustered]

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        # Beside one cluster or all singletons every index is 0, so the counts break the tie.
        return 1 - agreement(a, b) + 1e-3 * abs(n_groups(a) - n_groups(b)) / len(a)

    return np.array([sum(distance(p.labels[j], labels[j]) for j in modes) for p in path]) / max(
        len(modes), 1
    )
