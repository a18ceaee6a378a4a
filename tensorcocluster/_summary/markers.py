"""The slices of the other modes in which a cluster stands out."""

from typing import NamedTuple

import numpy as np

from .._arrays import Integers, other_modes
from .._tensors import WholeTensor
from .._weights.cleaning import slice_sums


class Marker(NamedTuple):
    mode: int
    slice: int
    effect: float
    """The cluster's mean there less that of the other clusters, in the slice's deviations."""


def markers(
    tensor: WholeTensor, mode: int, labels: Integers, clusters: Integers, most: int
) -> list[list[Marker]]:
    """Return, for each of `clusters`, the `most` strongest of each other mode."""
    ones, others = np.ones((len(labels), 1)), other_modes(mode, tensor.ndim)
    centred = tensor.residual(mode, ones, tensor.mean_slice(mode, ones[:, 0]))
    members, shape = np.c_[labels[:, None] == clusters, ones], [tensor.shape[j] for j in others]
    sums, counts, squares = (
        each.combined(mode, factors).reshape(*shape, -1)
        for each, factors in (
            (centred, members),
            (tensor.observed(), members),
            (centred.squared(), ones),
        )
    )
    found: list[list[Marker]] = [[] for _ in clusters]
    for axis, other in enumerate(others):
        totals = slice_sums(counts[..., -1], axis)
        deviations = np.sqrt(
            np.maximum(slice_sums(squares[..., 0], axis), 0) / np.maximum(totals, 1)
        )
        for place, own in enumerate(found):
            inside = slice_sums(counts[..., place], axis)
            spread = inside * (1 - inside / np.maximum(totals, 1)) * deviations
            is_known = (inside > 0.5) & (totals - inside > 0.5) & (deviations > 1e-12)
            effects = is_known * slice_sums(sums[..., place], axis) / np.where(is_known, spread, 1)
            strongest = np.argsort(-np.abs(effects), kind="stable")[:most]
            own += [Marker(other, int(s), float(effects[s])) for s in strongest if effects[s]]
    return [sorted(own, key=lambda marker: -abs(marker.effect)) for own in found]
