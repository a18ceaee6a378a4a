"""The engine for a name."""

from typing import Any

import numpy as np

from ..._core.arrays import Floats
from ..problem import Problem
from .base import Engine

ENGINES = ("numba", "tensorly", "dask")


def make_engine(
    name: str, problem: Problem, dtype: np.dtype[Any], steps: Floats, n_threads: int | None
) -> Engine:
    """Return the engine of that name. Each is imported on use: TensorLy and Dask take a second."""
    if name == "numba":
        from .numba import NumbaEngine

        return NumbaEngine(problem, dtype, steps, n_threads)
    if name == "sweeping":
        from .numba.sweeping import SweepingEngine

        return SweepingEngine(problem, dtype, steps, n_threads)
    if name == "dask":
        from .dask import DaskEngine

        return DaskEngine(problem, dtype, steps, n_threads)
    from .tensorly import TensorLyEngine

    return TensorLyEngine(problem, dtype, steps, n_threads)
