"""Convex co-clustering of tensors of any order, with evidence for each cluster."""

import importlib
from typing import TYPE_CHECKING, Any

from . import datasets, operators
from ._compat import forward_former_modules as _forward_former_modules
from ._convex.path import solve_path
from ._convex.path.result import SolutionPath
from ._convex.search import solve_for
from ._convex.solve import solve
from ._convex.solve.solution import Solution
from ._convex.weights import fusion_weights
from ._saving import load, save

if TYPE_CHECKING:
    from . import plot
    from ._auto.estimator import ConvexCoClustering
    from ._auto.normalize import normalize
    from ._convex.solve.warning import ConvergenceWarning

__version__ = "0.5.0"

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
    "solve_for",
    "solve_path",
]

# A solve needs none of these, and importing scikit-learn takes longer than most solves.
_LAZY = {
    "ConvergenceWarning": "._convex.solve.warning",
    "ConvexCoClustering": "._auto.estimator",
    "normalize": "._auto.normalize",
}

_forward_former_modules()


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
