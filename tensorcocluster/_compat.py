"""The module paths that released pickles name, forwarded to where those modules are today.

Nothing is imported until a pickle asks for it, so that start-up stays quick.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "_entries": "_core.entries",
    "_estimator": "_auto.estimator",
    "_fit.grow.hierarchy": "_core.clustering.grow.hierarchy",
    "_fit.grow.tree": "_core.clustering.grow.tree",
    "_fit.hierarchy": "_core.clustering.grow.hierarchy",
    "_fit.tree": "_core.clustering.grow.tree",
    "_normalize.normalize": "_auto.normalize.normalize",
    "_normalize.steps": "_auto.normalize.steps",
    "_path.result": "_convex.path.result",
    "_path.solve_path": "_convex.path.solve_path",
    "_predict.classifier": "_auto.predict.classifier",
    "_predict.embedding": "_auto.predict.embedding",
    "_predict.prototypes": "_auto.predict.prototypes",
    "_problem.graph": "_core.graph",
    "_solve.solution": "_convex.solve.solution",
    "_solve.solve": "_convex.solve.solve",
    "_solve.warning": "_convex.solve.warning",
    "_weights.fusion_weights": "_convex.weights.fusion_weights",
}


class _FormerModules:
    """An import hook that answers for the former modules, and for the packages that held them."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, former = name.partition(".")
        if package == __package__ and any(f"{each}.".startswith(f"{former}.") for each in _MOVED):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        if moved_to := _MOVED.get(module.__name__.partition(".")[2]):
            today = importlib.import_module(f".{moved_to}", __package__)
            vars(module).update({k: v for k, v in vars(today).items() if not k.startswith("__")})


def forward_former_modules() -> None:
    # First, so that files which an upgrade left behind do not answer instead.
    sys.meta_path.insert(0, _FormerModules())
