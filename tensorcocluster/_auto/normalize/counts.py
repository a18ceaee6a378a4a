"""Counts and ties, whose slices have unequal totals."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import gammaln

from ..._core.arrays import Floats, along, other_modes
from ..._core.tensors import WholeTensor, unfoldable
from .parameters import BACKFITTING_ROUNDS, Parameters
from .scales import positive_entries

# A count is capped this many deviations up, were its rate to vary by half. One is never capped.
_CAP, _CAP_DISPERSION = 4.0, 0.25
# A slice that is tied to all others has no finite size.
_MOST_LIFT = 8.0
# Each slice's variance is that of this many counts more than it has.
_PRIOR_COUNTS = 3


@functools.cache
def _root_table() -> tuple[Floats, Floats]:
    rates, counts = np.geomspace(1e-6, 200, 500)[:, None], np.arange(400)
    chances = np.exp(counts * np.log(rates) - rates - gammaln(counts + 1))
    squares = (chances @ np.sqrt(counts)) ** 2
    return np.log(rates[:, 0]), np.log(squares / rates[:, 0] ** 2 * (rates[:, 0] + 1)) / 2


def _mean_root(rates: Floats) -> Floats:
    """Return E √X for Poisson counts. It is the rate for a small one, and its root for a large."""
    corrections = np.interp(np.log(np.maximum(rates, 1e-300)), *_root_table())
    return rates / np.sqrt(rates + 1) * np.exp(corrections)


def _rooted(counts: Floats, sizes: Floats, rates: Floats) -> Floats:
    """Return √X over its expectation, at its column's usual level and χ² weight."""
    weights = _mean_root(rates) / (rates**0.5 + 1e-300)
    return np.maximum(counts, 0) ** 0.5 / (_mean_root(sizes * rates) + 1e-300) * weights


def evened_counts(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Even the totals of one mode's slices. Each column of its unfolding has a rate of its own."""
    tensor = unfoldable(tensor)
    (mode,), observed, n = modes, tensor.observed(), tensor.shape[modes[0]]
    others, shape = (
        other_modes(mode, tensor.ndim),
        (*tensor.shape[:mode], 1, *tensor.shape[mode + 1 :]),
    )
    given.get("positive entries", (), lambda: positive_entries(tensor, "counts"))

    def sizes_at(rates: Floats) -> Floats:
        return tensor.sums()[mode][:, None] / (observed.times(mode, rates.reshape(-1, 1)) + 1e-300)

    def fitted_rates() -> Floats:
        sizes, has_gaps = (
            given.known.get(("sizes", (mode,))),
            tensor.has_gaps,
        )
        totals = tensor.mean_slice(mode, np.ones(n)) * observed.combined(mode, np.ones((n, 1)))
        rates = totals / (
            observed.combined(mode, np.ones((n, 1)) if sizes is None else sizes) + 1e-300
        )
        for _ in range(BACKFITTING_ROUNDS - 1 if has_gaps and sizes is None else 0):
            rates = totals / (observed.combined(mode, sizes_at(rates)) + 1e-300)
        return rates.reshape(shape)

    rates = given.get("rates", others, fitted_rates)
    sizes = along(given.get("sizes", modes, lambda: sizes_at(rates)), mode, tensor.ndim)
    scores, is_known = tensor.entrywise(_rooted, sizes, rates), 1.0 * (sizes > 0)
    if given.keeps_zeros:
        return scores
    means = given.get("means", others, lambda: scores.mean_slice(mode, is_known.ravel()))
    return scores.plus(-is_known, means.reshape(shape))


def _sizes(counts: WholeTensor, name: str, given: Parameters) -> tuple[float, list[Floats]]:
    """Return the mean and a factor for each slice, whose product is the expected count."""
    totals, observed = counts.sums(), counts.sums(0)
    mean = given.number(f"mean of {name}", lambda: totals[0].sum() / observed[0].sum())
    is_complete = not counts.has_gaps

    def update(mode: int, sizes: dict[int, Floats]) -> Floats:
        factors = [np.ones(n) if j == mode else sizes[j] for j, n in enumerate(counts.shape)]
        shares = observed[mode] * math.prod(map(np.mean, factors))
        shares = shares if is_complete else counts.sums(0, factors)[mode]
        return np.maximum(totals[mode], 0) * (shares > 1e-9) / np.maximum(mean * shares, 1e-300)

    start = {mode: np.ones(counts.shape[mode]) for mode in given.order}
    sizes = given.by_mode(name, start, update, 1 if is_complete else BACKFITTING_ROUNDS)
    return mean, [along(sizes[mode], mode, counts.ndim) for mode in range(counts.ndim)]


def _capped(counts: Floats, *factors: Floats) -> Floats:
    expected = math.prod(factors)
    return np.minimum(
        counts, expected + _CAP * np.sqrt(expected + _CAP_DISPERSION * expected**2) + 1
    )


def _lifted(ties: Floats, *factors: Floats) -> Floats:
    """Two hubs have one tie however many their degrees predict, so it counts for that many."""
    return ties * np.clip(math.prod(factors), 1, _MOST_LIFT)


def pearson_residuals(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return (X − E)/√V, with E and V products over the modes, so that a sparse X stays so."""

    def unit() -> float:
        """What stands for one count: the least entry, if all others are its multiples."""
        _, least, typical = positive_entries(tensor, "pearson")
        steps = (step for step in (least, 1.0) if _are_multiples(tensor, step))
        return next(steps, max(least, typical / 2))

    one = given.number("unit", unit)
    tensor = tensor.entrywise(lambda x: np.maximum(x, 0) / one)
    is_binary = given.number(
        "is binary", lambda: not tensor.in_pieces(lambda x: np.any(x > 1.001)).any()
    )
    even = _lifted if is_binary else _capped
    mean, sizes = _sizes(tensor, "sizes 0", given)
    is_saturated = is_binary and mean * math.prod(own.max() for own in sizes) > 1
    counts = tensor
    for done in range(
        int(given.number("rounds", lambda: BACKFITTING_ROUNDS if is_saturated else 1))
    ):
        tensor = counts.entrywise(even, mean * sizes[0], *sizes[1:])
        mean, sizes = _sizes(tensor, f"sizes {done + 1}", given)

    def moments(counts: Floats, *own: Floats) -> tuple[Any, ...]:
        pairs = counts * (counts - 1) / (math.prod(own, start=mean) + 1e-300)
        return np.nansum(pairs), np.nansum(counts)

    def dispersion() -> float:
        """E X(X − 1) is E² times one plus the squared relative deviation of the rate."""
        pairs, total = tensor.in_pieces(moments, *sizes).sum(axis=0)
        return min(max(pairs / (total + 1e-300) - 1, 0), 1)

    extra = given.number("dispersion", dispersion) * mean
    tensor = tensor.plus(-mean * sizes[0], *sizes[1:])
    for mode, own in enumerate(sizes):
        size, total = own.ravel(), mean * tensor.size / own.size
        # Without this floor, slices of a count or two would rule (Qin and Rohe, 2013).
        floor = given.number(
            f"floor {mode}", functools.partial(np.divide, _PRIOR_COUNTS, total + 1e-300)
        )
        variances = (size + floor) * (1 + extra * size) / (1 + extra)
        variances *= (mean * (1 + extra)) ** (1 / tensor.ndim)
        tensor = tensor.scaled(mode, (size > 0) / np.sqrt(variances + 1e-300))
    return tensor


def _are_multiples(tensor: WholeTensor, step: float) -> bool:
    def has_others(x: Floats) -> bool:
        return bool(np.any((np.abs(x / step - np.rint(x / step)) > 1e-3) | (x > 2**40 * step)))

    return not tensor.in_pieces(has_others).any()
