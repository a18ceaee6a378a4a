"""Tables whose columns are principal components already.

Their unequal spreads are the signal, and not unlike units. And since they are uncorrelated whatever
clusters they hold, a test that evens their spreads would take them for noise.
"""

import numpy as np

from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED
from ..._core.tensors import WholeTensor, unfoldable
from .levels import FAR_BELOW_CHANCE


def holds_components(tensor: WholeTensor, mode: int) -> bool:
    """Say whether the largest slices of a matrix's mode are far less correlated than by chance."""
    n, length = tensor.shape[mode], tensor.size // tensor.shape[mode]
    if tensor.ndim != 2 or n <= FEWEST or length < FEWEST_MEASURED or tensor.has_gaps:
        return False
    sums = tensor.sums()[mode]
    chosen = np.argsort(sums**2 / length - tensor.sums(2)[mode])[:FEWEST_MEASURED]
    products = unfoldable(tensor).gram_times(mode, 1.0 * (np.arange(n)[:, None] == chosen))[chosen]
    covariances = products - np.outer(sums[chosen], sums[chosen]) / length
    if (variances := covariances.diagonal()).min() <= 1e-12 * variances.max():
        return False
    squared_correlations = covariances**2 / np.outer(variances, variances)
    mean_square = squared_correlations[np.triu_indices(len(chosen), 1)].mean()
    return bool(mean_square * length < FAR_BELOW_CHANCE)
