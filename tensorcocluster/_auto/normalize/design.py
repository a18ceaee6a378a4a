"""The design matrix of some covariates: the columns that the slices are regressed on.

A design Q is centred, and Q Qᵀ projects on the span of the covariates. So Qᵀ gives coefficients as
an orthonormal basis would, though Q may have a column more than its rank.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.arrays import Floats
from ..._core.memory import require_memory
from ..._input.covariates import Covariate
from .parameters import Parameters


def _columns(covariate: Covariate) -> Floats:
    """Return the numbers, or an indicator for each batch. A new batch has a row of NaN."""
    values = covariate.values[:, None]
    if covariate.levels is None:
        return values
    require_memory(
        32 * len(values) * len(covariate.levels),
        f"The column {covariate.name!r} of covariates has {len(covariate.levels):,} levels, so "
        "adjusting for it",
        "Merge small batches, or pass fewer slices.",
    )
    return np.where(values < 0, np.nan, values == np.arange(len(covariate.levels)))


def orthonormalising(columns: Floats, least: float = 0.0) -> Floats:
    """Return the matrix that takes some columns to an orthonormal basis of their span.

    Directions with a sum of squares up to `least` are left out, and so are redundant columns. If
    none is left, the basis is one column of zeros.
    """
    squares, directions = np.linalg.eigh(columns.T @ columns)
    if not (is_kept := squares > max(1e-12 * squares[-1], least, 1e-300)).any():
        return np.zeros((columns.shape[1], 1))
    return directions[:, is_kept] / np.sqrt(squares[is_kept])


def design_of(covariates: Sequence[Covariate], given: Parameters) -> Floats:
    """Return the design. A new batch is an average one.

    The indicators of one covariate are orthogonal already. So the one with the most levels is only
    scaled, which keeps thousands of pairs quick, and the others are made orthonormal to it.
    """
    designs: list[Floats] = []
    for place, covariate in enumerate(sorted(covariates, key=lambda c: -len(c.levels or ()))):
        designs.append(_further_design(covariate, designs, f"covariate {place}", given))
    return np.hstack(designs)


def _further_design(
    covariate: Covariate, earlier: Sequence[Floats], name: str, given: Parameters
) -> Floats:
    """Return the design of what a covariate adds to the `earlier` ones."""
    raw = _columns(covariate)
    means = given.get(f"means of {name}", (), lambda: raw.mean(axis=0))
    if covariate.levels is not None and not earlier:
        sizes = given.get(f"sizes of {name}", (), lambda: raw.sum(axis=0))
        return np.nan_to_num((raw - means) / np.sqrt(np.where(sizes > 0, sizes, np.inf)))
    ranges = given.get(f"ranges of {name}", (), lambda: np.ptp(raw, axis=0))
    columns = np.nan_to_num((raw - means) / np.where(ranges > 0, ranges, np.inf))
    for place, design in enumerate(earlier):
        overlap = functools.partial(np.matmul, design.T, columns)
        columns = columns - design @ given.get(f"overlap of {name} with {place}", (), overlap)
    return columns @ given.get(f"basis of {name}", (), lambda: orthonormalising(columns, 1e-12))


def plain_design(covariates: Sequence[Covariate], given: Parameters) -> Floats:
    """Return the design for a passing use. Nothing is learnt."""
    return design_of(covariates, replace(given, known={}))
