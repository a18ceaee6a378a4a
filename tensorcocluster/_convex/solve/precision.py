"""The precision in which a solve works."""

from typing import Any

import numpy as np

from ..options import Options
from ..problem import Problem
from ..solvers import SOLVERS

SINGLE, DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))
# The least `tol` that single precision can reach: it projects each dual with this relative error.
SINGLE_PRECISION_TOLERANCE = 5e-7


def working_precision(problem: Problem, options: Options) -> np.dtype[Any]:
    if problem.units.is_wide:
        return np.dtype(np.float64)
    tolerated = SOLVERS[options.solver].tolerates_single_precision and problem.norm.tuned
    suffices = options.tol >= SINGLE_PRECISION_TOLERANCE
    return np.dtype(np.float32) if tolerated and suffices else problem.dtype


def rounding_matters(problem: Problem, error: float, objective: float, tol: float) -> bool:
    """Say whether this error in every entry shows at the tolerance. Both are in standard units."""
    return error**2 * problem.size > tol * objective
