"""Refuse a solve that cannot fit in memory, before it allocates."""

import math
from collections.abc import Sequence

from ..._core.arrays import Array, is_on_host, library, precision
from ..._core.distinct import NEIGHBOURS
from ..._core.memory import require_memory
from ..._input.data import Data
from ..engines import engine_class
from ..engines.base import Engine
from ..operators.sylvester import spectrum_bytes
from ..options import Options
from ..problem import Problem
from ..solvers import Solver
from ..solvers.sweeping import Sweeping
from .precision import working_precision

# Indices, steps, radii, scales and the like.
_BYTES_AN_EDGE = 160
_EDGE_SHARE = 0.6  # of a slice's neighbours, since some are mutual
_REMEDY = (
    "Pass weights with fewer edges or modes, such as fusion_weights(X, n_neighbors=4), or float32 "
    "data, or {}."
)


def _require(needed: float, subject: str, values: Array) -> None:
    """The Dask engine checks its workers itself."""
    if library(values) != "dask":
        more_room = "a Dask array with a cluster" if is_on_host(values) else "X on the host"
        require_memory(needed, subject, _REMEDY.format(more_room), values)


def check_before_weights(data: Data, modes: Sequence[int], options: Options) -> None:
    """Finding the default weights takes long, so first see that the solve on them could run."""
    engine_class(options.engine)
    size, itemsize = math.prod(data.shape), precision(data.values).itemsize
    edges = sum(min(NEIGHBOURS, math.sqrt(data.shape[mode])) for mode in modes) * _EDGE_SHARE
    needed = size * (itemsize * edges + 4 * Sweeping.tensors + itemsize)
    _require(needed, f"X has {size:,} entries, so a solve on the default weights", data.values)


def bytes_needed(
    problem: Problem,
    options: Options,
    solver: type[Solver],
    engine: type[Engine],
    extrapolates: bool,
) -> int:
    """Estimate the peak of a solve, beside the data itself.

    `extrapolates` says that the duals are extrapolated from one λ to the next, as on a path.
    """
    has_momentum = extrapolates if solver.leaves_momentum_free else options.accelerate
    working = working_precision(problem, options)
    needed = int(engine.own_bytes(problem, has_momentum))
    needed += len(problem.weights) * _BYTES_AN_EDGE
    needed += problem.size * (solver.tensors * working.itemsize + problem.dtype.itemsize)
    needed += problem.size * 3 * 8 * (not problem.is_plain)  # the entry weights, and polishing
    if options.solver == "admm":
        needed += sum(spectrum_bytes(problem.shape[mode]) for mode in problem.clustered)
    return needed


def check_memory(problem: Problem, needed: int, job: str = "the solve") -> None:
    sizes = f"X has {problem.size:,} entries and the weights {len(problem.weights):,} edges"
    _require(needed, f"{sizes}, so {job}", problem.values)
