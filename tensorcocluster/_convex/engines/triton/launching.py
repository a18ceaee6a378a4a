"""How kernels are cut into programs and launched, and how many launches become one."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import triton

IS_INTERPRETED = bool(triton.knobs.runtime.interpret)
"""Whether TRITON_INTERPRET is set, so that kernels run in Python, on tensors of any device."""

TILE = 2048
"""The entries that a program holds at once: eight for each of its threads."""
_WARPS = 8
# The rows of a tile, by its columns. Each shape is compiled separately, and a path meets many
# widths. Narrow tiles are half as large, since each of a thread's rows takes up registers.
_TILE_ROWS = {4: 256, 32: 32, 128: 8, 512: 2, TILE: 1}
# A thread loads this many entries at once, if every row starts at a multiple of it.
_VECTOR = 4
# A row of up to this many tiles is left to one program, which can then both measure and update it.
_TILES_IF_WHOLE = 2

MOST_SPANS = 256
"""The most programs that share a row. Each reads the partial norms of all."""

# PyTorch allows one capture at a time in a process.
_CAPTURING = threading.Lock()


class Tiling(NamedTuple):
    """A program takes `rows` rows, and of those one span of `span_tiles` × `columns` entries."""

    n_spans: int
    span_tiles: int
    rows: int
    columns: int
    vector: int
    """A divisor of the width. By itself the compiler notices only multiples of 16."""

    @classmethod
    def of(cls, width: int) -> "Tiling":
        columns = next((each for each in _TILE_ROWS if each >= width), max(_TILE_ROWS))
        n_tiles = triton.cdiv(width, columns)
        span_tiles = n_tiles if n_tiles <= _TILES_IF_WHOLE else triton.cdiv(n_tiles, MOST_SPANS)
        vector = 1 if width % _VECTOR else _VECTOR
        return cls(
            triton.cdiv(n_tiles, span_tiles), span_tiles, _TILE_ROWS[columns], columns, vector
        )

    def n_programs(self, n_rows: int) -> int:
        return int(triton.cdiv(n_rows, self.rows)) * self.n_spans

    def whole_rows(self) -> "Tiling":
        return self._replace(n_spans=1, span_tiles=self.n_spans * self.span_tiles)


def require_gpu() -> None:
    if not (IS_INTERPRETED or torch.cuda.is_available()):
        raise ValueError(
            "engine='triton' needs a CUDA GPU, and PyTorch finds none. Use engine='auto', or "
            "install a build of PyTorch for CUDA."
        )


def launch(kernel: Any, n_programs: int, *arguments: Any) -> None:
    """Start a kernel on the current stream. Its grid has one axis, since only that may be long."""
    kernel[(n_programs,)](*arguments, num_warps=_WARPS)


class Replay:
    """Launches whose arguments never change. From the second call on, they are one CUDA graph.

    A launch from Python takes longer than most of the sweep's kernels do. The first call compiles
    and loads them, which is not allowed during a capture.
    """

    def __init__(self, launches: Sequence[Callable[[], None]]) -> None:
        self._launches = launches
        self._has_run = False
        self._graph: Any = None

    def _launch_all(self) -> None:
        for each in self._launches:
            each()

    def _capture(self) -> Any:
        graph, callers, side = (
            torch.cuda.CUDAGraph(),
            torch.cuda.current_stream(),
            torch.cuda.Stream(),
        )
        side.wait_stream(callers)
        with _CAPTURING, torch.cuda.stream(side):
            # Other threads may use the GPU meanwhile.
            graph.capture_begin(capture_error_mode="thread_local")
            try:
                self._launch_all()
            finally:
                graph.capture_end()
        callers.wait_stream(side)
        return graph

    def __call__(self) -> None:
        if IS_INTERPRETED or not self._has_run:
            self._launch_all()
            self._has_run = True
            return
        if self._graph is None:
            self._graph = self._capture()
        self._graph.replay()
