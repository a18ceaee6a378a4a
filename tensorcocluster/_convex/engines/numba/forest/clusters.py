"""The flows between a forest's clusters, if each cluster moves as one node of its whole mass.

The clusters form a forest too, and a far shorter one. Its dual is solved by FISTA with restarts.
A root is its own parent here, and has a radius of zero.
"""

import math
from typing import NamedTuple

import numpy as np

from ....._core.arrays import Floats, Integers
from ....._core.compiled import kernel

# The centroids are compared after this many steps, and then each time the count has grown by half.
_FIRST_STEPS = 6
_MOST_STEPS = 20_000
# The squared error of an update may be this share of its squared move. The next one removes it.
ERROR_SHARE = 0.01
# A relative error of this size may be all rounding.
ROUNDING = 16 * float(np.finfo(np.float64).eps)


class Settled(NamedTuple):
    centroids: Floats
    separations: Floats
    """As in `Engine.separations`, for the edge from each cluster to its parent."""


@kernel
def _move(parents: Integers, lightness: Floats, means: Floats, flows: Floats, U: Floats) -> None:
    """Write to U the means after each cluster has sent its flow to its parent."""
    for k in range(len(parents)):
        parent = np.uint64(parents[k])
        own, other = lightness[k], lightness[parent]
        for c in range(U.shape[1]):
            U[k, c] = means[k, c] - own * flows[k, c]
        for c in range(U.shape[1]):
            U[parent, c] += other * flows[k, c]


@kernel
def _ascend(
    edges: tuple[Integers, Floats, Floats, Floats],
    lightness: Floats,
    means: Floats,
    state: tuple[Floats, Floats, Floats],
    age: int,
    n_steps: int,
) -> int:
    """Take steps of FISTA, and return the number of steps since its last restart."""
    parents, radii, steps, separations = edges
    flows, ahead, U = state
    for _ in range(n_steps):
        _move(parents, lightness, means, ahead, U)
        momentum, turn = age / (age + 3), 0.0
        for k in range(len(parents) - 1, -1, -1):  # from the leaves, so that U[k] is free for W
            parent, step, square = np.uint64(parents[k]), steps[k], 0.0
            for c in range(U.shape[1]):
                U[k, c] = ahead[k, c] + step * (U[k, c] - U[parent, c])
                square += U[k, c] ** 2
            length, inner = math.sqrt(square), 0.0
            scale = radii[k] / length if length > radii[k] else 1.0
            for c in range(U.shape[1]):
                new = scale * U[k, c]
                change = new - flows[k, c]
                inner += (ahead[k, c] - new) * change
                flows[k, c], ahead[k, c] = new, new + momentum * change
            separations[k] = (length - radii[k]) / step
            turn += inner / step
        age = 0 if turn > 0 else age + 1
    _move(parents, lightness, means, flows, U)
    return age


def _squares(masses: Floats, rows: Floats) -> float:
    return float(np.einsum("k,kc,kc->", masses, rows, rows))


def settle(
    parents: Integers,
    masses: Floats,
    radii: Floats,
    present: tuple[Floats, Floats],
    flows: Floats,
    moved: float,
) -> Settled:
    """Improve `flows` in place. `present` has the clusters' means, and the flows that give those.

    It stops once the last steps have moved the centroids by less than `ERROR_SHARE` of all
    their move from the means, or of `moved`. All three are in squared distances.
    """
    (means, present_flows), lightness = present, 1 / masses
    free, U = np.empty_like(means), np.empty_like(means)
    _move(parents, -lightness, means, present_flows, free)
    loads = (np.bincount(parents[radii > 0], minlength=len(parents)) + (radii > 0)) * lightness
    steps = 1 / np.where(radii > 0, loads + loads[parents], 1.0)
    separations, state = np.empty_like(masses), (flows, flows.copy(), U)
    rounding = ROUNDING**2 * (_squares(masses, means) + _squares(lightness, present_flows))
    edges = parents, radii, steps, separations
    age = _ascend(edges, lightness, free, state, 0, n_steps := _FIRST_STEPS)
    while n_steps < _MOST_STEPS:
        earlier = U.copy()
        age = _ascend(edges, lightness, free, state, age, n_steps // 2)
        n_steps += n_steps // 2
        allowed = ERROR_SHARE * max(moved, _squares(masses, U - means)) + rounding
        if not _squares(masses, np.subtract(earlier, U, out=earlier)) > allowed:
            break
    return Settled(U, separations)
