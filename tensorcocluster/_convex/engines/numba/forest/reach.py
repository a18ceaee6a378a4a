"""Whether a mode's error is so smooth that updates on a forest would end it sooner than sweeps."""

import enum
import math
from collections.abc import Callable

import numpy as np

from ....._core.arrays import Floats, Integers
from ....._core.partition import first_members, n_groups
from ....problem import Problem
from .spanning import relative_cost

# Before this many sweeps the error has the shape of the data, and says little.
_FEWEST_SWEEPS = 40
# A mode that is a forest then takes exact updates if its error has this reach.
_LONG_REACH = 40
# After this many sweeps, those have cost about as much as the exact updates would.
_MANY_SWEEPS = 250
# From then on this reach is enough, and a graph may have cycles. Its spanning forest can carry
# only a part of the flow, so it had to wait until the sweeps had moved the bulk.
_SHORT_REACH = 8
# With more clusters than this share of the slices, a forest of clusters is hardly shorter.
_MOST_CLUSTERS = 0.25


class Use(enum.Enum):
    NONE = enum.auto()
    TO_FINISH = enum.auto()
    """Sweeps have moved most of the flow, and will do so again at another λ."""
    THROUGHOUT = enum.auto()


def _reach(problem: Problem, mode: int, U: Floats, labels: Integers) -> float:
    """Return over about how many edges U varies within its clusters, where it should be constant.

    Its square is the variance within the clusters over the mean squared step of an edge there. A
    sweep moves the duals by an edge or two, so it needs several times as many iterations.
    """
    graph, count = problem.graphs[mode], problem.n_members
    slices = U.reshape(count, -1, graph.n // count, math.prod(U.shape[mode + 1 :]))
    direction = np.random.default_rng(0).standard_normal(slices[0, :, 0].shape, np.float32)
    u = np.einsum("maib,ab->mi", slices, direction).ravel() / np.sqrt(graph.sizes)
    u -= u[first_members(labels)[labels]]  # or the rounding of a mean would count as an error
    errors = u - (np.bincount(labels, u) / np.bincount(labels))[labels]
    is_within = labels[graph.heads] == labels[graph.tails]
    roughness = np.mean(np.square((u[graph.heads] - u[graph.tails]) * is_within))
    return math.sqrt(np.mean(np.square(errors)) / roughness) if roughness > 0 else 0.0


def forest_use(
    problem: Problem, mode: int, U: Floats, separations: Callable[[], Floats], n_steps: int
) -> Use:
    """Decide from the U of `n_steps`. `separations` returns those of all modes' edges."""
    graph = problem.graphs[mode]
    n_sweeps = n_steps / relative_cost(problem.norm.q, graph.n, problem.size // graph.n)
    is_late = n_sweeps >= _MANY_SWEEPS
    is_short = graph.n <= _LONG_REACH * problem.n_members
    if is_short or n_sweeps < _FEWEST_SWEEPS or not (is_late or graph.is_forest):
        return Use.NONE
    if is_late and problem.is_one_forest and problem.is_plain:
        return Use.THROUGHOUT  # one update then nearly solves the problem
    labels = graph.components(separations()[problem.edge_slices[mode]] <= 0)
    reach = _reach(problem, mode, U, labels) if n_groups(labels) <= _MOST_CLUSTERS * graph.n else 0
    if graph.is_forest and reach >= _LONG_REACH:
        return Use.THROUGHOUT
    return Use.TO_FINISH if is_late and reach >= _SHORT_REACH else Use.NONE
