"""The steps between the values of discrete entries, and noise that fills them.

Counts, ratings and values at a floor pile up on a few numbers, so the slices have gaps between them
whether or not there are clusters. Noise of half a step fills such a gap, and leaves a wider valley.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..._core.arrays import Floats, Integers

# A value is common if at least this share of its column has it.
_COMMON = 0.05
# A valley is this many times as wide as the gaps beside it, or as sparse as what lies beyond it.
_VALLEY = 3.0
# Equal slices are a pile if they are more than one, and at least this share of all.
_PILE = 0.01
# The search for steps holds about ten copies of the entries that it looks at.
_ENTRIES_AT_ONCE = 2**17


def _upward_steps(raw: Floats, normalized: Floats) -> Floats:
    """Return, for rows of sorted raw values, each step up from a common value, at both its ends.

    A step ends at the next value. From a floor it ends amid as many of the next entries as lie on
    the floor, since the pile must spread so far to lie no denser than they do. But it never
    crosses a valley.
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
    # Complex numbers are sorted by their real part first, so this searches within each row.
    keys = rows + 1j * values
    thirds = keys[common] + np.outer([1 / 3, 2 / 3, 1], keys[ends] - keys[common])
    places = np.minimum(np.searchsorted(keys, thirds), ends)
    in_middle, in_last = np.diff(starts[places], axis=0) + [[0], [1]] * sizes[ends]
    is_floor = (n_above + sizes == counts[rows])[common] & (_VALLEY * in_middle >= in_last)
    ends = np.where(is_floor, ends, common + 1)

    gaps = np.append(np.diff(values), 0) * (n_above > 0)  # from each run to the next in its row
    beside = np.maximum(gaps[common - 1], gaps[common + 1])
    is_step = is_floor | (gaps[common] <= _VALLEY * beside) | (beside == 0)
    lengths = np.abs(means[ends] - means[common]) * is_step
    by_run, by_entry = np.zeros(len(sizes)), np.zeros(raw.shape)
    np.maximum.at(by_run, np.array([common, ends]), np.array([lengths, lengths]))
    by_entry[is_seen] = by_run[run_of_entry]
    return by_entry


def _steps_along_rows(raw: Floats, normalized: Floats) -> Floats:
    """Return `steps_between_values` for arrays that have each column of the data as a row."""
    raw = np.where(np.isnan(normalized), np.nan, raw / 2)  # halved, so that no gap overflows
    ranked = np.sort(raw, axis=1)
    tied = np.flatnonzero((ranked[:, 1:] == ranked[:, :-1]).any(axis=1))
    steps = np.zeros(raw.shape)
    if len(tied):
        places = tied[:, None], np.argsort(raw[tied], axis=1)
        up = _upward_steps(raw[places], normalized[places])
        down = _upward_steps(-raw[places][:, ::-1], normalized[places][:, ::-1])[:, ::-1]
        steps[places] = np.maximum(up, down)
    return steps


def steps_between_values(raw: Floats, normalized: Floats) -> Floats:
    """Return each entry's larger step to the discrete values beside it, or 0 if it has none.

    Both arrays hold the same slices as rows. Normalising may break ties or stretch a step, so the
    steps are found in the `raw` values, and measured in the `normalized` ones.
    """
    steps, count = np.zeros(raw.shape), max(_ENTRIES_AT_ONCE // len(raw), 1)
    for start in range(0, raw.shape[1], count):
        some = np.s_[:, start : start + count]
        steps[some] = _steps_along_rows(raw[some].T, normalized[some].T).T
    return steps


def single_moves(raw: Floats, steps: Floats, directions: Floats, coordinates: Floats) -> Floats:
    """Return a row for each way in which one step of one entry moves a slice's coordinates.

    `directions` has a row for each entry, and `coordinates` one for each slice. Normalising by a
    slice's total lets one step move all of its entries, so the moves from each pile of equal
    slices to its neighbours are also read off the coordinates.
    """
    moves = (directions * steps.max(axis=0)[:, None])[steps.any(axis=0)]
    if not len(moves):
        return moves
    _, firsts, sizes = np.unique(coordinates.round(9), True, return_counts=True, axis=0)
    if not (piles := firsts[sizes >= max(_PILE * len(raw), 2)]).size:
        return moves
    units = np.maximum(
        steps_between_values(raw, raw).max(axis=0), 1e-9 * np.nan_to_num(abs(raw)).max() + 1e-300
    )
    starts, ends = np.nonzero(cdist(raw[piles] / units, raw[firsts] / units, "cityblock") < 1.001)
    return np.vstack([moves, coordinates[firsts[ends]] - coordinates[piles[starts]]])


def _ranks(keys: Floats) -> Integers:
    return np.argsort(np.argsort(keys))


def centred(rows: Floats) -> Floats:
    """Return the rows less their mean, with 0 for a missing entry."""
    counts = np.maximum(np.sum(~np.isnan(rows), axis=0), 1)
    return np.nan_to_num(rows - np.nansum(rows, axis=0) / counts)


def blurred(rows: Floats, steps: Floats) -> Floats:
    """Return the rows, centred, with noise of half its step in each entry.

    A missing entry gets noise as large as its column's spread, since any one filling would be a
    common value too. The noise follows the rows and the columns if they are reordered.
    """
    is_seen, offsets = ~np.isnan(rows), centred(rows)
    spreads = np.sqrt((offsets**2 + steps**2 / 4).sum(axis=0) / np.maximum(is_seen.sum(axis=0), 1))
    cubes = offsets * offsets * offsets
    places = np.ix_(_ranks(cubes @ (spreads + math.pi)), _ranks(cubes.sum(axis=0)))
    noise = np.random.default_rng(0).normal(size=rows.shape)[places]
    result = offsets + noise * np.where(is_seen, steps / 2, spreads)
    return result - result.mean(axis=0)
