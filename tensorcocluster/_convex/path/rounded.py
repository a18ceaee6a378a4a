"""The certificate of a contracted point, once its centroids have the precision of X."""

from ..engines.base import Engine
from ..problem import Problem
from ..solve.contracting import as_returned
from ..solve.loop import Outcome


def rounded(outcome: Outcome, engine: Engine, whole: Problem) -> Outcome:
    """Return the engine's last outcome with F and the gap at the numbers that the caller gets."""
    means = whole.units.standardise(as_returned(outcome.blocks, whole))
    box, last = engine.evaluate(outcome.labels, means), outcome.history[-1]
    loss = engine.problem.constant + box.loss
    objective = loss + box.penalty
    # The divisor of a gap is at least the loss, since such a problem has no far entries.
    gap = last.gap + max(objective - last.objective, 0.0) / loss
    history = [*outcome.history[:-1], last._replace(objective=objective, gap=gap)]
    return outcome._replace(blocks=means, history=history, standard_loss=loss)
