"""Reports of how a solve is going: records for a callback, and a bar for a person."""

import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from .._input.options import Options

_QUIET_SECONDS = 1.0


class Progress(NamedTuple):
    """The state of a solve at one evaluation of its certificate."""

    iteration: int
    seconds: float
    objective: float
    gap: float


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar:
    """Unless it is asked for, it appears only after a second, and only where someone may see it."""

    def __init__(self, options: Options, unit: str = "it") -> None:
        self._unit, self._tol, self._bar = unit, options.tol, None
        wanted = _is_watched() if options.progress is None else options.progress
        delay = 0.0 if options.progress else _QUIET_SECONDS
        self._due = time.perf_counter() + delay if wanted else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, count: int, history: Sequence[Progress] = ()) -> None:
        if self._due is None or time.perf_counter() < self._due:
            return
        if self._bar is None:
            self._bar = self._open(count)
        if history:
            self._bar.set_postfix_str(
                f"gap {history[-1].gap:.1e}, tol {self._tol:g}", refresh=False
            )
        self._bar.update(count - self._bar.n)

    def _open(self, count: int) -> Any:
        from tqdm import tqdm

        return tqdm(desc="co-clustering", unit=self._unit, initial=count, leave=False)
