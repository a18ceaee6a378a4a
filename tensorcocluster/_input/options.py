"""Numbers, flags and choices."""

import math
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, is_on_host, library
from .._engines import ENGINES
from .._problem.losses import LOSSES
from .._solvers import SOLVERS

TOLERANCE = 1e-6
MAX_ITER = 100_000


def read_number(name: str, value: Any, least: float, *, finite_above: bool = False) -> float:
    """Return a number from `least` to ∞, or with `finite_above` strictly between them."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if math.isnan(value) or value < least or (finite_above and value in (least, math.inf)):
        rule = f"finite and above {least:g}" if finite_above else f"at least {least:g}"
        cause = "NaN" if math.isnan(value) else f"negative ({value})" if value < 0 else value
        raise ValueError(f"{name} must be {rule}, but it is {cause}.")
    return float(value)


def read_count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")
    return int(value)


def read_level(k: Any, mode: Any, n: int) -> int:
    """Read the number of clusters at which to cut the tree of a mode with n slices."""
    if (k := read_count("k", k)) > n:
        raise ValueError(f"k={k} is more than mode {mode!r} has slices. Use at most {n}.")
    return int(k)


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def read_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def read_seed(random_state: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_state must be an integer from 0, a Generator or None, not {random_state!r}."
        ) from error


def read_lams(lams: Any) -> list[float]:
    if np.ndim(lams) != 1 or not len(lams):
        raise ValueError("lams must be a non-empty sequence of numbers, or None to choose them.")
    return sorted({read_number("each of lams", lam, 0) for lam in lams})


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
    is_lazy = library(values) == "dask"
    if read_choice("engine", engine, ("auto", *ENGINES)) == "auto":
        engine = "dask" if is_lazy else "numba" if is_on_host(values) else "tensorly"
    if is_lazy and engine != "dask":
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
