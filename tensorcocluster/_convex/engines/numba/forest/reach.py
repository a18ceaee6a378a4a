"""Whether a mode's error is so smooth that updates on a forest would end it sooner than sweeps."""

import math

import numpy as np

from ....._core.arrays import Floats, Integers
from ....._core.graph import Graph
from ....._core.partition import n_groups

# Before this many sweeps the error has the shape of the data, and says little.
FEWEST_SWEEPS = 40
# A mode that is a forest then takes exact updates if its error has this reach.
_LONG_REACH = 40
# After this many sweeps, those have cost about as much as the exact updates would.
_MANY_SWEEPS = 250
# From then on this reach is enough, and a graph may have cycles. Its spanning forest can carry
# only a part of the flow, so it had to wait until the sweeps had moved the bulk.
_SHORT_REACH = 8
# With more clusters than this share of the slices, a forest of clusters is hardly shorter.
_MOST_CLUSTERS = 0.25


def _reach(graph: Graph, mode: int, U: Floats, labels: Integers) -> float:
    """Return over about how many edges U varies within its clusters, where it should be constant.

    Its square is the variance within the clusters over the mean squared step of an edge there. A
    sweep moves the duals by an edge or two, so it needs several times as many iterations.
    """
    slices = U.reshape(math.prod(U.shape[:mode]), graph.n, -1)
    direction = np.random.default_rng(0).standard_normal(slices[:, 0].shape, np.float32)
    u = np.einsum("aib,ab->i", slices, direction) / np.sqrt(graph.sizes)
    errors = u - (np.bincount(labels, u) / np.bincount(labels))[labels]
    is_within = labels[graph.heads] == labels[graph.tails]
    roughness = np.mean(np.square((u[graph.heads] - u[graph.tails]) * is_within))
    return math.sqrt(np.mean(np.square(errors)) / roughness) if roughness > 0 else 0.0


def wants_forest(
    graph: Graph, mode: int, U: Floats, separations: Floats, n_sweeps: int, is_alone: bool
) -> bool:
    """`separations` are those of this mode's edges. `is_alone` says that no other mode has any."""
    is_late = n_sweeps >= _MANY_SWEEPS
    if is_late and is_alone and graph.is_forest:
        return True
    if graph.n <= _LONG_REACH or not (is_late or graph.is_forest):
        return False
    labels = graph.components(separations <= 0)
    has_few = n_groups(labels) <= _MOST_CLUSTERS * graph.n
    return has_few and _reach(graph, mode, U, labels) >= (_SHORT_REACH if is_late else _LONG_REACH)
