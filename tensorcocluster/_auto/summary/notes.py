"""What may have spoilt a fit."""

import math
from collections.abc import Iterator

import numpy as np

from ..._convex.solve.solution import Solution
from ..._core.arrays import Array, evenly, is_sparse, to_host
from ..._input.data import Data

# Ratings take at most this many values. The highest is at least this share as common as the lowest.
_MOST_STARS, _TOP_RATED = 20, 0.2


def _look_like_ratings(data: Data) -> bool:
    """Counts thin out towards their largest value. Ratings take a few values, and often the top."""
    if not is_sparse(data.values):
        return False
    some = data.values.data[evenly(data.values.nnz, 10_000)]
    counts = np.unique_counts(np.sort(some[some > 0])).counts
    return 3 <= len(counts) <= _MOST_STARS and counts[-1] >= _TOP_RATED * counts[0]


def ratings_notes(data: Data) -> Iterator[str]:
    if _look_like_ratings(data):
        yield (
            "X looks like ratings, and an entry that a sparse X lacks counts as a rating of zero. "
            "If it means unrated, pass a dense array with NaN there."
        )


def result_notes(solution: Solution, observed: Array) -> Iterator[str]:
    if empty := int(np.sum(to_host(observed) < 0.5)):
        yield (
            f"{empty:,} of {observed.size:,} blocks are unobserved, and their means are guesses. "
            "See block_table(observed=True)."
        )
    if math.isnan(solution.gap):
        yield "No λ gives these clusters, so the result is not certified."
    elif not solution.converged:
        yield f"The result is not certified: its duality gap is {solution.gap:.1e}."
