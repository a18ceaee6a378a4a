"""Reading the choice of loss, solver and engine, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._core.arrays import Array, library
from .._input.options import read_choice, read_count, read_flag, read_number
from .engines import ENGINES, default_engine
from .problem.losses import LOSSES
from .solvers import SOLVERS

TOLERANCE = 1e-6
MAX_ITER = 100_000


def read_delta(loss: Any, delta: Any) -> float | None:
    """Check `loss`, and return its δ: ∞ if it has none, or None to estimate it from the noise."""
    if LOSSES[read_choice("loss", loss, LOSSES)].has_delta:
        return None if delta is None else read_number("delta", delta, 0, finite_above=True)
    if delta is not None:
        raise ValueError(
            f"delta belongs to the Huber loss, but loss is {loss!r}. Pass loss='huber', or leave "
            "delta out."
        )
    return math.inf


@dataclass(frozen=True)
class Options:
    """How to solve, as opposed to what."""

    solver: str = "auto"
    accelerate: bool = True
    rho: float | None = None
    tol: float = TOLERANCE
    max_iter: int = MAX_ITER
    engine: str = "numba"
    n_threads: int | None = None
    progress: bool | None = False
    callback: Callable[[Any], Any] | None = None


def read_options(
    values: Array,
    *,
    q: float,
    solver: Any = "auto",
    accelerate: Any = True,
    rho: Any = None,
    tol: Any = TOLERANCE,
    max_iter: Any = MAX_ITER,
    engine: Any = "auto",
    n_threads: Any = None,
    progress: Any = None,
    callback: Any = None,
) -> Options:
    """Check the options for these data, and decide what "auto" means."""
    solver, accelerate = read_choice("solver", solver, SOLVERS), read_flag("accelerate", accelerate)
    if solver == "auto" and (rho is not None or not accelerate):
        solver = "generalized_admm"  # the default method, without its own steps and momentum
    if read_choice("engine", engine, ("auto", *ENGINES)) == "auto":
        engine = default_engine(values)
    if library(values) == "dask" and engine != "dask":
        raise ValueError(
            f"engine={engine!r} would gather the Dask array X into one process. Use engine='dask', "
            "or pass X.compute() if it fits."
        )
    if engine == "dask" and solver in ("admm", "cobra"):
        raise ValueError(
            f"solver={solver!r} does not run on the Dask engine. Use solver='auto', "
            "'generalized_admm' or 'davis_yin'."
        )
    if engine == "dask" and q not in (1, 2):
        raise ValueError(f"q={q:g} does not run on the Dask engine. Use q=1 or q=2.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    return Options(
        solver=solver,
        accelerate=accelerate,
        rho=None if rho is None else read_number("rho", rho, 0, finite_above=True),
        tol=read_number("tol", tol, 0),
        max_iter=read_count("max_iter", max_iter),
        engine=engine,
        n_threads=None if n_threads is None else read_count("n_threads", n_threads),
        progress=None if progress is None else read_flag("progress", progress),
        callback=callback,
    )
