"""Reports of how a job is going: records for a callback, and a bar for a person."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

from ..options import Options

_QUIET_SECONDS, _REFRESH_SECONDS = 1.0, 0.5
_STAGE_FORMAT = "{desc}: {n_fmt}/{total_fmt} |{bar}| {elapsed}{postfix}"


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


def _delay(options: Options) -> float | None:
    """Unless it is asked for, a bar appears after a second, and only where someone may see it."""
    if options.progress is None:
        return _QUIET_SECONDS if _is_watched() else None
    return 0.0 if options.progress else None


def _open(**style: Any) -> Any:
    from tqdm import tqdm

    return tqdm(leave=False, **style)


class StageBar:
    """The one bar of a job with several stages. The solves and paths within it report here.

    A timer opens it, since a stage may be busy for longer than the delay.
    """

    def __init__(self, options: Options, total: int) -> None:
        self._delay, self._total, self._lock = _delay(options), total, threading.Lock()
        self._name, self._done, self._bar = "", -1, None

    def __enter__(self) -> Self:
        self._token, self._ended = _CURRENT.set(self), threading.Event()
        self._timer = threading.Thread(target=self._keep_shown, daemon=True)
        if self._delay == 0:
            self._show()
        if self._delay is not None:
            self._timer.start()
        return self

    def __exit__(self, *error: object) -> None:
        _CURRENT.reset(self._token)
        self._ended.set()
        if self._timer.ident is not None:
            self._timer.join()
        if self._bar is not None:
            self._bar.close()

    def _keep_shown(self) -> None:
        wait = self._delay or _REFRESH_SECONDS
        while not self._ended.wait(wait):
            self._show()
            wait = _REFRESH_SECONDS

    def _show(self) -> None:
        with self._lock:
            done = min(max(self._done, 0), self._total - 1)
            if self._bar is None:
                style = {"total": self._total, "initial": done, "bar_format": _STAGE_FORMAT}
                self._bar = _open(desc=self._name or "starting", **style)
            else:
                self._bar.n, self._bar.desc = done, self._name
                self._bar.refresh()

    def begin(self, name: str) -> None:
        self._name, self._done = name, self._done + 1
        self.note("")
        if self._bar is not None:
            self._show()

    def note(self, text: str) -> None:
        if self._bar is not None:
            self._bar.postfix = text


_CURRENT: ContextVar[StageBar | None] = ContextVar("bar", default=None)


def begin_stage(name: str) -> None:
    if (bar := _CURRENT.get()) is not None:
        bar.begin(name)


@contextlib.contextmanager
def one_stage(name: str) -> Iterator[None]:
    """Count all that happens within as one stage, and show no stage that it begins."""
    begin_stage(name)
    token = _CURRENT.set(None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


class ProgressBar:
    """The bar of one solve or path."""

    def __init__(self, options: Options, unit: str = "it") -> None:
        self._unit, self._tol, self._bar = unit, options.tol, None
        delay, self._outer = _delay(options), _CURRENT.get()
        self._due = None if delay is None else time.perf_counter() + delay

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, count: int, history: Sequence[Progress] = ()) -> None:
        if self._due is None or time.perf_counter() < self._due:
            return
        gap = f"gap {history[-1].gap:.1e}, tol {self._tol:g}" if history else ""
        if self._outer is not None:
            self._outer.note(f"{count} {self._unit} {gap}".strip())
            return
        if self._bar is None:
            self._bar = _open(desc="co-clustering", unit=self._unit, initial=count)
        self._bar.set_postfix_str(gap, refresh=False)
        self._bar.update(count - self._bar.n)
