"""Convex co-clustering of tensors of any order, with evidence for each cluster."""

import importlib
from typing import TYPE_CHECKING, Any

from . import datasets, operators
from ._normalize import normalize
from ._path import solve_path
from ._path.result import SolutionPath
from ._saving import load, save
from ._solve import solve
from ._solve.solution import Solution
from ._weights import fusion_weights

if TYPE_CHECKING:
    from . import plot
    from ._estimator import ConvexCoClustering
    from ._solve.warning import ConvergenceWarning

__version__ = "0.4.0"

__all__ = [
    "ConvergenceWarning",
    "ConvexCoClustering",
    "Solution",
    "SolutionPath",
    "datasets",
    "fusion_weights",
    "load",
    "normalize",
    "operators",
    "plot",
    "save",
    "solve",
    "solve_path",
]

# Importing scikit-learn takes longer than most solves, so what needs it waits until it is used.
_LAZY = {"ConvergenceWarning": "._solve.warning", "ConvexCoClustering": "._estimator"}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
