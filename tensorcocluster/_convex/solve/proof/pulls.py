"""One mode's AᵀZ, with the duals as the proof reads them, and what it needs of each edge."""

import math
from typing import NamedTuple

import numpy as np

from ...._core.arrays import Floats, Integers, Labels, expand, other_modes, unfold
from ...._core.compiled import kernel
from ...._core.graph import Graph

# This much of an edge's own direction is added to its dual, so that a zero dual has one too.
_TRACE = 1e-100


class Pulls(NamedTuple):
    tensor: Floats
    """The mode's term of AᵀZ."""
    forces: Floats
    """‖Z_e‖."""
    lengths: Floats
    """‖d_e‖, with d = AU. It is zero inside a cluster."""
    turns: Floats
    """For an edge between clusters, the squared distance between the directions of Z_e and d_e."""


@kernel
def _add_pulls(
    edges: tuple[Integers, Integers, Floats, Integers],
    columns: tuple[Integers, Floats],
    means: Floats,
    Z: Floats,
    unit: float,
    scratch: Floats,
    out: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """Write the fields of `Pulls` to `out`, with slices as rows.

    `columns` has each column's block and each block's size. `means` has a column for each block.
    Z times `unit` is in standard units.
    """
    heads, tails, radii, labels = edges
    blocks, sizes = columns
    P, forces, lengths, turns = out
    d, direction = scratch[0], scratch[1]
    for edge in range(len(radii)):
        z, radius, head, tail = Z[edge], radii[edge], P[heads[edge]], P[tails[edge]]
        a, b = labels[heads[edge]], labels[tails[edge]]
        if a == b:
            square = 0.0
            for c in range(len(z)):
                square += (z[c] * unit) ** 2
            force = math.sqrt(square)
            forces[edge] = min(force, radius)
            factor = unit * (radius / force if force > radius else 1.0)
            for c in range(len(z)):
                head[c] += factor * z[c]
            for c in range(len(z)):
                tail[c] -= factor * z[c]
            continue
        for k in range(len(d)):
            d[k] = means[a, k] - means[b, k]
            direction[k] = 0.0
        for c in range(len(z)):
            direction[np.uint64(blocks[c])] += z[c] * unit
        squared_length = square = turn = 0.0
        for k in range(len(d)):
            direction[k] = direction[k] / sizes[k] + _TRACE * d[k]
            squared_length += sizes[k] * d[k] * d[k]
            square += sizes[k] * direction[k] * direction[k]
        length = math.sqrt(squared_length)
        per_length, per_force = 1 / length, 1 / math.sqrt(square)
        for k in range(len(d)):
            direction[k] *= per_force
            turn += sizes[k] * (direction[k] - d[k] * per_length) ** 2
        forces[edge], lengths[edge], turns[edge] = radius, length, turn
        for c in range(len(z)):
            pull = radius * direction[np.uint64(blocks[c])]
            head[c] += pull
            tail[c] -= pull


def column_blocks(labels: Labels, counts: tuple[int, ...], mode: int) -> Integers:
    """Return the block of each column of a mode's unfolding."""
    others = other_modes(mode, len(labels))
    shape = [counts[j] for j in others]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return np.ravel(expand(numbers, [labels[j] for j in others]))


def pulls(
    graph: Graph, radii: Floats, mode: int, labels: Labels, means: Floats, Z: Floats, scale: float
) -> Pulls:
    """Return the pulls of a mode's edges, for the block means of U and any duals Z / `scale`.

    Inside a cluster, Z_e is shrunk into its ball. Between clusters it is averaged over the blocks,
    and stretched to its radius.
    """
    blocks = column_blocks(labels, means.shape, mode)
    sizes = np.bincount(blocks).astype(np.float64)
    P, (forces, lengths, turns) = np.zeros((graph.n, len(blocks))), np.zeros((3, graph.n_edges))
    means, Z = (np.require(unfold(each, mode), np.float64, ["C", "W"]) for each in (means, Z))
    edges = graph.heads, graph.tails, radii, labels[mode]
    scratch = np.empty((2, len(sizes)))
    _add_pulls(edges, (blocks, sizes), means, Z, 1 / scale, scratch, (P, forces, lengths, turns))
    shape = [len(labels[j]) for j in other_modes(mode, len(labels))]
    return Pulls(np.moveaxis(P.reshape(graph.n, *shape), 0, mode), forces, lengths, turns)
