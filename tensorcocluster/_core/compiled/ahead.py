"""Compile kernels ahead of their use, in a second process.

Numba compiles one kernel at a time in a process, so a second core needs a second process. That
process only fills the cache. If it fails or is late, this one compiles the same code itself.
"""

import contextlib
import contextvars
import functools
import os
import re
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

_ROOT = str(Path(__file__).absolute().parents[3])  # the folder that holds the package
_TIMEOUT = 120  # seconds
# The module that the second process is to run, while `compiling_ahead` is in force.
_late_kernels: contextvars.ContextVar[str | None] = contextvars.ContextVar("expected", default=None)


@contextlib.contextmanager
def compiling_ahead(package: str | None, cores: int) -> Iterator[None]:
    """Within this context, the first compilation starts `package`'s `late_kernels` module.

    That module runs in a second process, and only if there is more than one core.
    """
    token = _late_kernels.set(f"{package}.late_kernels" if cores > 1 else None)
    try:
        yield
    finally:
        _late_kernels.reset(token)


def _run(module: str) -> None:
    # With -P and this path it imports the same package as this process, and nothing from the
    # working folder. Entries of the path that are not strings are left out, as imports ignore them.
    folders = [folder for folder in (_ROOT, *sys.path) if isinstance(folder, str) and folder]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    quiet = subprocess.DEVNULL
    with contextlib.suppress(OSError, ValueError, subprocess.SubprocessError):
        subprocess.run(
            [sys.executable, "-P", "-m", module],
            env=environment, stdin=quiet, stdout=quiet, stderr=quiet, timeout=_TIMEOUT,
        )  # fmt: skip


@functools.cache
def _start(module: str) -> None:
    with contextlib.suppress(RuntimeError):  # the process may be allowed no more threads
        threading.Thread(target=_run, args=(module,), daemon=True).start()


def start_compiling_ahead() -> None:
    """Start the second process if `compiling_ahead` asks for one. Called at each compilation."""
    # In a frozen application, or one that embeds Python, `sys.executable` is not an interpreter.
    name = os.path.basename(sys.executable or "").lower()
    is_python = re.fullmatch(r"python[\d.]*[dtw]?(\.exe)?", name) and not hasattr(sys, "frozen")
    if is_python and (module := _late_kernels.get()):
        _start(module)
