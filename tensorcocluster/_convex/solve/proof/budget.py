"""How many iterations a caller's proofs may take."""

import math
from dataclasses import dataclass

from ...._core.arrays import is_on_host
from ...engines import engine_class
from ..memory import check_memory
from ..prepared import PreparedProblem
from .run import FEWEST_STEPS
from .scope import obstacle

# A proof that was not asked for gets this share of the search's iterations.
# Each of its own costs twice as much, since it runs in double precision.
_SHARE_OF_SEARCH = 0.5
# It may always update this many entries of the duals, which takes a second or two.
_FREE_ENTRIES = 1e9
# An iteration's overhead counts as this many entries.
_OVERHEAD = 5e4
# Arrays of the data's size, in double precision, that the solver and the check hold at once.
_TENSORS = 20


@dataclass
class Budget:
    iterations: float
    """What is left for all further proofs together. `max_iter` also limits each one."""
    is_asked_for: bool = False

    @property
    def is_spent(self) -> bool:
        return self.iterations < FEWEST_STEPS


def _check_memory(prepared: PreparedProblem) -> None:
    """Beside the engine's duals, a proof holds the solve's and a copy for the check."""
    problem = prepared.problem
    own = engine_class(prepared.options.engine).own_bytes(problem, False)
    doubles = own / problem.dtype.itemsize + 2 * problem.dual_size + _TENSORS * problem.size
    check_memory(problem, int(8 * doubles), "the proof of the labels")


def proof_budget(
    prepared: PreparedProblem, prove_labels: bool | None, searched: float = 0
) -> Budget:
    """Return the budget for a caller's `prove_labels`.

    None wants a proof where it is possible, and cheap beside the `searched` iterations that have
    found λ.
    """
    if prove_labels:
        _check_memory(prepared)
        return Budget(math.inf, is_asked_for=True)
    problem, engine = prepared.problem, prepared.options.engine
    if prove_labels is False or obstacle(prepared.data, problem.norm.q, prepared.loss.name, engine):
        return Budget(0)
    try:
        _check_memory(prepared)
    except MemoryError:
        return Budget(0)
    # The check runs on the host, which is slow beside a search on a GPU.
    share = _SHARE_OF_SEARCH if is_on_host(problem.values) else 0.0
    return Budget(max(share * searched, _FREE_ENTRIES / (problem.dual_size + _OVERHEAD)))
