"""How kernels are compiled."""

import functools
import gc
import logging
import os
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from .ahead import start_compiling_ahead
from .cache import enable_cache

_OPTIONS = {
    # Serial kernels on our own threads survive fork and concurrent calls; parallel=True does not.
    "nogil": True,
    # Enough to vectorise. Full fastmath would assume that there is no NaN.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}


def _supported(**options: bool) -> dict[str, bool]:
    """Return those of some private options that this version of Numba has. They only save time."""
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Kernels allocate nothing, so they need not count references to the arrays they slice.
_OPTIONS |= _supported(no_cfunc_wrapper=True, _nrt=False)


def _refuse_to_interpret(*arguments: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but tensorcocluster's kernels use vector instructions, and run "
        "only when compiled. Unset it before Python starts."
    )


def kernel(function: Callable[..., Any]) -> Any:
    """Return a function that is compiled on first use, and cached if a folder is writable."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    compiled = numba.njit(**_OPTIONS)(function)
    if os.path.isfile(function.__code__.co_filename):
        enable_cache(compiled)
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """Return a compiled function that only kernels can call."""
    return numba.njit(**_OPTIONS, **_supported(no_cpython_wrapper=True))(function)


@functools.cache
def _announce() -> None:
    logging.getLogger("tensorcocluster").warning(
        "tensorcocluster is compiling its kernels. This takes some seconds, once."
    )


class _Compilations(event.Listener):
    """Acts whenever Numba compiles one of this package's kernels.

    It tells the user, starts compiling ahead, and pauses the garbage collector, which would slow
    the compiler.
    """

    def __init__(self) -> None:
        self._paused: list[bool] = []  # Numba compiles on one thread at a time, in nested calls

    def on_start(self, started: Any) -> None:
        is_ours = str(started.data["dispatcher"].py_func.__module__).startswith("tensorcocluster")
        self._paused.append(is_ours and gc.isenabled())
        if is_ours:
            gc.disable()
            _announce()
            start_compiling_ahead()

    def on_end(self, ended: Any) -> None:
        if self._paused and self._paused.pop():
            gc.enable()


event.register("numba:compile", _Compilations())
