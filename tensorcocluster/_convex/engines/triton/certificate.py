"""The sums of a certificate. They are in double precision, and read the caller's own data."""

import math

import torch
import triton
import triton.language as tl

from ...problem import Problem
from ...problem.contraction import root_sizes
from .launching import TILE, Tiling, launch


@triton.jit(do_not_specialize=["n_rows", "width", "n_spans", "span_tiles"])
def _row_sizes(
    rows: tl.tensor,
    pairs: tl.tensor,
    sizes: tl.tensor,
    n_rows: tl.tensor,
    width: tl.tensor,
    n_spans: tl.tensor,
    span_tiles: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    VECTOR: tl.constexpr,
    P: tl.constexpr,
) -> None:
    width = width // VECTOR * VECTOR
    span = tl.program_id(0) % n_spans
    row = (tl.program_id(0) // n_spans).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    is_row = row < n_rows
    if pairs is None:
        first, is_read = row, is_row
    else:
        first = tl.load(pairs + row, is_row, 0)
        second = tl.load(pairs + n_rows + row, is_row, 0)
        is_read = first != second
    size = tl.zeros((ROWS, COLUMNS), tl.float64)
    tile = span * span_tiles
    while tile < (span + 1) * span_tiles:
        columns = (tile.to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS))[None, :]
        mask = is_read[:, None] & (columns < width)
        entries = tl.load(rows + first[:, None] * width + columns, mask, 0.0).to(tl.float64)
        if pairs is not None:
            entries -= tl.load(rows + second[:, None] * width + columns, mask, 0.0)
        if P == 2:
            size += entries * entries
        elif P == 1:
            size += tl.abs(entries)
        else:
            size = tl.maximum(size, tl.abs(entries))
        tile += 1
    tl.store(sizes + row * n_spans + span, tl.sum(size, 1) if P <= 2 else tl.max(size, 1), is_row)


def row_norms(rows: torch.Tensor, p: float, pairs: torch.Tensor | None = None) -> torch.Tensor:
    """Return the rows' norms for p = 1, 2 or ∞, or those of rows[pairs[0]] − rows[pairs[1]]."""
    n, width = len(rows if pairs is None else pairs[0]), rows.shape[1]
    tiling = Tiling.of(width)
    sizes = rows.new_empty((n, tiling.n_spans), dtype=torch.float64)
    launch(_row_sizes, tiling.n_programs(n), rows, pairs, sizes, n, width, *tiling, float(p))
    return sizes.amax(1) if p == math.inf else sizes.sum(1) ** (1 / p)


@triton.jit
def _entry_terms(
    values: tl.tensor,
    weights: tl.tensor,
    roots: tl.tensor,
    numbers: tl.tensor,
    given: tl.tensor,
    sums: tl.tensor,
    size: tl.tensor,
    TILE: tl.constexpr,
    IS_BOUND: tl.constexpr,
    IS_PLAIN: tl.constexpr,
) -> None:
    """Sum the terms of G if `given` is AᵀZ, or those of the loss if it is the centroids."""
    at = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    mask = at < size
    unit, shift, delta = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    x = tl.load(values + at, mask, 0.0).to(tl.float64) * unit - shift
    is_observed = x == x
    x = tl.where(is_observed, x, 0.0)
    c = is_observed.to(tl.float64)
    if weights is not None:
        c *= tl.load(weights + at, mask, 0.0).to(tl.float64) / tl.load(numbers + 3)
    root = tl.load(roots + at, mask, 0.0) if roots is not None else tl.full((TILE,), 1, tl.float64)
    if IS_BOUND:
        p = tl.load(given + at, mask, 0.0)
        u = x - p
        if not IS_PLAIN:  # as in `losses.dual_terms`
            lowest, highest = tl.load(numbers + 4) * root, tl.load(numbers + 5) * root
            needed = p / tl.where(c > 0, c, 1.0)
            u = tl.minimum(tl.maximum(x - needed, lowest), highest)
            u = tl.where((c > 0) & (tl.abs(needed) <= delta), u, tl.where(p > 0, lowest, highest))
    else:
        u = (tl.load(given + at, mask, 0.0).to(tl.float64) * unit - shift) * root
    slope = tl.minimum(tl.maximum(x - u, -delta), delta)
    terms = c * slope * (x - u - 0.5 * slope)
    if IS_BOUND:
        terms = p * (x - 0.5 * p) if IS_PLAIN else terms + p * u
    tl.store(sums + tl.program_id(0), tl.sum(tl.where(mask, terms, 0.0)))


class EntryTerms:
    """The parts of F and G that are sums over the entries. Each comes as a tensor of one number."""

    def __init__(self, problem: Problem) -> None:
        values, weights, units = problem.values.contiguous(), problem.entry_weights, problem.units
        numbers = (*units.affine, problem.loss.delta, units.weight, *units.box)
        self._is_plain = problem.is_plain
        self._data = (
            values,
            None if weights is None else weights.expand(values.shape).contiguous(),
            root_sizes(problem.graphs, values).contiguous() if problem.is_contracted else None,
            values.new_tensor(numbers, dtype=torch.float64),
        )

    def _sum(self, given: torch.Tensor, is_bound: bool) -> torch.Tensor:
        sums = given.new_empty(triton.cdiv(given.numel(), TILE), dtype=torch.float64)
        flags = is_bound, is_bound and self._is_plain
        launch(_entry_terms, len(sums), *self._data, given, sums, given.numel(), TILE, *flags)
        return sums.sum()

    def loss(self, centroids: torch.Tensor) -> torch.Tensor:
        """The centroids are in the caller's units. In a contracted problem they are block means."""
        return self._sum(centroids.contiguous(), is_bound=False)

    def bound(self, P: torch.Tensor) -> torch.Tensor:
        return self._sum(P, is_bound=True)
