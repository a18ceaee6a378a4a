"""Numbers, flags and choices."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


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
