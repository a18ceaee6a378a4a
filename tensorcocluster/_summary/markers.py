"""The slices of the other modes in which a cluster stands out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Integers, other_modes, unfold
from .._tensors import WholeTensor


class Marker(NamedTuple):
    mode: int
    slice: int
    effect: float
    """The cluster's mean there less that of the other clusters, in the slice's deviations."""


def _by_entries(
    tensor: WholeTensor, mode: int, labels: Integers, clusters: Integers
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each other mode, yield its slices' sums about the mean slice, counts and squares.

    The first two have a row for each cluster, and a last one for all.
    """
    ones, others = np.ones((len(labels), 1)), other_modes(mode, tensor.ndim)
    centred = tensor.residual(mode, ones, tensor.mean_slice(mode, ones[:, 0]))
    members, shape = np.c_[labels[:, None] == clusters, ones], [tensor.shape[j] for j in others]
    sums, counts, squares = (
        each.combined(mode, factors).T.reshape(-1, *shape)
        for each, factors in (
            (centred, members),
            (tensor.observed(), members),
            (centred.squared(), ones),
        )
    )
    for axis in range(1, tensor.ndim):
        rest = other_modes(axis, tensor.ndim)[1:]
        yield sums.sum(rest), counts.sum(rest), squares.sum(rest)[0]


def _by_margins(
    tensor: WholeTensor, mode: int, labels: Integers, clusters: Integers
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """The same for a thin tensor, which has no gaps and hardly a mean slice."""
    shares = np.append(np.bincount(labels)[clusters] / len(labels), 1)[:, None]
    for other in other_modes(mode, tensor.ndim):
        cells: list[Integers] = [np.zeros(n, np.int64) for n in tensor.shape]
        cells[mode], cells[other] = labels, np.arange(tensor.shape[other])
        sums = unfold(tensor.cell_sums(cells), mode)
        sums = np.vstack([sums[clusters], sums.sum(axis=0)])
        yield sums - shares * sums[-1], shares * tensor.sums(0)[other], tensor.sums(2)[other]


def markers(
    tensor: WholeTensor, mode: int, labels: Integers, clusters: Integers, most: int
) -> list[list[Marker]]:
    """Return, for each of `clusters`, the `most` strongest of each other mode."""
    totals = (_by_margins if tensor.is_thin else _by_entries)(tensor, mode, labels, clusters)
    found: list[list[Marker]] = [[] for _ in clusters]
    for other, (sums, counts, squares) in zip(other_modes(mode, tensor.ndim), totals, strict=True):
        whole = np.maximum(counts[-1], 1)
        deviations = np.sqrt(np.maximum(squares, 0) / whole)
        for own, excess, inside in zip(found, sums, counts, strict=False):
            spread = inside * (1 - inside / whole) * deviations
            is_known = (inside > 0.5) & (counts[-1] - inside > 0.5) & (deviations > 1e-12)
            effects = is_known * excess / np.where(is_known, spread, 1)
            strongest = np.argsort(-np.abs(effects), kind="stable")[:most]
            own += [Marker(other, int(s), float(effects[s])) for s in strongest if effects[s]]
    return [sorted(own, key=lambda marker: -abs(marker.effect)) for own in found]
