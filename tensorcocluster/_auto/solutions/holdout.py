"""Hold-out validation: hide some entries, solve without them, and predict them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._convex.path import trace, warn_if_unconverged
from ..._convex.solve.prepared import PreparedProblem
from ..._core.arrays import (
    Array,
    Floats,
    beside,
    computing_on,
    expand,
    library,
    namespace,
    settled,
)
from ..._core.units import Units
from ..._input.data import Data

_SHARE = 0.1


def _hidden(values: Array, generator: np.random.Generator) -> Array:
    if library(values) == "dask":
        import dask.array

        draws = dask.array.random.default_rng(generator.integers(2**32))
        chosen = draws.random(values.shape, chunks=values.chunks) < _SHARE
    else:
        chosen = beside(values, generator.random(values.shape, dtype=np.float32) < _SHARE)
    return settled(chosen & ~namespace(values).isnan(values))


def holdout_errors(
    data: Data,
    train: Callable[[Data], PreparedProblem],
    lams: Sequence[float],
    generator: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return each λ's mean squared error on the hidden entries, in standard units.

    Also return two standard errors of each one's excess over the least. `train` gets the data
    without the hidden entries: weights that had seen them would predict their noise.
    """
    xp = namespace(data.values)
    with computing_on(data.values):
        hidden = _hidden(data.values, generator)
        n_hidden = int(xp.sum(hidden))
        if not 0 < n_hidden < math.prod(data.values.shape) - data.units.n_missing:
            raise ValueError(
                "X has too few observed entries for selection='holdout'. Use selection='auto'."
            )
        visible = xp.where(hidden, math.nan, data.values)
        training = train(Data(visible, data.names, Units.of(visible), covariates=data.covariates))
        # The loss shrinks with the entries that it runs over, so λ shrinks with it.
        path = trace(training, [lam * (1 - _SHARE) for lam in lams], exact=False)
        warn_if_unconverged(path, training)

        def squares(index: int) -> Array:
            fitted = data.units.standardise(expand(path[index].block_means, path[index].labels))
            return xp.where(hidden, data.units.standardise(data.values) - fitted, 0.0) ** 2

        errors = np.array([float(xp.sum(squares(index))) for index in range(len(path))]) / n_hidden
        least = settled(squares(int(np.argmin(errors))))
        spreads = [float(xp.sum((squares(index) - least) ** 2)) for index in range(len(path))]
    return errors, 2 * np.sqrt(spreads) / n_hidden
