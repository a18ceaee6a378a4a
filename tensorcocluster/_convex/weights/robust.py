"""Measures of spread and of noise that wild entries do not mislead."""

import math

import numpy as np

from ..._core.arrays import Array, Floats, computing_on, evenly, take, to_host, unfold
from ..._input.data import Data

# With δ at this many deviations the Huber loss has 95% efficiency on Gaussian noise.
HUBER_DEVIATIONS = 1.345
_MEDIAN_TO_SD, _MEAN_TO_SD = 1.4826, 1.2533
# In the search for like slices, no entry counts for more than this many spreads of X.
_FARTHEST = 2.0
_SLICES, _QUERIES, _COLUMNS = 192, 48, 64


def deviation(sizes: Floats, most: float = math.inf) -> float:
    """Return a standard deviation from absolute errors. If most are zero, their mean must serve."""
    if not len(sizes := sizes[~np.isnan(sizes)]):
        return 0.0
    return _MEDIAN_TO_SD * float(np.median(sizes)) or min(_MEAN_TO_SD * float(sizes.mean()), most)


def centre_and_spread(sample: Floats) -> tuple[float, float]:
    observed = sample[~np.isnan(sample)]
    centre = float(np.median(observed)) if len(observed) else 0.0
    return centre, deviation(np.abs(observed - centre))


def _sampled_slices(values: Array) -> Floats:
    """Return some slices of the longest mode as rows, with some of their entries."""
    *others, longest = np.argsort(values.shape, kind="stable").tolist()
    room = float(_COLUMNS)
    for done, mode in enumerate(others):
        values = take(
            values, evenly(values.shape[mode], math.ceil(room ** (1 / (len(others) - done)))), mode
        )
        room /= values.shape[mode]
    slices = _SLICES * max(int(room), 1) if others else _SLICES * _COLUMNS
    return unfold(to_host(take(values, evenly(values.shape[longest], slices), longest)), longest)


def _neighbours_differences(rows: Floats) -> Floats:
    """Find each slice's nearest in half the columns, and compare them in the other half.

    In the same columns the nearest would be near by its noise too.
    """
    queries, found = evenly(len(rows), _QUERIES * max(len(rows) // _SLICES, 1)), []
    candidates = evenly(len(rows), _SLICES)
    for half in 0, 1:
        columns = np.ascontiguousarray(rows[:, half::2].T)
        distances = np.where(queries[:, None] == candidates, np.inf, 0.0)
        for column in columns:
            distances += np.fmin(np.abs(column[queries, None] - column[candidates]), _FARTHEST)
        nearest = candidates[distances.argmin(axis=1)]
        found.append((rows[queries] - rows[nearest])[:, 1 - half :: 2].ravel())
    return np.concatenate(found)


def noise_level(data: Data) -> float:
    """Return the noise's standard deviation in standard units, from how like slices differ."""
    with computing_on(data.values):
        rows = data.units.about_the_bulk().standardise(_sampled_slices(data.values))
    centre, spread = centre_and_spread(rows)
    if not spread:
        return 1.0
    rows = np.clip(rows - centre, -1e304 * spread, 1e304 * spread) / spread
    differences = _neighbours_differences(rows) if rows.shape[1] > 1 else np.diff(rows[:, 0])
    return spread * min(deviation(np.abs(differences), 1.0) / math.sqrt(2) or 1.0, 1.0)


def default_delta(data: Data) -> float:
    return HUBER_DEVIATIONS * noise_level(data) * data.units.scale
