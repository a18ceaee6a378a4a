"""Find copies: slices that were entered more than once, and should count as one observation."""

import math
from collections.abc import Collection

import numpy as np

from ..._core.arrays import (
    Array,
    Integers,
    along,
    computable,
    is_sparse,
    library,
    other_modes,
    to_host,
    unfold,
)
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED, SAMPLED_ENTRIES, SAMPLED_SLICES
from ..._core.partition import first_members, n_groups, renumber
from ..._core.tensors.sampling import even_sample
from ..._input.data import Data, with_only
from .sample import dense_part

# If every mode is mostly repeats of at most this many slices, the data are blocks without noise.
_MOST_BLOCKS = 30
# The data are continuous if two slices agree in a typical entry with less than this probability.
_SELDOM = 0.1
# In discrete data, equal slices may be the core of a cluster. They are copies only if a slice holds
# more than this many bits of information.
_MANY_BITS = 128


def _mixed_bits(values: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each value.

    Zero hashes to zero, so that a sparse tensor has the same hashes as its dense copy.
    """
    bits = np.where(np.isnan(values), np.nan, values + 0.0).astype(np.float64).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def _numbered(hashes: np.ndarray) -> Integers:
    return renumber(hashes) if (np.diff(np.sort(hashes)) == 0).any() else np.arange(len(hashes))


def _labels_by_hash(values: Array, mode: int) -> Integers:
    """Return labels that equal slices share.

    A slice's hash is a sum of integers, so it is exact in any order of summation. `equal_slices`
    takes no sparse array, and on discrete data needs several times the time and twice the memory.
    """
    shape = values.shape
    others = other_modes(mode, values.ndim)
    rng = np.random.default_rng(0)
    # A random odd multiplier for each slice makes an entry's hash depend on its position.
    multipliers = [
        rng.integers(2**63, size=n, dtype=np.uint64) * np.uint64(2) + np.uint64(1) for n in shape
    ]
    if is_sparse(values):
        entries = values.tocoo()
        hashes = np.zeros(shape[mode], np.uint64)
        terms = _mixed_bits(entries.data)
        for other in others:
            terms *= multipliers[other][entries.coords[other]]
        np.add.at(hashes, entries.coords[mode], terms)
        return _numbered(hashes)
    if library(values) == "dask":
        terms = values.map_blocks(_mixed_bits, dtype=np.uint64)
    else:
        # In most data, a few entries of each slice are enough to show that all slices differ.
        few = even_sample(list(map(np.arange, shape)), FEWEST * shape[mode], {mode: shape[mode]})
        if math.prod(map(len, few)) < values.size / 2:
            labels = _labels_by_hash(values[np.ix_(*few)], mode)
            if n_groups(labels) == len(labels):
                return labels
        terms = _mixed_bits(values)
    for other in others:
        terms *= along(multipliers[other], other, len(shape))
    return _numbered(to_host(terms.sum(axis=others)))


def _are_no_accident(values: Array, mode: int, labels: Integers) -> bool:
    """Return whether the slices that share `labels` are too detailed to be equal by chance."""
    n = len(labels)
    distinct = first_members(labels)
    if len(distinct) <= max(FEWEST_MEASURED, FEWEST * n / len(distinct)):
        return False  # a few slices with many copies each are blocks without noise
    every = [distinct if j == mode else np.arange(k) for j, k in enumerate(values.shape)]
    width = math.prod(values.shape) // n
    sample = dense_part(values, even_sample(every, SAMPLED_ENTRIES, {mode: SAMPLED_SLICES}))
    columns = np.sort(_mixed_bits(unfold(sample, mode)), axis=0)
    # Estimate each column's chance that two slices agree in it. In a sorted column, an entry equals
    # as many earlier ones as its place in its run of ties.
    places = np.arange(len(columns))[:, None]
    starts = np.maximum.accumulate(places * (columns != np.roll(columns, 1, axis=0)), axis=0)
    chances = ((places - starts).sum(axis=0) + 1e-3) / math.comb(len(columns), 2)
    bits = -np.log2(chances).mean() * width
    is_beyond_chance = math.log2(2 * n * n / (n - len(distinct))) < bits
    return bool(bits > _MANY_BITS or (np.median(chances) < _SELDOM and is_beyond_chance))


def find_copies(data: Data, connected: Collection[int] = ()) -> dict[int, Integers]:
    """Return, for each mode that has copies, labels that a slice shares only with its copies.

    The modes in `connected` are skipped, because each of their slices has a place in a graph.
    """
    values = computable(data.values)
    shape = data.shape
    if len(shape) < 2:
        return {}
    equal = [_labels_by_hash(values, mode) for mode in range(len(shape))]
    if all(n_groups(labels) <= min(len(labels) / 2 + 1, _MOST_BLOCKS) for labels in equal):
        return {}
    for mode, columns in data.covariates.items():  # a copy has the same covariates too
        rows = np.column_stack([equal[mode], *(each.values for each in columns)])
        equal[mode] = renumber(np.unique(rows, axis=0, return_inverse=True)[1].ravel())
    return {
        mode: labels
        for mode, labels in enumerate(equal)
        if mode not in connected
        and n_groups(labels) < len(labels)
        and _are_no_accident(values, mode, labels)
    }


def without_copies(data: Data, copies: dict[int, Integers]) -> Data:
    return with_only(data, {mode: first_members(labels) for mode, labels in copies.items()})
