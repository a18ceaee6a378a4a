"""Tables whose columns are principal components already.

Their unequal spreads are the signal, and not unlike units. And since they are uncorrelated whatever
clusters they hold, a test that evens their spreads would take them for noise.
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
    """Say whether the largest slices of a matrix's mode are far less correlated than by chance."""
    n, length = tensor.shape[mode], tensor.size // tensor.shape[mode]
    if tensor.ndim != 2 or n <= FEWEST or length < FEWEST_MEASURED or tensor.has_gaps:
        return False
    sums = tensor.sums()[mode]
    chosen = np.argsort(sums**2 / length - tensor.sums(2)[mode])[:FEWEST_MEASURED]
    covariances = _products(tensor, mode, chosen) - np.outer(sums[chosen], sums[chosen]) / length
    if (variances := covariances.diagonal()).min() <= 1e-12 * variances.max():
        return False
    pairs, scales = np.triu_indices(len(chosen), 1), np.outer(variances, variances)
    observed = (covariances**2 / scales)[pairs].mean()
    if observed > FAR_BELOW_CHANCE / length:
        return False
    # Chance gives less where a few far entries make up the variances, since those seldom meet.
    squares = tensor.plus(along(-sums / length, mode, 2)).squared()
    return bool(
        observed < FAR_BELOW_CHANCE * (_products(squares, mode, chosen) / scales)[pairs].mean()
    )
