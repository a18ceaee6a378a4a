"""Refuse a solve that cannot fit in memory, before it allocates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arrays import is_on_host, precision
from ..._core.distinct import NEIGHBOURS
from ..._core.memory import require_memory
from ..._input.data import Data
from ..engines.base import Engine
from ..operators.sylvester import spectrum_bytes
from ..options import Options
from ..problem import Problem
from ..solvers import Solver
from ..solvers.sweeping import Sweeping

# Indices, steps, radii, scales and the like.
_BYTES_AN_EDGE = 160
_EDGE_SHARE = 0.6  # of a slice's neighbours, since some are mutual
_REMEDY = (
    "Pass weights with fewer edges or modes, such as fusion_weights(X, n_neighbors=4), or float32 "
    "data, or a Dask array with a cluster."
)


def bytes_needed(
    problem: Problem,
    options: Options,
    solver: type[Solver],
    engine: type[Engine],
    working: np.dtype[Any],
) -> int:
    """Estimate the peak of a solve, beside the data itself."""
    has_momentum = options.accelerate and not solver.leaves_momentum_free
    needed = int(problem.dual_size * engine.dual_bytes(problem, has_momentum))
    needed += len(problem.weights) * _BYTES_AN_EDGE
    needed += problem.size * (solver.tensors * working.itemsize + problem.dtype.itemsize)
    needed += problem.size * 3 * 8 * (not problem.is_plain)  # the entry weights, and polishing
    if options.solver == "admm":
        needed += sum(spectrum_bytes(problem.shape[mode]) for mode in problem.clustered)
    return needed


def check_before_weights(data: Data, modes: Sequence[int]) -> None:
    """Finding the default weights takes long, so first see that the solve on them could fit."""
    if is_on_host(data.values):
        size, itemsize = math.prod(data.shape), precision(data.values).itemsize
        edges = sum(min(NEIGHBOURS, math.sqrt(data.shape[mode])) for mode in modes) * _EDGE_SHARE
        needed = size * (itemsize * edges + 4 * Sweeping.tensors + itemsize)
        require_memory(
            needed, f"X has {size:,} entries, so a solve on the default weights", _REMEDY
        )


def check_memory(
    problem: Problem,
    options: Options,
    solver: type[Solver],
    engine: type[Engine],
    working: np.dtype[Any],
) -> None:
    if is_on_host(problem.values):
        require_memory(
            bytes_needed(problem, options, solver, engine, working),
            f"X has {problem.size:,} entries and the weights {len(problem.weights):,} edges, "
            "so the solve",
            _REMEDY,
        )
