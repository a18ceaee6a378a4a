"""The steps between the values of discrete entries, and noise that fills them.

Counts, ratings and values at a floor pile up on a few numbers, so the slices have gaps between them
whether or not there are clusters. Noise of half a step fills such a gap, and leaves a wider valley.
"""

import math

import numpy as np

from ..._core.arrays import Floats, Integers

# A value is common if at least this share of its column has it.
_COMMON = 0.05
# A gap is a valley, and no step, if it is this many times as wide as the gaps beside it.
_WIDE = 3.0


def _upward_steps(raw: Floats, normalized: Floats) -> Floats:
    """Return, for each row of sorted raw values, the largest step up from a common value.

    The step ends amid as many of the next entries as the value has. On a lattice that is the next
    value. Above a floor it is as far as the pile must spread to lie no denser than the rest.
    """
    is_seen = ~np.isnan(raw)
    counts = is_seen.sum(axis=1)
    is_first = np.c_[np.ones(len(raw), bool), raw[:, 1:] != raw[:, :-1]][is_seen]
    # From here on the rows' entries are in one flat list, which is cut into runs of equal ones.
    run_of_entry = np.cumsum(is_first) - 1
    starts, sizes = np.flatnonzero(is_first), np.bincount(run_of_entry)
    rows, values = np.repeat(np.arange(len(raw)), counts)[starts], raw[is_seen][starts]
    means = np.bincount(run_of_entry, np.nan_to_num(normalized[is_seen])) / sizes
    n_above = np.cumsum(counts)[rows] - starts - sizes

    common = np.flatnonzero((sizes > 1) & (sizes >= _COMMON * counts[rows]) & (n_above > 0))
    ends = run_of_entry[(starts + sizes + (np.minimum(sizes, n_above) - 1) // 2)[common]]
    gaps = np.append(np.diff(values), 0) * (n_above > 0)  # from each run to the next in its row
    beside = np.maximum(gaps[common - 1], gaps[common + 1])
    widest = np.maximum(_WIDE * beside, values[ends] - values[common + 1])
    is_step = (gaps[common] <= widest) | (beside == 0)

    steps = np.zeros(len(raw))
    np.maximum.at(steps, rows[common], np.abs(means[ends] - means[common]) * is_step)
    return steps


def steps_between_values(raw: Floats, normalized: Floats) -> Floats:
    """Return each column's largest step between discrete values, or 0 if it has none.

    Both arrays hold the same slices as rows. Normalising may break ties or stretch a step, so the
    steps are found in the `raw` values, and measured in the `normalized` ones.
    """
    raw = np.where(np.isnan(normalized), np.nan, raw / 2).T  # halved, so that no gap overflows
    ranked = np.sort(raw, axis=1)
    has_ties = (ranked[:, 1:] == ranked[:, :-1]).any(axis=1)
    steps = np.zeros(len(raw))
    if has_ties.any():
        order = np.argsort(raw[has_ties], axis=1)
        pair = ranked[has_ties], np.take_along_axis(normalized.T[has_ties], order, axis=1)
        steps[has_ties] = np.maximum(
            _upward_steps(*pair), _upward_steps(-pair[0][:, ::-1], pair[1][:, ::-1])
        )
    return steps


def _ranks(keys: Floats) -> Integers:
    return np.argsort(np.argsort(keys))


def blurred(rows: Floats, steps: Floats) -> Floats:
    """Return the rows, centred, with noise of half a step in each column.

    A missing entry gets noise as large as its column's spread, since any one filling would be a
    common value too. The noise follows the rows and the columns if they are reordered.
    """
    is_seen = ~np.isnan(rows)
    counts = np.maximum(is_seen.sum(axis=0), 1)
    centred = np.nan_to_num(rows - np.nansum(rows, axis=0) / counts)
    spreads = np.sqrt((centred**2).sum(axis=0) / counts + steps**2 / 4)
    cubes = centred * centred * centred
    places = np.ix_(_ranks(cubes @ (spreads + math.pi)), _ranks(cubes.sum(axis=0)))
    noise = np.random.default_rng(0).normal(size=rows.shape)[places]
    result = centred + noise * np.where(is_seen, steps / 2, spreads)
    return result - result.mean(axis=0)
