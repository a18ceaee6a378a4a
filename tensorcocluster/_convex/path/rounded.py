"""The certificate of a contracted point, once its centroids have the precision of X."""

from ..._core.arrays import Floats
from ..engines.numba.blocks import Blocks
from ..engines.numba.engine import dot
from ..engines.numba.fidelity import frozen
from ..engines.numba.threads import ThreadPool
from ..problem import Problem
from ..solve.loop import Outcome


def rounded(outcome: Outcome, smaller: Problem, whole: Problem, radii: Floats) -> Outcome:
    """Return an outcome of `smaller` with F and the gap at the numbers that the caller will get."""
    means = whole.units.standardise(whole.units.restore(outcome.blocks).astype(whole.dtype))
    blocks = Blocks(smaller.graphs, outcome.labels, smaller.shape[0], ThreadPool(1))
    loss = smaller.constant + blocks.squared_loss(frozen(smaller.values), smaller.units, means)
    sizes = blocks.difference_sizes(means, smaller.units, smaller.norm)
    objective, last = loss + dot(radii, smaller.norm.root(sizes)), outcome.history[-1]
    # The divisor of a gap is at least the loss, since such a problem has no far entries.
    gap = last.gap + max(objective - last.objective, 0.0) / loss
    history = [*outcome.history[:-1], last._replace(objective=objective, gap=gap)]
    return outcome._replace(blocks=means, history=history, standard_loss=loss)
