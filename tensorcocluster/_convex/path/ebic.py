"""The extended BIC of a solution, after Chi et al., "Provable convex co-clustering of tensors".

eBIC = n log(RSS / n) + 2 (number of blocks) log n,    for n observed entries
"""

import math
from dataclasses import replace

from ..._core.arrays import Array, computing_on, expand, namespace, settled
from ..._input.data import Data
from ..problem.losses import Squared
from ..solve.prepared import PreparedProblem
from ..solve.solution import Solution


def _n_observed(data: Data) -> int:
    return math.prod(data.shape) - data.units.n_missing


def _is_saturated(n_blocks: int, data: Data) -> bool:
    """With over n/2 blocks the RSS goes to zero, and would outweigh any penalty."""
    return n_blocks > max(_n_observed(data) / 2, 1)


def extended_bic(standard_rss: float, n_blocks: int, data: Data) -> float:
    """Return the eBIC in the units of X, from an RSS in standard units, or ∞ if saturated."""
    if _is_saturated(n_blocks, data):
        return math.inf
    if standard_rss == 0:
        return -math.inf
    n = _n_observed(data)
    log_rss = math.log(standard_rss) + 2 * math.log(data.units.scale)
    return n * (log_rss - math.log(n)) + 2 * n_blocks * math.log(n)


class Scorer:
    """Gives the eBIC of solutions of one problem.

    The RSS has the entry weights. Under a loss with a δ, a residual counts for at most δ, or a few
    wild entries would make all solutions look alike.
    """

    def __init__(self, prepared: PreparedProblem) -> None:
        self._prepared = prepared
        self._units = prepared.data.units.about_the_bulk()
        self._standard: Array = None

    def scored(self, solution: Solution, standard_loss: float | None = None) -> Solution:
        """Return the solution as a point of a path, which knows its eBIC.

        Its loss term, if given, may save a pass over X.
        """
        prepared, n_blocks = self._prepared, math.prod(solution.n_clusters)
        data = prepared.data
        is_half_the_rss = isinstance(prepared.loss, Squared) and prepared.entry_weights is None
        if standard_loss is not None and is_half_the_rss:
            rss = 2 * standard_loss
        else:
            with computing_on(data.values):
                rss = math.nan if _is_saturated(n_blocks, data) else self._rss(solution)
        return replace(solution, _ebic=extended_bic(rss, n_blocks, data))

    def _rss(self, solution: Solution) -> float:
        prepared, units = self._prepared, self._units
        if self._standard is None:
            self._standard = settled(units.standardise(prepared.data.values))
        residuals = self._standard - expand(
            units.standardise(solution.block_means), solution.labels
        )
        xp = namespace(residuals)
        if (delta := prepared.loss.delta / units.scale) < math.inf:
            residuals = residuals.clip(-delta, delta)
        residuals *= residuals
        if prepared.entry_weights is not None:
            residuals = residuals * prepared.entry_weights
        if units.n_missing:
            residuals = xp.where(xp.isnan(residuals), 0.0, residuals)
        return float(xp.sum(residuals))
