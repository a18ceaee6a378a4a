"""The design matrix of some covariates: the columns that the slices are regressed on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.arrays import Floats
from ..._core.low_rank import principal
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


def standard_columns(covariates: Sequence[Covariate], given: Parameters) -> Floats:
    """Return the covariates' columns, centred and within ±1. A new batch is an average one."""
    columns = np.hstack([_columns(each) for each in covariates])
    ranges = given.get("ranges", (), lambda: np.ptp(columns, axis=0))
    means = given.get("means", (), lambda: columns.mean(axis=0))
    return np.nan_to_num((columns - means) / np.where(ranges > 0, ranges, np.inf))


def plain_design(covariates: Sequence[Covariate], given: Parameters) -> Floats:
    """Return an orthonormal design for a passing use. Nothing is learnt."""
    columns = standard_columns(covariates, replace(given, known={}))
    return columns @ orthonormalising(columns)


def orthonormalising(columns: Floats) -> Floats:
    """Return the matrix that takes some columns to an orthonormal basis of their span.

    Redundant columns, such as batches within a site, add nothing to the basis.
    """
    if not columns.any():
        return np.zeros((columns.shape[1], 1))
    basis, lengths = principal(columns, columns.shape[1])
    return columns.T @ basis / lengths**2
