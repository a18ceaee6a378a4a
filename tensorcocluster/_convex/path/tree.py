"""A binary tree from the partitions along a path."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet, ward

from ..._core.arrays import Floats, Integers, computing_on, other_modes, take, to_host, unfold
from ..._core.partition import first_members, label_components, n_groups, renumber
from ..._input.options import lams_by_mode
from ..solve.solution import Solution

_LARGEST_WARD = 2000
_MOST_COMPARED = 2**23


def lasting(partitions: Sequence[Integers]) -> list[Integers]:
    """Keep two slices together at a point only if they stay together from there on."""
    nested = [partitions[-1]]
    for labels in reversed(partitions[:-1]):
        nested.append(renumber(labels * n_groups(nested[-1]) + nested[-1]))
    return nested[::-1]


def _centroid_rows(solution: Solution, mode: int) -> Floats:
    """Return a row for each cluster, with the distances of the centroids up to a common factor."""
    blocks, labels = solution.block_means, solution.labels
    others = other_modes(mode, len(labels))
    stride = math.ceil((math.prod(blocks.shape) / _MOST_COMPARED) ** (1 / max(len(others), 1)))
    roots = np.ones(1)
    with computing_on(blocks):
        for other in others:
            blocks = take(blocks, np.arange(0, blocks.shape[other], stride), other)
            roots = np.outer(roots, np.sqrt(np.bincount(labels[other]))[::stride]).ravel()
        rows = unfold(to_host(blocks), mode).astype(np.float64)
    rows /= np.abs(rows).max() or 1.0
    return (rows - rows.mean(axis=0)) * roots


class _Builder:
    def __init__(self, n: int) -> None:
        self.sizes = [1] * n
        self.rows: list[tuple[int, int, float, int]] = []

    def _pair(self, a: int, b: int, height: float) -> int:
        self.sizes.append(self.sizes[a] + self.sizes[b])
        self.rows.append((min(a, b), max(a, b), height, self.sizes[-1]))
        return len(self.sizes) - 1

    def _steps(self, points: Floats, members: Integers) -> list[tuple[float, int, int]]:
        """Return (distance, a, b): Ward's joins of the groups that hold members a and b."""
        if len(members) > _LARGEST_WARD:
            order = np.argsort(points[:, np.argmax(points.var(axis=0))], kind="stable")
            low, high = np.array_split(order, 2)
            steps = self._steps(points[low], members[low]) + self._steps(
                points[high], members[high]
            )
            return [*steps, (2 * max(steps)[0], members[low[0]], members[high[0]])]
        if len(members) == 2:
            return [(float(np.linalg.norm(points[0] - points[1])), members[0], members[1])]
        names, steps = members.tolist(), []
        for a, b, distance, _ in ward(points):
            names.append(names[int(a)])
            steps.append((distance, names[int(a)], names[int(b)]))
        return steps

    def merge(self, nodes: Integers, parents: Integers, points: Floats, height: float) -> Integers:
        """Join the nodes that share a parent, nearest first. Return each parent's node."""
        counts, order, steps = np.bincount(parents), np.argsort(parents, kind="stable"), []
        ends = np.cumsum(counts)
        for parent in np.flatnonzero(counts > 1):
            members = order[ends[parent] - counts[parent] : ends[parent]]
            steps += self._steps(points[members], members)
        merged, roots = (
            nodes[first_members(parents)],
            DisjointSet(np.flatnonzero(counts[parents] > 1)),
        )
        nodes = nodes.copy()
        for _, a, b in sorted(steps, key=lambda step: step[0]):
            node = self._pair(nodes[roots[a]], nodes[roots[b]], height)
            roots.merge(a, b)
            nodes[roots[a]] = merged[parents[a]] = node
        return merged


def linkage(solutions: Sequence[Solution], mode: int) -> Floats:
    partitions = lasting([solution.labels[mode] for solution in solutions])
    n = len(partitions[0])
    lams = [lams_by_mode(each.lam, len(each.labels))[mode] for each in solutions]
    nodes: Integers = np.arange(n)
    builder, current = _Builder(n), nodes
    levels = zip([*partitions, np.zeros(n, int)], [*lams, 2 * lams[-1] or 1.0], strict=True)
    for index, (labels, height) in enumerate(levels):
        if n_groups(labels) < len(nodes):
            before, members = solutions[max(index - 1, 0)], first_members(current)
            points = _centroid_rows(before, mode)[before.labels[mode][members]]
            nodes, current = builder.merge(nodes, labels[members], points, height), labels
    return np.array(builder.rows, dtype=np.float64).reshape(-1, 4)


def cut(tree: Floats, k: int) -> Integers:
    """Return the labels of k clusters, by undoing the last k − 1 merges.

    Unlike a cut at a height, this gives exactly k even where merges tie.
    """
    n = len(tree) + 1
    children = tree[: n - k, :2].astype(np.int64).ravel()
    parents = np.repeat(np.arange(n, 2 * n - k), 2)
    labels = np.empty(2 * n - k, np.int64)
    label_components(children, parents, np.ones(len(children), dtype=bool), labels)
    return labels[:n]
