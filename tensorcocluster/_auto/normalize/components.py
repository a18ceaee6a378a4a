"""Recognise a table whose columns are already principal components.

Their unequal spreads are signal, and not a difference of units. They are also uncorrelated whatever
clusters they hold, so a test that made their spreads equal would see only noise.
"""

import numpy as np

from ..._core.arrays import Floats, Integers, along
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED
from ..._core.tensors import WholeTensor, unfoldable
from .levels import FAR_BELOW_CHANCE


def _products(tensor: WholeTensor, mode: int, chosen: Integers) -> Floats:
    """Return the Gram matrix of some slices."""
    selection = 1.0 * (np.arange(tensor.shape[mode])[:, None] == chosen)
    return unfoldable(tensor).gram_times(mode, selection)[chosen]


def holds_components(tensor: WholeTensor, mode: int) -> bool:
    """Return whether a mode's slices in a matrix are far less correlated than chance allows.

    Only the few slices with the most variance are compared.
    """
    n = tensor.shape[mode]
    length = tensor.size // n
    if tensor.ndim != 2 or n <= FEWEST or length < FEWEST_MEASURED or tensor.has_gaps:
        return False
    sums = tensor.sums()[mode]
    chosen = np.argsort(sums**2 / length - tensor.sums(2)[mode])[:FEWEST_MEASURED]
    covariances = _products(tensor, mode, chosen) - np.outer(sums[chosen], sums[chosen]) / length
    if (variances := covariances.diagonal()).min() <= 1e-12 * variances.max():
        return False
    pairs = np.triu_indices(len(chosen), 1)
    scales = np.outer(variances, variances)
    squared_correlation = (covariances**2 / scales)[pairs].mean()
    if squared_correlation > FAR_BELOW_CHANCE / length:
        return False
    # If a few far entries make up the variances, they seldom fall in the same place, and chance
    # gives less than 1 / length. So also estimate it from the products of the squared entries.
    squares = tensor.plus(along(-sums / length, mode, 2)).squared()
    return bool(
        squared_correlation
        < FAR_BELOW_CHANCE * (_products(squares, mode, chosen) / scales)[pairs].mean()
    )
