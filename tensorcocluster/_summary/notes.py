"""What may have spoilt a fit."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, evenly, to_host
from .._input.data import Data
from .._solve.solution import Solution
from .._tensors import WholeTensor

# A slice rules with this share of all variance, if that is this many times an even share.
_RULING, _TIMES_EVEN = 0.5, 2.5
# Totals are unequal at this ratio between the 90th and 10th percentile, and well beyond Poisson's.
_UNEQUAL, _DISPERSION = 1.5, 4.0
# Counts have no ceiling, so their largest value is rare. That of a rating or a pixel is not.
_AT_CEILING = 0.01
_MOST_STARS, _TOP_RATED = 20, 0.2


def _ruling_slices(data: Data, tensor: WholeTensor) -> Iterator[str]:
    sums = zip(*(tensor.sums(power) for power in range(3)), strict=True)
    for mode, (counts, totals, squares) in enumerate(sums):
        spreads = squares - totals**2 / np.maximum(counts, 1)
        share = spreads.max() / max(spreads.sum(), 1e-20)
        if (
            tensor.ndim > 1
            and share > max(_RULING, min(_TIMES_EVEN / len(spreads), 0.95))
            and len(spreads) > 1
        ):
            name = data.names.texts(mode, [spreads.argmax()])[0]
            yield (
                f"{data.names.title(mode)} {name} has {share:.0%} of the variance, and may rule "
                f'the clusters. Try tcc.normalize(X, "standard", mode={mode}).'
            )


def _look_like_counts(data: Data, tensor: WholeTensor) -> bool:
    if data.units.lowest < 0 or tensor.ndim < 2:
        return False
    if sp.issparse(data.values):
        some, share = data.values.data[evenly(data.values.nnz, 10_000)], 1.0
    else:
        indices = [evenly(n, round(10_000 ** (1 / tensor.ndim))) for n in tensor.shape]
        some, share = data.units.restore(tensor.part(indices)), _AT_CEILING
    some = some[~np.isnan(some)]
    is_whole = np.allclose(some, np.round(some), rtol=0, atol=1e-6)
    return bool(len(some) and is_whole and np.mean(some > data.units.highest - 0.5) < share)


def _unequal_totals(data: Data, tensor: WholeTensor) -> Iterator[str]:
    if not _look_like_counts(data, tensor):
        return
    for mode, (counts, sums) in enumerate(zip(tensor.sums(0), tensor.sums(), strict=True)):
        totals = data.units.restore(sums[counts > 0] / counts[counts > 0]) * counts.max()
        low, high = np.quantile(totals, [0.1, 0.9])
        if high > _UNEQUAL * low and totals.var() > _DISPERSION * totals.mean():
            yield (
                f"X looks like raw counts with unequal totals, mostly {abs(low):,.0f} to "
                f"{high:,.0f} along {data.names.title(mode)}, and the clusters may follow those. "
                'Try tcc.normalize(X, "counts").'
            )
            return


def _look_like_ratings(data: Data) -> bool:
    """Counts thin out towards their largest value. Ratings take a few values, and often the top."""
    if not sp.issparse(data.values):
        return False
    some = data.values.data[evenly(data.values.nnz, 10_000)]
    counts = np.unique_counts(np.sort(some[some > 0])).counts
    return 3 <= len(counts) <= _MOST_STARS and counts[-1] >= _TOP_RATED * counts[0]


def data_notes(data: Data, tensor: WholeTensor) -> list[str]:
    if _look_like_ratings(data):
        return [
            "X looks like ratings, and an entry that a sparse X lacks counts as a rating of zero. "
            "If it means unrated, pass a dense array with NaN there."
        ]
    return [*_ruling_slices(data, tensor), *_unequal_totals(data, tensor)]


def result_notes(solution: Solution, observed: Array) -> Iterator[str]:
    if empty := int(np.sum(to_host(observed) < 0.5)):
        yield (
            f"{empty:,} of {observed.size:,} blocks are unobserved, and their means are guesses. "
            "See block_table(observed=True)."
        )
    if not solution.converged:
        yield f"The result is not certified: its duality gap is {solution.gap:.1e}."
