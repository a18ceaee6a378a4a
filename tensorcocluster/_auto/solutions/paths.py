"""The path on a fitted model's weights, and two scores of its points.

One is their disagreement with some clusters. The other is their error on hidden entries.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._convex.options import Options
from ..._convex.path import trace, warn_if_unconverged
from ..._convex.path.ebic import Scorer, extended_bic
from ..._convex.path.grid import FINE, Resolution
from ..._convex.path.result import SolutionPath
from ..._convex.problem.contraction import root_sizes
from ..._convex.solve.prepared import PreparedProblem
from ..._convex.solve.solution import Solution
from ..._core.arrays import (
    Array,
    Floats,
    Labels,
    beside,
    computing_on,
    expand,
    is_sparse,
    library,
    namespace,
    settled,
)
from ..._core.graph import Graph
from ..._core.partition import agreement, n_groups
from ..._core.units import Units
from ..._input.data import Data
from .blocks import BlockMeans

# On built weights only the long stretch at the fitted clusters matters, so a coarse grid serves.
_COARSE = Resolution(share=0.6, narrowest=1.5, widest=4.0)
# From this many entries on, the grid is coarser still.
_LARGE = 2_000_000
_COARSEST = Resolution(share=0.6, narrowest=2.5, widest=10.0)
_MOST_DENSIFIED = 2**24
_HIDDEN_SHARE = 0.1


def path_through(prepared: PreparedProblem, solution: Solution, is_built: bool) -> SolutionPath:
    """Trace the path with a solution as one of its points.

    `is_built` says that the weights are a certificate's, built from that solution's clusters.
    """
    coarse = _COARSE if prepared.problem.size < _LARGE else _COARSEST
    path = trace(prepared, coarse if is_built else FINE, exact=False)
    warn_if_unconverged(path, prepared)
    points = [point for point in path if point.lam != solution.lam]
    points.append(Scorer(prepared).scored(solution))
    return SolutionPath(sorted(points, key=lambda point: point.lam))


def _path_beyond(
    data: Data, graphs: Sequence[Graph], options: Options, solution: Solution
) -> SolutionPath:
    """Trace that path from the solution on, for q = 2. It needs only the block means."""
    units, scale = data.units, data.units.scale
    graphs = [graph.contract(own) for graph, own in zip(graphs, solution.labels, strict=True)]
    roots = root_sizes(graphs)
    values = units.standardise(solution.block_means) * roots
    blocks = Data(values, data.names, Units(0.0, 1.0, values.min(), values.max(), 0))
    loss_within = BlockMeans.of(data, solution.labels).loss
    prepared = PreparedProblem(blocks, graphs, 2, options)
    path = trace(prepared, _COARSE)
    warn_if_unconverged(path, prepared)

    def on_slices(point: Solution, lam: float) -> Solution:
        rss_between = np.sum((values - roots * expand(point.block_means, point.labels)) ** 2)
        return dataclasses.replace(
            point,
            labels=tuple(a[b] for a, b in zip(point.labels, solution.labels, strict=True)),
            block_means=units.restore(point.block_means).astype(data.values.dtype),
            lam=lam,
            objective=(point.objective + loss_within) * scale * scale,
            exact=False,
            _ebic=extended_bic(2 * loss_within + rss_between, point.block_means.size, data),
        )

    first = dataclasses.replace(solution, _ebic=extended_bic(2 * loss_within, values.size, data))
    points = zip(path, (path.lams * scale).tolist(), strict=True)
    return SolutionPath([first, *(on_slices(each, lam) for each, lam in points if lam > first.lam)])


def fitted_path(
    data: Data,
    graphs: Sequence[Graph],
    q: float,
    options: Options,
    solution: Solution,
    is_built: bool,
) -> SolutionPath:
    is_large = is_sparse(data.values) and math.prod(data.shape) > _MOST_DENSIFIED
    if is_built and is_large and q == 2 and not data.units.n_missing:
        plain = dataclasses.replace(options, solver="auto", engine="numba")
        return _path_beyond(data, graphs, plain, solution)
    data = data.dense("path_", "Use linkage or cut for other levels, which need no path.")
    return path_through(PreparedProblem(data, graphs, q, options), solution, is_built)


def disagreements(path: SolutionPath, labels: Labels, graphs: Sequence[Graph]) -> Floats:
    """Score each point by how far its clusters are from `labels`: 0 for the same, 1 for chance."""
    modes = [mode for mode, graph in enumerate(graphs) if graph.clustered]

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        # Against one cluster or all singletons every Rand index is 0, so counts break the tie.
        return 1 - agreement(a, b) + 1e-3 * abs(n_groups(a) - n_groups(b)) / len(a)

    return np.array([sum(distance(p.labels[j], labels[j]) for j in modes) for p in path]) / max(
        len(modes), 1
    )


def _hidden(values: Array, generator: np.random.Generator) -> Array:
    if library(values) == "dask":
        import dask.array

        draws = dask.array.random.default_rng(generator.integers(2**32))
        chosen = draws.random(values.shape, chunks=values.chunks) < _HIDDEN_SHARE
    else:
        chosen = beside(values, generator.random(values.shape, dtype=np.float32) < _HIDDEN_SHARE)
    return settled(chosen & ~namespace(values).isnan(values))


def holdout_errors(
    data: Data,
    train: Callable[[Data], PreparedProblem],
    lams: Sequence[float],
    generator: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return each λ's mean squared error on the hidden entries, in standard units.

    Also return two standard errors of each one's excess over the least. `train` gets the data
    without the hidden entries: weights that had seen them would predict their noise.
    """
    xp = namespace(data.values)
    with computing_on(data.values):
        hidden = _hidden(data.values, generator)
        n_hidden = int(xp.sum(hidden))
        if not 0 < n_hidden < math.prod(data.values.shape) - data.units.n_missing:
            raise ValueError(
                "X has too few observed entries for selection='holdout'. Use selection='auto'."
            )
        visible = xp.where(hidden, math.nan, data.values)
        training = train(Data(visible, data.names, Units.of(visible), covariates=data.covariates))
        # The loss shrinks with the entries that it runs over, so λ shrinks with it.
        path = trace(training, [lam * (1 - _HIDDEN_SHARE) for lam in lams], exact=False)
        warn_if_unconverged(path, training)

        def squares(index: int) -> Array:
            fitted = data.units.standardise(expand(path[index].block_means, path[index].labels))
            return xp.where(hidden, data.units.standardise(data.values) - fitted, 0.0) ** 2

        errors = np.array([float(xp.sum(squares(index))) for index in range(len(path))]) / n_hidden
        least = settled(squares(int(np.argmin(errors))))
        spreads = [float(xp.sum((squares(index) - least) ** 2)) for index in range(len(path))]
    return errors, 2 * np.sqrt(spreads) / n_hidden
