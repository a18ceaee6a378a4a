"""Compiling on a second core. Numba takes one kernel at a time, so that needs a second process.

The helper only fills the cache. If it fails or comes late, this process compiles the same code.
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
_PATIENCE = 120  # seconds
_expected: contextvars.ContextVar[str | None] = contextvars.ContextVar("expected", default=None)


@contextlib.contextmanager
def compiling_ahead(package: str | None, cores: int) -> Iterator[None]:
    """If a kernel must be compiled within, have a helper run the package's `late_kernels`."""
    token = _expected.set(f"{package}.late_kernels" if cores > 1 else None)
    try:
        yield
    finally:
        _expected.reset(token)


def _run(module: str) -> None:
    # -P and the path make it import the package that this process did, and nothing beside it.
    # Imports pass over any entry of the path that is no string.
    folders = [folder for folder in (_ROOT, *sys.path) if isinstance(folder, str) and folder]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    quiet = subprocess.DEVNULL
    with contextlib.suppress(OSError, ValueError, subprocess.SubprocessError):
        subprocess.run(
            [sys.executable, "-P", "-m", module],
            env=environment, stdin=quiet, stdout=quiet, stderr=quiet, timeout=_PATIENCE,
        )  # fmt: skip


@functools.cache
def _start(module: str) -> None:
    with contextlib.suppress(RuntimeError):  # the process may be allowed no more threads
        threading.Thread(target=_run, args=(module,), daemon=True).start()


def hear_of_compilation() -> None:
    # In a frozen or embedding program, the executable is no interpreter, whatever its name.
    name = os.path.basename(sys.executable or "").lower()
    is_python = re.fullmatch(r"python[\d.]*[dtw]?(\.exe)?", name) and not hasattr(sys, "frozen")
    if is_python and (module := _expected.get()):
        _start(module)
