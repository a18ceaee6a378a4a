"""Tell a caller who wants gradients that only `operators.fuse` gives them."""

from collections.abc import Mapping
from typing import Any

from .._core.autodiff import has_gradient, is_traced
from .._core.warning import warn


def refuse_traced(name: str, array: Any) -> None:
    if is_traced(array):
        raise TypeError(
            f"{name} is traced, as under jit, grad or vmap, but this function needs its numbers. "
            "Call it outside the transformation, or use tensorcocluster.operators.fuse, which "
            "takes a traced tensor and traced radii."
        )


def _holds_gradient(argument: Any) -> bool:
    """Say whether an array has a gradient, or one in a list or a dict by mode."""
    argument = list(argument.values()) if isinstance(argument, Mapping) else argument
    return any(map(has_gradient, argument if isinstance(argument, list | tuple) else [argument]))


def warn_of_lost_gradients(**arguments: Any) -> None:
    if names := [name for name, argument in arguments.items() if _holds_gradient(argument)]:
        warn(
            f"No gradient will reach {' or '.join(names)}, since a solution is detached. Use "
            "tensorcocluster.operators.fuse to get gradients, or call this under torch.no_grad()."
        )
