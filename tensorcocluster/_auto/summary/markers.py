"""What sets a cluster apart: slices of the other modes, or else their clusters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, Labels, other_modes, unfold
from ..._core.tensors import WholeTensor, unfoldable

# In a longer mode, a slice is a marker only if it stands out from the rest.
_SHORT_MODE = 30
# That is this many times beyond the largest of so many Gaussians, and of as many chance effects.
_STANDS_OUT = 1.25
# A marker has this share of the strongest one's effect.
_NOTABLE = 0.3
# A cluster with this share of its mode counts for half. It needs three standard errors.
_SMALL_CLUSTER, _BEYOND_CHANCE = 0.02, 3.0**2
_GAUSSIAN_DECILE = 1.645


class Marker(NamedTuple):
    mode: int
    kind: str
    """ "slice", "cluster", or "all" for the whole mode."""
    number: int
    effect: float
    """The cluster's mean there less that of the other clusters, in the slices' deviations."""


def _by_entries(
    tensor: WholeTensor, mode: int, labels: Integers, clusters: Integers
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each other mode, yield its slices' sums about the mean slice, counts and squares.

    The first two have a row for each cluster, and a last one for all.
    """
    tensor = unfoldable(tensor)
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


def _strongest(mode: int, kind: str, effects: Floats, most: int) -> list[Marker]:
    order = np.argsort(-np.abs(effects), kind="stable")[:most]
    return [Marker(mode, kind, int(each), float(effects[each])) for each in order if effects[each]]


def _of_long_mode(
    mode: int, effects: Floats, sizes: Floats, labels: Integers, most: int
) -> list[Marker]:
    """An effect's standard error is one over the root of its `sizes`."""
    reach = _STANDS_OUT * math.sqrt(2 * math.log(len(effects)))
    usual = np.quantile(np.abs(effects), 0.9) / _GAUSSIAN_DECILE
    stands_out = np.abs(effects) * np.minimum(np.sqrt(sizes), 1 / max(usual, 1e-300)) > reach
    if stands_out.any():
        return _strongest(mode, "slice", effects * stands_out, most)
    groups = labels if 2 * labels.max() < len(labels) else 0 * labels
    totals = np.bincount(groups, sizes)
    means = np.bincount(groups, effects * sizes) / np.maximum(totals, 1e-300)
    if (means * np.sign(means[0])).min() > np.abs(means).max() / 2:
        overall = means @ totals / totals.sum()
        return [Marker(mode, "all", 0, overall)] * bool(overall**2 * totals.sum() > _BEYOND_CHANCE)
    weights = totals / (totals + _SMALL_CLUSTER * totals.sum() + 1e-300)
    return _strongest(mode, "cluster", means * weights * (means**2 * totals > _BEYOND_CHANCE), most)


def markers(
    tensor: WholeTensor, mode: int, labels: Labels, clusters: Integers, most: int
) -> list[list[Marker]]:
    """Return, for each of a mode's `clusters`, up to `most` of each other mode, strongest first."""
    totals = (_by_margins if tensor.is_thin else _by_entries)(tensor, mode, labels[mode], clusters)
    found: list[list[Marker]] = [[] for _ in clusters]
    for other, (sums, counts, squares) in zip(other_modes(mode, tensor.ndim), totals, strict=True):
        whole = np.maximum(counts[-1], 1)
        deviations = np.sqrt(np.maximum(squares, 0) / whole)
        for own, excess, inside in zip(found, sums, counts, strict=False):
            is_known = (inside > 0.5) & (counts[-1] - inside > 0.5) & (deviations > 1e-12)
            sizes = is_known * inside * (1 - inside / whole)
            effects = is_known * excess / np.where(is_known, sizes * deviations, 1)
            if len(effects) <= _SHORT_MODE:
                own += _strongest(other, "slice", effects, most)
            else:
                own += _of_long_mode(other, effects, sizes, labels[other], most)
    ranked = (sorted(own, key=lambda marker: -abs(marker.effect)) for own in found)
    return [[m for m in own if abs(m.effect) >= _NOTABLE * abs(own[0].effect)] for own in ranked]
