"""The kernel that updates duals: Z_e⁺ = project(W_e), with W_e = Z_e + ρ steps_e (AV)_e.

It serves both the plain step, on all edges at once, and the sweep, on the edges of one colour. The
sweep also subtracts τAᵀ(Z⁺ − Z) from V.

The projection needs the size of a whole row of W before it can write any entry. So the kernel first
measures, and then forms W again to apply the projection. Where several programs share a row, those
are two launches.
"""

import triton
import triton.language as tl


@triton.jit
def _load(rows: tl.tuple, tile: tl.tensor, COLUMNS: tl.constexpr) -> tl.tuple:
    """Return a tile's columns and mask, its entries of Z and of the edges' two ends, and of W."""
    duals, heads, tails, at_head, at_tail, step, is_edge, width = rows
    columns = (tile.to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    mask = is_edge & (columns < width)
    z = tl.load(duals + columns, mask, 0.0)
    head = tl.load(heads + columns, mask, 0.0)
    tail = tl.load(tails + columns, mask, 0.0)
    return columns, mask, z, head, tail, z + (head * at_head + tail * at_tail) * step


@triton.jit
def _squares(rows: tl.tuple, first: tl.tensor, end: tl.tensor, COLUMNS: tl.constexpr) -> tl.tensor:
    """Return each row's Σ w² over some tiles."""
    w = _load(rows, first, COLUMNS)[5]
    squares = w * w
    tile = first + 1
    while tile < end:
        w = _load(rows, tile, COLUMNS)[5]
        squares += w * w
        tile += 1
    return tl.sum(squares, 1)


@triton.jit
def _shrinking_factor(squares: tl.tensor, radius: tl.tensor) -> tl.tensor:
    """Return min(radius / √squares, 1). Triton's usual float32 root and quotient are too rough."""
    if squares.dtype == tl.float32:
        length = tl.sqrt_rn(squares)
        ratio = tl.div_rn(radius, tl.where(length > radius, length, 1.0))
    else:
        length = tl.sqrt(squares)
        ratio = radius / tl.where(length > radius, length, 1.0)
    return tl.where(length > radius, ratio, 1.0)


@triton.jit
def _soft_threshold(
    rows: tl.tuple,
    n_tiles: tl.tensor,
    radius: tl.tensor,
    threshold: tl.tensor,
    COLUMNS: tl.constexpr,
) -> tl.tuple:
    """Do `norms.maximum.shrinkage` for each row, starting at `threshold`."""
    mass = tl.zeros(radius.shape, radius.dtype)
    last_count = tl.full(radius.shape, -1, tl.int32)
    is_open = last_count < 0
    attempt = n_tiles * 0
    while tl.max(is_open.to(tl.int32)) > 0:
        mass = tl.zeros(radius.shape, radius.dtype)
        count = tl.zeros(radius.shape, tl.int32)
        tile = n_tiles * 0
        while tile < n_tiles:
            rest = tl.maximum(tl.abs(_load(rows, tile, COLUMNS)[5]) - threshold[:, None], 0.0)
            mass += tl.sum(rest, 1)
            count += tl.sum((rest > 0).to(tl.int32), 1)
            tile += 1
        # A guess above every entry has no slope to follow, so the search starts again from zero.
        is_too_high = (count == 0) & (attempt == 0)
        newton = threshold + (mass - radius) / tl.maximum(count, 1).to(radius.dtype)
        following = tl.where(is_too_high, 0.0, tl.maximum(newton, 0.0))
        # From the second step on the count only falls, until the threshold is exact.
        is_exact = (count == last_count) | ((attempt > 1) & (count > last_count))
        is_open = is_open & (following != threshold) & (is_too_high | ((count > 0) & ~is_exact))
        threshold = tl.where(is_open, following, threshold)
        last_count = count
        attempt += 1
    factor = tl.where(mass > 0, radius, 0.0) / tl.where(mass > 0, mass, 1.0)
    return threshold, tl.where(threshold > 0, factor, 1.0)


@triton.jit(do_not_specialize=["n_edges", "first", "end", "width", "n_spans", "span_tiles"])
def update_duals(
    Z: tl.tensor,
    V: tl.tensor,
    ends: tl.tensor,
    factors: tl.tensor,
    steps: tl.tensor,
    radii: tl.tensor,
    sizes: tl.tensor,
    rho: tl.tensor,
    tau: tl.tensor,
    n_edges: tl.tensor,
    first: tl.tensor,
    end: tl.tensor,
    width: tl.tensor,
    n_spans: tl.tensor,
    span_tiles: tl.tensor,
    EDGES: tl.constexpr,
    COLUMNS: tl.constexpr,
    VECTOR: tl.constexpr,
    MOST_SPANS: tl.constexpr,
    Q: tl.constexpr,
    MEASURES: tl.constexpr,
    APPLIES: tl.constexpr,
) -> None:
    """Update the edges from `first` to `end`. `tau` is None in a plain step.

    `ends` has all heads and then all tails, and `factors` their entries in A. `sizes` has a row for
    each edge. For q = 2 that gets each span's Σ w², for q = 1 each span's largest |w|, and for
    q = ∞ the soft threshold and the factor that puts the result on the sphere.
    """
    width = width // VECTOR * VECTOR
    span = tl.program_id(0) % n_spans
    edge = first + (tl.program_id(0) // n_spans).to(tl.int64) * EDGES + tl.arange(0, EDGES)
    is_edge = edge < end
    duals = (Z + edge * width)[:, None]
    heads = (V + tl.load(ends + edge, is_edge, 0).to(tl.int64) * width)[:, None]
    tails = (V + tl.load(ends + n_edges + edge, is_edge, 0).to(tl.int64) * width)[:, None]
    at_head = tl.load(factors + edge, is_edge, 0.0)[:, None]
    at_tail = tl.load(factors + n_edges + edge, is_edge, 0.0)[:, None]
    step = (tl.load(rho) * tl.load(steps + edge, is_edge, 0.0))[:, None]
    radius = tl.load(radii + edge, is_edge, 0.0)
    rows = duals, heads, tails, at_head, at_tail, step, is_edge[:, None], width
    tile = span * span_tiles
    end_tile = tile + span_tiles

    if Q == 2:
        if MEASURES:
            squares = _squares(rows, tile, end_tile, COLUMNS)
            tl.store(sizes + edge * n_spans + span, squares, is_edge)
        else:
            spans = tl.arange(0, MOST_SPANS)[None, :]
            is_span = is_edge[:, None] & (spans < n_spans)
            squares = tl.sum(tl.load(sizes + edge[:, None] * n_spans + spans, is_span, 0.0), 1)
        scale = _shrinking_factor(squares, radius)[:, None]
    elif Q == 1:
        bound = radius[:, None]
        peaks = tl.zeros((EDGES, COLUMNS), radius.dtype)
    else:
        threshold = tl.load(sizes + 2 * edge, is_edge, 0.0)
        if MEASURES:
            threshold, factor = _soft_threshold(rows, end_tile, radius, threshold, COLUMNS)
            tl.store(sizes + 2 * edge, threshold, is_edge)
            tl.store(sizes + 2 * edge + 1, factor, is_edge)
        else:
            factor = tl.load(sizes + 2 * edge + 1, is_edge, 0.0)
        bound = threshold[:, None]
        scale = factor[:, None]

    if APPLIES:
        if MEASURES:
            tl.debug_barrier()  # no thread may write an entry that another has yet to measure
        while tile < end_tile:
            columns, mask, z, head, tail, w = _load(rows, tile, COLUMNS)
            if Q == 2:
                new = w * scale
            elif Q == 1:
                new = tl.minimum(tl.maximum(w, -bound), bound)
                peaks = tl.maximum(peaks, tl.abs(w))
            else:
                new = (w - tl.minimum(tl.maximum(w, -bound), bound)) * scale
            tl.store(duals + columns, new, mask)
            if tau is not None:
                change = (new - z) * tl.load(tau)
                tl.store(heads + columns, head - change * at_head, mask)
                tl.store(tails + columns, tail - change * at_tail, mask)
            tile += 1
        if Q == 1:
            tl.store(sizes + edge * n_spans + span, tl.max(peaks, 1), is_edge)
