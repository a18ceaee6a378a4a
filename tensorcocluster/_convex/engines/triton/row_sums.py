"""Weighted sums of groups of rows, each gathered in a fixed order: AᵀZ, and block means."""

import torch
import triton
import triton.language as tl

from .launching import Tiling, launch

# One program adds at most this many rows. A larger group, such as a hub's edges, is cut up.
_MOST_TERMS = 128


@triton.jit(do_not_specialize=["n_sums", "n_rows", "width", "n_tiles"])
def _sum_rows(
    sums: tl.tensor,
    rows: tl.tensor,
    starts: tl.tensor,
    terms: tl.tensor,
    factors: tl.tensor,
    n_sums: tl.tensor,
    n_rows: tl.tensor,
    width: tl.tensor,
    n_tiles: tl.tensor,
    SUMS: tl.constexpr,
    COLUMNS: tl.constexpr,
    VECTOR: tl.constexpr,
) -> None:
    width = width // VECTOR * VECTOR
    # Neighbouring programs share their columns, so that a row's second use finds it in the cache.
    n_blocks = tl.num_programs(0) // n_tiles
    group = (tl.program_id(0) % n_blocks).to(tl.int64) * SUMS + tl.arange(0, SUMS)
    columns = ((tl.program_id(0) // n_blocks).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS))[
        None, :
    ]
    is_group = group < n_sums
    start = tl.load(starts + group, is_group, 0)
    count = (tl.load(starts + group + 1, is_group, 0) - start).to(tl.int32)
    total = tl.zeros((SUMS, COLUMNS), factors.dtype.element_ty)
    most = tl.max(count)
    place = most * 0
    while place < most:
        is_term = place < count
        term = tl.load(terms + start + place, is_term, 0)
        row = tl.where(term < n_rows, term, term - n_rows)
        entries = tl.load(
            rows + row[:, None] * width + columns, is_term[:, None] & (columns < width), 0.0
        )
        total += tl.load(factors + term, is_term, 0.0)[:, None] * entries.to(total.dtype)
        place += 1
    mask = is_group[:, None] & (columns < width)
    tl.store(sums + group[:, None] * width + columns, total.to(sums.dtype.element_ty), mask)


class RowSums:
    """Adds term t to the sum `groups[t]`, of n sums.

    A term is a row times a factor. There may be twice as many terms as rows, as an edge has two
    ends. The second half then takes the rows again.
    """

    def __init__(self, groups: torch.Tensor, n: int) -> None:
        ranked, self._terms = torch.sort(groups, stable=True)
        wanted = torch.arange(n + 1, dtype=groups.dtype, device=groups.device)
        self._starts = starts = torch.searchsorted(ranked, wanted)
        self._of_pieces: RowSums | None = None
        if int(starts.diff().max()) > _MOST_TERMS:
            ranks = torch.arange(len(groups), device=groups.device) - starts[ranked]
            cuts = torch.nonzero(ranks % _MOST_TERMS == 0)[:, 0]
            self._starts = torch.cat([cuts, starts[-1:]])
            self._of_pieces = RowSums(ranked[cuts], n)

    def write(self, rows: torch.Tensor, factors: torch.Tensor, out: torch.Tensor) -> None:
        """Write the sums to `out`, adding in the precision of the factors. All are contiguous."""
        n_sums, width = len(self._starts) - 1, rows.numel() // len(rows)
        sums = out if self._of_pieces is None else factors.new_empty((n_sums, width))
        tiling = Tiling.of(width)
        n_tiles = triton.cdiv(width, tiling.columns)
        launch(
            _sum_rows, triton.cdiv(n_sums, tiling.rows) * n_tiles, sums, rows, self._starts,
            self._terms, factors, n_sums, len(rows), width, n_tiles, tiling.rows, tiling.columns,
            tiling.vector,
        )  # fmt: skip
        if self._of_pieces is not None:
            self._of_pieces.write(sums, factors.new_ones(n_sums), out)
