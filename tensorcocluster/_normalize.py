"""Putting data on a scale on which distances between slices mean something."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from ._arrays import Array, Floats, beside, computable, library, namespace, other_modes, precision
from ._input.data import read_data
from ._input.options import read_choice
from ._input.rewrapping import like
from ._memory import require_memory
from ._warning import warn

# Rounds of proportional fitting, which only missing entries need.
_ROUNDS = 10
_TINY = 1e-300
# A slice that varies by less than this share of its size is constant. A long sum errs by more than
# its last bit, but single precision has few bits to spare.
_ROUNDING = {np.dtype(np.float32): 2.0**-22, np.dtype(np.float64): 2.0**-45}


@functools.cache
def _root_table() -> tuple[Floats, Floats]:
    rates, counts = np.geomspace(1e-6, 200, 500)[:, None], np.arange(400)
    chances = np.exp(counts * np.log(rates) - rates - gammaln(counts + 1))
    squares = (chances @ np.sqrt(counts)) ** 2
    return np.log(rates[:, 0]), np.log(squares / rates[:, 0] ** 2 * (rates[:, 0] + 1)) / 2


def _mean_root(rates: Floats) -> Floats:
    """Return E √X for Poisson counts. It is the rate for a small one, and its root for a large."""
    corrections = np.interp(np.log(np.maximum(rates, _TINY)), *_root_table())
    return rates / np.sqrt(rates + 1) * np.exp(corrections)


def _rooted(counts: Array, sizes: Array, rates: Array) -> Array:
    """Return √X over its expectation, at its column's usual level and χ² weight."""
    own, usual = (
        each.map_blocks(_mean_root) if library(each) == "dask" else _mean_root(each)
        for each in (sizes * rates, rates)
    )
    return counts**0.5 / (own + _TINY) * (usual / (rates**0.5 + _TINY))


def _sum(array: Array, axes: tuple[int, ...]) -> Array:
    return array.sum(axis=axes, keepdims=True)


def _standard(values: Array, mode: int, rounding: float) -> Array:
    xp, others = namespace(values), other_modes(mode, values.ndim)
    is_seen = ~xp.isnan(values)
    counts, values = xp.maximum(_sum(is_seen, others), 1), xp.where(is_seen, values, 0.0)
    # Each slice in its own units, so that no square overflows and a constant leaves exact zeros.
    values = values / xp.maximum(xp.abs(values).max(axis=others, keepdims=True), _TINY)
    centred = (values - _sum(values, others) / counts) * is_seen
    centred = (centred - _sum(centred, others) / counts) * is_seen  # the first mean is rounded
    deviations = xp.sqrt(_sum(centred**2, others) / counts)
    return xp.where(
        is_seen, centred / xp.where(deviations > rounding, deviations, math.inf), math.nan
    )


def _dense_counts(values: Array, mode: int, has_gaps: bool) -> Array:
    xp, others = namespace(values), other_modes(mode, values.ndim)
    is_seen = ~xp.isnan(values)
    counts = xp.where(is_seen, values, 0.0)
    totals, column_totals, sizes = _sum(counts, others), _sum(counts, (mode,)), 1.0
    for _ in range(_ROUNDS if has_gaps else 1):
        rates = column_totals / (_sum(is_seen * sizes, (mode,)) + _TINY)
        sizes = totals / (_sum(is_seen * rates, others) + _TINY)
    scores, is_known = _rooted(counts, sizes, rates), is_seen & (totals > 0)
    means = _sum(scores * is_known, (mode,)) / xp.maximum(_sum(is_known, (mode,)), 1)
    return xp.where(is_seen, (scores - means) * is_known, math.nan)


def _sparse_counts(matrix: sp.csr_array, mode: int, has_gaps: bool) -> sp.csr_array:
    def holding(entries: Floats) -> sp.csr_array:
        return sp.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)

    counts, gaps = holding(np.nan_to_num(matrix.data.astype(float))), holding(np.isnan(matrix.data))
    counts, gaps = (counts.T, gaps.T) if mode else (counts, gaps)
    totals, column_totals, sizes = counts.sum(axis=1), counts.sum(axis=0), np.ones(gaps.shape[0])
    for _ in range(_ROUNDS if has_gaps else 1):
        rates = column_totals / np.maximum(sizes.sum() - gaps.T @ sizes, _TINY)
        sizes = totals / np.maximum(rates.sum() - gaps @ rates, _TINY)
    places = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices
    return holding(_rooted(matrix.data, sizes[places[mode]], rates[places[1 - mode]]))


def normalize(X: Any, method: str, *, mode: Any = None) -> Any:
    """Return X on a scale that suits clustering, in the same container. Missing entries stay so.

    Parameters
    ----------
    X : array-like
        A tensor of any order, as for `solve`. It is never changed.
    method : {"standard", "counts"}
        "standard" gives each slice of `mode` the mean 0 and the deviation 1, or zeros if it is
        constant. That fills a sparse matrix. "counts" removes the effect of unequal totals: it
        divides the root of each count by what the totals alone would lead one to expect, and
        weighs columns as a χ² distance does. It then centres the columns, unless X is sparse.
    mode : int or str, optional
        For "standard", the mode of the variables; by default 1, or all of a vector. For "counts",
        the mode of the samples, whose totals differ; by default 0.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> tcc.normalize([[1, 10], [3, 30]], "standard")
    array([[-1., -1.],
           [ 1.,  1.]])
    """
    is_counts = read_choice("method", method, ("standard", "counts")) == "counts"
    data = read_data(X, stays_sparse=is_counts)
    is_vector, has_gaps = len(data.shape) == 1, data.units.n_missing > 0
    mode = data.names.mode(int(not (is_counts or is_vector)) if mode is None else mode, "mode")
    if is_counts and data.units.lowest < 0:
        raise ValueError(
            f"X has negative entries, down to {data.units.lowest:g}, so it holds no counts. Pass "
            'the raw counts, or use method="standard".'
        )
    if (
        data.shape[mode] if is_counts else math.prod(data.shape) // data.shape[mode]
    ) == 1 and not is_vector:
        what = "one sample" if is_counts else f"one entry in each slice of mode {mode}"
        warn(
            f"X has only {what}, so there is nothing to standardise over, and the result says "
            "nothing. Normalise new samples together with the fitted ones."
        )
    values = computable(data.values)
    if is_counts and len(data.shape) == 2 and data.came_sparse:
        return like(
            X, _sparse_counts(sp.csr_array(values), mode, has_gaps).astype(values.dtype), data
        )
    if library(values) == "numpy":
        require_memory(48 * values.size, "Normalising X", "Pass fewer slices, or a Dask array.")
    values = values.astype(np.float64).reshape(data.shape + (1,) * is_vector)
    if is_counts:
        result = _dense_counts(values, mode, has_gaps)
    else:
        result = _standard(values, 1 if is_vector else mode, _ROUNDING[precision(data.values)])
    result = result.reshape(data.shape).astype(precision(data.values))
    return like(X, result if library(result) == "dask" else beside(data.values, result), data)
