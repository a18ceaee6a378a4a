"""Partitions of a mode, as labels numbered by first appearance."""

from collections.abc import Sequence

import numpy as np

from .arrays import (
    Array,
    Floats,
    Integers,
    Labels,
    all_to_host,
    along,
    beside,
    namespace,
    other_modes,
    take,
    to_host,
)
from .compiled import kernel, routine
from .sparse_product import cluster_sums


@routine
def root_of(parents: Integers, node: int) -> int:
    """Return the root of a node in a union-find forest, and leave the forest as it is."""
    while parents[node] != node:
        node = parents[node]
    return node


@routine
def unite(parent: Integers, a: int, b: int) -> bool:
    """Join the sets of two nodes by Rem's union-find, and say whether they were apart.

    A root is its own parent. Any other parent has a lower number than its child.
    """
    above_a, above_b = parent[np.uint64(a)], parent[np.uint64(b)]
    while above_a != above_b:
        if above_a < above_b:
            a, b, above_a, above_b = b, a, above_b, above_a
        parent[np.uint64(a)] = above_b
        if above_a == a:
            return True
        a, above_a = above_a, parent[np.uint64(above_a)]
    return False


@kernel
def label_components(heads: Integers, tails: Integers, fused: np.ndarray, parent: Integers) -> None:
    """Write to `parent` the label of each node's connected component under the `fused` edges.

    SciPy has this too, but the overhead of its call alone costs as much as twenty iterations of a
    small solve.
    """
    n = len(parent)
    for node in range(n):
        parent[node] = node
    for edge in range(len(heads)):
        if fused[edge]:
            unite(parent, heads[edge], tails[edge])
    # A parent has a lower number than its child, so it is already labelled when the child is.
    count = 0
    for node in range(n):
        if parent[node] == node:
            parent[node] = count
            count += 1
        else:
            parent[node] = parent[parent[node]]


@kernel
def _number_in_turn(keys: Integers, numbers: Integers, labels: Integers) -> None:
    """Write to `labels` the keys numbered by first appearance. `numbers` starts at −1."""
    count = 0
    for place in range(len(keys)):
        if numbers[keys[place]] < 0:
            numbers[keys[place]] = count
            count = count + 1
        labels[place] = numbers[keys[place]]


def renumber(keys: np.ndarray) -> Integers:
    """Return labels from 0 in order of first appearance, equal for equal keys or rows of keys."""
    is_small = keys.ndim == 1 and keys.dtype == np.int64 and len(keys) > 0
    if not (is_small and keys.min() >= 0 and keys.max() < 4 * len(keys)):
        keys = np.unique(keys, return_inverse=True, axis=0 if keys.ndim > 1 else None)[1].ravel()
    labels = np.empty(len(keys), np.int64)
    _number_in_turn(keys, np.full(keys.max(initial=0) + 1, -1), labels)
    return labels


@kernel
def _counting_sort(keys: Integers, starts: Integers, order: Integers) -> None:
    """Write to `order` the stable `argsort` of the keys. `starts` is scratch space of zeros."""
    for key in keys:
        starts[key + 1] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for place in range(len(keys)):
        order[starts[keys[place]]] = place
        starts[keys[place]] += 1


def stable_order(keys: Integers) -> Integers:
    """Return the stable `argsort` of small non-negative integers, in linear time.

    For a permutation, that is its inverse.
    """
    order = np.empty(len(keys), np.int64)
    _counting_sort(keys, np.zeros(keys.max(initial=0) + 2, np.int64), order)
    return order


def n_groups(labels: Integers) -> int:
    """Return the number of clusters, for labels that run from 0 without a gap."""
    # `argmax` has a fifth of the call overhead of `max`.
    return int(labels[labels.argmax()]) + 1


def first_members(labels: Integers) -> Integers:
    """Return the first position of each label that occurs, in the order of the labels."""
    n = len(labels)
    firsts = np.full(labels.max(initial=0) + 1, n)
    np.minimum.at(firsts, labels, np.arange(n))
    return firsts[firsts < n]


def members_of(labels: Integers) -> list[Integers]:
    """Return the positions of each cluster's members, in increasing order."""
    return np.split(stable_order(labels), np.cumsum(np.bincount(labels))[:-1])


def refines(fine: Integers, coarse: Integers) -> bool:
    """Return whether every cluster of `fine` lies within one cluster of `coarse`."""
    return bool(np.array_equal(coarse[first_members(fine)][fine], coarse))


def _tied(keys: Floats) -> Integers:
    """Return the positions of the keys that occur more than once. NaN equals NaN."""
    keys = np.where(np.isnan(keys), np.inf, keys)
    ranked = np.sort(keys)
    repeated = ranked[1:][ranked[1:] == ranked[:-1]]
    if not len(repeated):
        return np.empty(0, np.int64)
    return np.flatnonzero(repeated.take(np.searchsorted(repeated, keys), mode="clip") == keys)


def equal_slices(tensor: Array, mode: int) -> Integers:
    """Return labels that two slices share exactly if they are equal. NaN equals NaN."""
    corners = (
        tuple(slice(None) if j == mode else end for j in range(tensor.ndim)) for end in (0, -1)
    )
    first, last = all_to_host(*(tensor[corner] for corner in corners))
    if tensor.ndim == 1:
        return renumber(first)
    # Among many slices some agree in one entry by chance, but few in two. Only those are compared.
    tied = _tied(first.astype(np.float64) / 2 + last.astype(np.float64) / 3)
    originals = np.arange(len(first))
    if not len(tied):
        return originals
    labels = _split_until_equal(take(tensor, tied, mode), mode, renumber(first[tied]))
    originals[tied] = tied[first_members(labels)[labels]]
    return renumber(originals)


def _split_until_equal(tensor: Array, mode: int, labels: Integers) -> Integers:
    xp = namespace(tensor)
    others = other_modes(mode, tensor.ndim)
    tensor = xp.where(xp.isnan(tensor), xp.finfo(tensor.dtype).max, tensor)
    generator = np.random.default_rng(0)
    while True:
        differs = tensor != take(tensor, first_members(labels)[labels], mode)
        if not bool(xp.any(differs)):
            return labels
        # Split by a random function of where and how a slice differs from the first of its group.
        # A maximum, unlike a sum, is the same for equal slices in any order of evaluation.
        marks = xp.astype(differs, tensor.dtype)
        for other in others:
            factors = beside(tensor, generator.uniform(0.5, 1, tensor.shape[other]), tensor.dtype)
            marks = marks * along(factors, other, tensor.ndim)
        for key in marks, marks * xp.abs(tensor):
            labels = renumber(labels * len(labels) + renumber(to_host(xp.max(key, axis=others))))


@kernel
def _count_shared_pairs(
    partitions: Integers, orders: Integers, sizes: Integers, n_rows: int, pairs: Floats
) -> None:
    """Write to `pairs[a, b]` how many pairs of points share a cluster in partitions a and b.

    Only the diagonal and the first `n_rows` rows and columns are written. Each row of `orders`
    lists a partition's points cluster by cluster. `sizes` is scratch space that starts as zeros.
    """
    n = partitions.shape[1]
    for a in range(len(partitions)):
        for b in range(a + 1):
            if n_rows <= b < a:
                continue
            one = partitions[a]
            other = partitions[b]
            order = orders[a]
            first = 0
            count = 0
            for place in range(n):
                count += sizes[other[order[place]]]
                sizes[other[order[place]]] += 1
                if place + 1 == n or one[order[place + 1]] != one[order[place]]:
                    for member in order[first : place + 1]:
                        sizes[other[member]] = 0
                    first = place + 1
            pairs[a, b] = pairs[b, a] = count


def agreements(partitions: Sequence[Integers], n_rows: int | None = None) -> Floats:
    """Return the matrix of adjusted Rand indices between the partitions, or its first `n_rows`.

    scikit-learn's function would spend most of its time checking its arguments.
    """
    stacked = np.array(partitions, np.int64)
    m, n = stacked.shape
    n_rows = n_rows or m
    n_labels = stacked.max() + 1
    # One sort orders all partitions, since each gets a separate range of keys.
    rows = np.arange(m)[:, None]
    orders = stable_order((stacked + n_labels * rows).ravel()).reshape(m, n) - n * rows
    pairs = np.empty((m, m))
    _count_shared_pairs(stacked, orders, np.zeros(n_labels, np.int64), n_rows, pairs)
    shared = pairs[:n_rows]
    in_column = pairs.diagonal()
    in_row = in_column[:n_rows, None]
    chance = in_row * in_column / max(n * (n - 1) / 2, 1)
    are_equal = (shared == in_column) & (shared == in_row)
    most = (in_row + in_column) / 2 - chance
    return np.divide(shared - chance, most, out=np.ones((n_rows, m)), where=~are_equal)


def agreement(labels: Integers, others: Integers) -> float:
    return float(agreements([labels, others])[0, 1])


def block_sums(tensor: Array, labels: Labels) -> Array:
    for mode, groups in enumerate(labels):
        if n_groups(groups) < len(groups):
            tensor = cluster_sums(tensor, groups, mode)
    return tensor
