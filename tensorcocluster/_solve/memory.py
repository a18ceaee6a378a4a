"""Refuse a solve that cannot fit in memory, before it allocates."""

from typing import Any

import numpy as np

from .._arrays import is_on_host
from .._input.options import Options
from .._memory import require_memory
from .._problem import Problem
from .._solvers import Solver
from .._solvers.sweeping import Sweeping

# Indices, steps, radii, scales and the like.
_BYTES_AN_EDGE = 160


def bytes_needed(
    problem: Problem, options: Options, kind: type[Solver], working: np.dtype[Any]
) -> int:
    """Estimate the peak of a solve, beside the data itself."""
    itemsize = problem.dtype.itemsize
    if options.engine == "tensorly" or not problem.norm.tuned:
        dual_bytes = 5 * 8  # temporaries, and the certificate's copy in double precision
    else:
        # A sweep's duals are copied once, to put them back in the caller's order.
        is_copied = kind is Sweeping or (options.accelerate and options.solver != "auto")
        dual_bytes = itemsize * (1 + is_copied)
    needed = problem.dual_size * dual_bytes + len(problem.weights) * _BYTES_AN_EDGE
    needed += problem.size * (kind.tensors * working.itemsize + itemsize)
    if options.solver == "admm":
        needed += sum(32 * problem.shape[mode] ** 2 for mode in problem.clustered)
    return needed


def check_memory(
    problem: Problem, options: Options, kind: type[Solver], working: np.dtype[Any]
) -> None:
    if is_on_host(problem.values):
        require_memory(
            bytes_needed(problem, options, kind, working),
            f"X has {problem.size:,} entries and the weights {len(problem.weights):,} edges, "
            "so the solve",
            "Use fewer edges (a lower n_neighbors), cluster fewer modes, pass float32 data, or "
            "pass a Dask array with a cluster.",
        )
