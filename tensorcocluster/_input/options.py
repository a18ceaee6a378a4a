"""Numbers, flags and choices, alone or one for each mode."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.arrays import to_host
from .._core.clustering.counts import exactly, up_to
from .gradients import refuse_traced
from .names import Names, is_named

Lam = float | tuple[float, ...]
"""One λ for all modes, or one for each."""


def read_number(name: str, value: Any, least: float, *, finite_above: bool = False) -> float:
    """Return a number from `least` to ∞, or with `finite_above` strictly between them."""
    if getattr(value, "ndim", None) == 0:
        refuse_traced(name, value)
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


def read_against(against: Any, mode: Any, count: int) -> Any:
    """Read what markers compare with: one of a mode's `count` clusters, "nearest" or None."""
    is_number = isinstance(against, numbers.Integral) and not isinstance(against, bool)
    if against is None or (isinstance(against, str) and against == "nearest"):
        return against
    if not (is_number and 0 <= against < count):
        raise (ValueError if is_number or isinstance(against, str) else TypeError)(
            f"against={against!r} is no cluster of mode={mode!r}. Pass a number from 0 to "
            f"{count - 1}, or 'nearest', or None for all other clusters."
        )
    return int(against)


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
    refuse_traced("lams", lams)
    if np.ndim(lams) != 1 or not len(lams):
        raise ValueError("lams must be a non-empty sequence of numbers, or None to choose them.")
    return sorted({read_number("each of lams", lam, 0) for lam in lams})


def read_lam(lam: Any, names: Names) -> Lam:
    """Return one λ, or one for each mode. A mode that is left out gets zero."""
    if hasattr(lam, "to_dict") and is_named(getattr(lam, "index", None)):
        lam = lam.to_dict()  # a Series by dimension name
    elif getattr(lam, "ndim", 0):
        refuse_traced("lam", lam)
        lam = to_host(lam).tolist()
    if not isinstance(lam, Mapping | Sequence) or isinstance(lam, str | bytes):
        return read_number("lam", lam, 0)
    if not isinstance(lam, Mapping) and len(lam) != len(names.dims):
        raise ValueError(
            f"lam has {len(lam)} values, but X has {len(names.dims)} modes. Pass one number, one "
            "for each mode, or a dict by mode. For a range of λ, use solve_path."
        )
    return tuple(
        0.0 if each is None else read_number(f"lam[{mode}]", each, 0)
        for mode, each in enumerate(names.by_mode(lam, "lam"))
    )


def lams_by_mode(lam: Lam, order: int) -> tuple[float, ...]:
    return lam if isinstance(lam, tuple) else (lam,) * order


def lam_text(lam: Lam, digits: int = 3) -> str:
    if isinstance(lam, tuple):
        return f"({', '.join(lam_text(each, digits) for each in lam)})"
    return f"{lam:.{digits}g}"


def _counts_by_mode(asked: Any, names: Names) -> list[Any]:
    """A bare integer counts mode 0."""
    is_bare = asked is None or isinstance(asked, numbers.Number)
    return names.by_mode({0: asked} if is_bare else asked, "n_clusters")


def _read_mode_count(asked: Any, mode: int, shape: tuple[int, ...]) -> int:
    if (count := read_count("n_clusters", asked)) > shape[mode]:
        # scikit-learn's checks look for the words in brackets.
        raise ValueError(
            f"n_clusters asks for {count} clusters of mode {mode}, which has only "
            f"{shape[mode]} slices (n_samples={shape[0]}). Ask for at most {shape[mode]}."
        )
    return count


def read_counts(asked: Any, names: Names, shape: tuple[int, ...]) -> list[int | None]:
    """Read `n_clusters`: a count or None for each mode."""
    return [
        each if each is None else _read_mode_count(each, mode, shape)
        for mode, each in enumerate(_counts_by_mode(asked, names))
    ]


def read_count_ranges(asked: Any, names: Names, shape: tuple[int, ...]) -> list[range | None]:
    """Read `n_clusters` where a mode may also have a range. Return rising ranges that fit X."""

    def read(each: Any, mode: int) -> range:
        if not isinstance(each, range):
            return exactly(_read_mode_count(each, mode, shape))
        if not each:
            raise ValueError(
                f"n_clusters has the empty {each} for mode {mode}. A range leaves out its end: "
                "range(2, 6) allows 2 to 5 clusters."
            )
        rising = each if each.step > 0 else each[::-1]
        _read_mode_count(rising[0], mode, shape)
        return up_to(rising, shape[mode])

    entries = enumerate(_counts_by_mode(asked, names))
    return [each if each is None else read(each, mode) for mode, each in entries]


def require_clustered(counts: Sequence[int | range | None], clustered: Collection[int]) -> None:
    for mode, count in enumerate(counts):
        if count and mode not in clustered:
            raise ValueError(
                f"n_clusters has a count for mode {mode}, which `modes` or `weights` leaves "
                "unclustered. Use None for it, or cluster it."
            )
