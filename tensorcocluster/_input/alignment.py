"""Put new data in the order of the fitted data, matching modes and slices by name."""

import dataclasses
from typing import Any

import scipy.sparse as sp

from .._core.arrays import computable, namespace, take
from .._core.entries import Entries
from .._core.warning import warn
from .covariates import Covariates, read_new_covariates
from .data import Data
from .matching import Rules, match
from .names import Names, as_text, is_named

_RULES = Rules(
    needs_names=True,
    owner="the fitted X",
    remedy="Give it the fitted names, with NaN for what was not measured; reindex does that.",
)


def _axes(given: Names, fitted: Names) -> list[int]:
    """Return the axis of the new data that corresponds to each fitted mode."""
    if set(given.dims) == set(fitted.dims):
        return [given.dims.index(dim) for dim in fitted.dims]
    if given.container == fitted.container == "xarray":
        raise ValueError(
            f"X has the dimensions {list(given.dims)}, but the model was fitted on "
            f"{list(fitted.dims)}. Rename them, or use expand_dims for a single slice."
        )
    return list(range(len(given.dims)))


def aligned(
    data: Data,
    names: Names,
    shape: tuple[int, ...],
    mode: int,
    new_covariates: Any,
    covariates: Covariates,
) -> Data:
    """Return new data with its modes and slices in the order of the fitted data.

    `names`, `shape` and `covariates` are those of the fitted data. Only the slices of `mode` may
    differ from them, and `new_covariates` is what the caller gave for those.
    """
    axes = _axes(data.names, names)
    values = computable(data.values)
    # scikit-learn's estimator checks match some words of this error and of the next.
    if len(axes) != len(shape):
        raise ValueError(
            f"X has {len(axes)} modes, but the model was fitted on {len(shape)}. Reshape your data "
            f"so that even a single slice has the length 1 along mode {mode}."
        )
    if isinstance(values, Entries) and axes != sorted(axes):
        values = values.transposed(axes)
    elif axes != sorted(axes):
        values = (
            values.T.tocsr()
            if sp.issparse(values)
            else namespace(values).permute_dims(values, axes)
        )
    unnamed = []
    for other in (j for j in range(len(shape)) if j != mode):
        dim = repr(as_text(names.dims[other]))
        given = data.names.indexes[axes[other]]
        places = match(given, names.indexes[other], f"Along {dim}, X", _RULES)
        if places is not None:
            values = take(values, places, other)
        elif values.shape[other] != shape[other]:
            raise ValueError(
                f"X has {values.shape[other]} features, but ConvexCoClustering is expecting "
                f"{shape[other]} features as input, along {dim}. Only the new slices' mode may "
                f"differ in length, and mode={mode}."
            )
        elif given is None and is_named(names.indexes[other]):
            unnamed.append(dim)
    if unnamed:
        warn(
            f"X has no names along {' and '.join(unnamed)}, but the model was fitted with names, "
            "so the order cannot be checked. Pass X with its names."
        )
    new_names = dataclasses.replace(names, indexes=tuple(data.names.indexes[j] for j in axes))
    covariates = read_new_covariates(
        new_covariates, covariates, new_names, mode, values.shape[mode]
    )
    return dataclasses.replace(data, values=values, names=names, covariates=covariates)
