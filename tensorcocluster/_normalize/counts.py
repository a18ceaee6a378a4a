"""Counts and ties, whose slices have unequal totals."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from .._arrays import Floats, along, other_modes
from .._tensors import WholeTensor
from .levels import FEWEST_SLICES, form_steps, inner
from .parameters import Parameters
from .scales import positive_entries

# Rounds of proportional fitting, which only missing entries need.
_ROUNDS = 10
_TINY = 1e-300
# A count is capped this many deviations up, were its rate to vary by half. One is never capped.
_CAP, _CAP_DISPERSION = 4.0, 0.25
# A slice that is tied to all others has no finite size.
_MOST_LIFT = 8.0
# Totals are unequal if they vary by this share, and this many times as much as chance makes them.
_UNEQUAL, _ABOVE_CHANCE = 0.12, 2.5
# Totals below this are whole numbers far apart, and only a few of their steps can be groups.
_COARSE = 10
# Each slice's variance is that of this many counts more than it has.
_PRIOR_COUNTS = 3
# Counts thin out towards their largest value. On a bounded scale it is this common beside the
# second least, and among all that are not the least.
_AT_CEILING, _LEAST_AT_CEILING, _FEWEST_AT_CEILING = 0.1, 1e-3, 5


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


def _rooted(counts: Floats, sizes: Floats, rates: Floats) -> Floats:
    """Return √X over its expectation, at its column's usual level and χ² weight."""
    weights = _mean_root(rates) / (rates**0.5 + _TINY)
    return np.maximum(counts, 0) ** 0.5 / (_mean_root(sizes * rates) + _TINY) * weights


def evened_counts(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Even the totals of one mode's slices. Each column of its unfolding has a rate of its own."""
    (mode,), observed, n = modes, tensor.observed(), tensor.shape[modes[0]]
    others, shape = (
        other_modes(mode, tensor.ndim),
        (*tensor.shape[:mode], 1, *tensor.shape[mode + 1 :]),
    )
    given.get("positive entries", (), lambda: positive_entries(tensor, "counts"))

    def sizes_at(rates: Floats) -> Floats:
        return tensor.sums()[mode][:, None] / (observed.times(mode, rates.reshape(-1, 1)) + _TINY)

    def fitted_rates() -> Floats:
        sizes, has_gaps = (
            given.known.get(("sizes", (mode,))),
            tensor.has_gaps,
        )
        totals = tensor.mean_slice(mode, np.ones(n)) * observed.combined(mode, np.ones((n, 1)))
        rates = totals / (
            observed.combined(mode, np.ones((n, 1)) if sizes is None else sizes) + _TINY
        )
        for _ in range(_ROUNDS - 1 if has_gaps and sizes is None else 0):
            rates = totals / (observed.combined(mode, sizes_at(rates)) + _TINY)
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
        return np.maximum(totals[mode], 0) * (shares > 1e-9) / np.maximum(mean * shares, _TINY)

    start = {mode: np.ones(counts.shape[mode]) for mode in given.order}
    sizes = given.by_mode(name, start, update, 1 if is_complete else _ROUNDS)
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
        """What stands for one count, among weights that are not whole numbers."""
        _, least, typical = positive_entries(tensor, "pearson")
        return 1.0 if _are_whole(tensor) else max(least, typical / 2)

    one = given.number("unit", unit)
    tensor = tensor.entrywise(lambda x: np.maximum(x, 0) / one)
    is_binary = given.number(
        "is binary", lambda: not tensor.in_pieces(lambda x: np.any(x > 1)).any()
    )
    even = _lifted if is_binary else _capped
    mean, sizes = _sizes(tensor, "sizes 0", given)
    is_saturated = is_binary and mean * math.prod(own.max() for own in sizes) > 1
    counts = tensor
    for done in range(int(given.number("rounds", lambda: _ROUNDS if is_saturated else 1))):
        tensor = counts.entrywise(even, mean * sizes[0], *sizes[1:])
        mean, sizes = _sizes(tensor, f"sizes {done + 1}", given)

    def moments(counts: Floats, *own: Floats) -> tuple[Any, ...]:
        pairs = counts * (counts - 1) / (math.prod(own, start=mean) + _TINY)
        return np.nansum(pairs), np.nansum(counts)

    def dispersion() -> float:
        """E X(X − 1) is E² times one plus the squared relative deviation of the rate."""
        pairs, total = tensor.in_pieces(moments, *sizes).sum(axis=0)
        return min(max(pairs / (total + _TINY) - 1, 0), 1)

    extra = given.number("dispersion", dispersion) * mean
    tensor = tensor.plus(-mean * sizes[0], *sizes[1:])
    for mode, own in enumerate(sizes):
        size, total = own.ravel(), mean * tensor.size / own.size
        # Without this floor, slices of a count or two would rule (Qin and Rohe, 2013).
        floor = given.number(
            f"floor {mode}", functools.partial(np.divide, _PRIOR_COUNTS, total + _TINY)
        )
        variances = (size + floor) * (1 + extra * size) / (1 + extra)
        variances *= (mean * (1 + extra)) ** (1 / tensor.ndim)
        tensor = tensor.scaled(mode, (size > 0) / np.sqrt(variances + _TINY))
    return tensor


def _are_whole(tensor: WholeTensor) -> bool:
    return not tensor.in_pieces(lambda x: np.any((np.abs(x - np.rint(x)) > 0) | (x > 2**53))).any()


class Values(NamedTuple):
    """What kind of numbers a tensor holds."""

    is_mostly_zero: bool = False
    is_binary: bool = False
    is_bounded: bool = False
    """As ratings and pixels are, whose slices therefore share one scale."""
    are_counts: bool = False

    @classmethod
    def of(cls, tensor: WholeTensor) -> "Values":
        def ends(x: Floats) -> tuple[Any, ...]:
            return (
                np.fmin.reduce(x, None, initial=math.inf),
                np.fmax.reduce(x, None, initial=-math.inf),
                np.sum(np.abs(x) > 0),
            )

        lows, highs, nonzero = tensor.in_pieces(ends).T
        observed, high = tensor.sums(0)[0].sum(), highs.max()
        low = min(lows.min(), 0 if nonzero.sum() < observed - 0.5 else math.inf)
        second = tensor.in_pieces(lambda x: x[x > low].min(initial=math.inf)).min()
        counts = tensor.in_pieces(
            lambda x: [np.sum(x == high), np.sum(x == second), np.sum(x > low)]
        )
        at_top, at_second, above = counts.sum(axis=0)
        needed = max(_AT_CEILING * at_second, _LEAST_AT_CEILING * above, _FEWEST_AT_CEILING)
        is_bounded = bool(at_top >= needed)
        is_mostly_zero = bool(2 * nonzero.sum() < observed)
        are_counts = low == 0 and not is_bounded and _are_whole(tensor)
        return cls(is_mostly_zero, low == 0 and second == high, is_bounded, are_counts)


def unequal_totals(tensor: WholeTensor) -> list[int]:
    """Return the modes whose slices' means form a continuum."""
    found = []
    for mode, (counts, sums, squares) in enumerate(zip(*map(tensor.sums, range(3)), strict=True)):
        if (is_seen := counts > 1.5).sum() >= FEWEST_SLICES:
            means, counts = sums[is_seen] / counts[is_seen], counts[is_seen]
            noise = float(np.median((squares[is_seen] / counts - means**2) / (counts - 1)))
            ranked = inner(means)
            is_unequal = ranked.var() > max(_ABOVE_CHANCE * noise, (_UNEQUAL * ranked.mean()) ** 2)
            # Small totals are whole numbers, whose steps say nothing.
            most = (
                max(len(np.unique(inner(sums[is_seen]))) // 3, 2)
                if np.median(sums) < _COARSE
                else math.inf
            )
            found += [mode] * bool(is_unequal and not form_steps(ranked, noise, most))
    return found
