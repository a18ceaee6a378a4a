"""The public function `normalize`."""

import math
from typing import Any

from ..._core.arrays import beside, is_sparse, library, precision
from ..._core.warning import warn
from ..._input.data import Data, read_data
from ..._input.rewrapping import like
from ..._input.unit_modes import without_unit_modes
from .codes import warn_of_codes
from .copies import find_copies, without_copies
from .preparation import normalized
from .steps import Recipe, Step, in_own_units, read_steps, with_covariates


def _warn_if_alone(data: Data, step: Step) -> None:
    """Warn if a step would estimate each of its numbers from a single entry or slice."""
    method, mode = step
    if len(data.shape) < 2 or method in ("codes", "log", "asinh", "winsorize", "covariates"):
        return
    is_across = mode is not None and method != "counts"
    lengths = data.shape if mode is None else [data.shape[mode]]
    if (math.prod(data.shape) // lengths[0] if is_across else min(lengths)) == 1:
        warn(
            f"X has the shape {data.shape}, so {method!r} has nothing to standardise over, and the "
            "result says nothing. For new samples, pass the method as ConvexCoClustering's "
            "`normalize`: its `predict` then takes them raw."
        )


def normalize(X: Any, method: Any, *, mode: Any = None, covariates: Any = None) -> Any:
    """Return X without the variation that is not cluster structure, in the same container.

    `ConvexCoClustering` does this by itself. Use this function before `solve`, or to see what a fit
    would cluster. Missing entries stay so.

    Parameters
    ----------
    X : array-like
        A tensor of any order, as for `solve`. It is never changed.
    method : str or list
        "auto" takes the steps that a fit would. A list of methods or (method, mode) pairs, such as
        a model's `normalize_`, is applied in order. The methods are:

        - "codes" makes values such as −9999 missing.
        - "pearson" gives counts' Pearson residuals from the product of all modes' totals.
        - "counts" evens the totals of the slices of `mode`, by default 0. It divides the root of
          each count by its expectation, and weighs columns as a χ² distance does. It then centres
          the columns, unless X is sparse.
        - "log" takes logarithms, of 1 + X/c if X has zeros.
        - "asinh" is like "log", but straight near zero, and takes negative entries.
        - "winsorize" draws in far entries, but spares a slice that is often far on one side. With
          `mode`, each of its slices has a scale of its own.
        - "standard" gives each slice of `mode`, by default 1, the mean 0 and the deviation 1, or
          zeros if it is constant. A vector is standardised as a whole.
        - "levels" subtracts the mean of each slice of `mode`, by default of every mode.
        - "covariates" takes out those of `mode`. It is added at the end if you pass `covariates`.

        The last three and "pearson" fill a sparse matrix, as they do not within a fit.
    mode : int or str, optional
        The mode of a single method, by number or dimension name.
    covariates : Series, table, array or dict, optional
        Batches and numeric covariates to take out, as for `ConvexCoClustering.fit`.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> tcc.normalize([[1, 10], [3, 30]], "standard")
    array([[-1., -1.],
           [ 1.,  1.]])
    """
    data = read_data(X, stays_sparse=True, covariates=covariates)
    if mode is not None and (not isinstance(method, str) or method == "auto"):
        raise ValueError(
            "mode goes with a single method. Leave it out, or give (method, mode) pairs."
        )
    steps = read_steps(method if mode is None else [(method, mode)], data.names, "method")
    if steps is None:
        squeezed, kept = without_unit_modes(data)
        recipe = normalized(without_copies(squeezed, find_copies(squeezed)), None).recipe
        steps = [(name, j if j is None else kept[j]) for name, j in recipe.steps]
        warn_of_codes(data, recipe.codes)
    steps = with_covariates(steps, data, "method")
    for step in steps:
        _warn_if_alone(data, step)
    result = in_own_units(data, Recipe(steps), data.came_sparse and len(data.shape) == 2).whole()
    result = result.astype(data.values.dtype if is_sparse(result) else precision(data.values))
    is_lazy_or_sparse = library(result) == "dask" or is_sparse(result)
    return like(X, result if is_lazy_or_sparse else beside(data.like, result), data)
