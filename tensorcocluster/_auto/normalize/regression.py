"""Regress every column of a mode's unfolding on a design, over its observed entries."""

import functools
import math

import numpy as np

from ..._core.arrays import Floats, Integers, other_modes
from ..._core.low_rank import MOST_RANK, NOISE_MARGIN, noise_edge, principal
from ..._core.tensors import UnfoldableTensor
from ..._core.tucker import LEAST_RANK, Tucker
from .parameters import BACKFITTING_ROUNDS
from .shared_groups import group_equations, ridges


def coefficients_of(
    tensor: UnfoldableTensor, mode: int, design: Floats, groups: Integers
) -> Floats:
    """Return the design's coefficients for each column of the unfolding, fitted beside the groups.

    With gaps, each column has equations of its own. Conjugate gradients solve them all at once,
    preconditioned by the equations of a complete column.
    """
    n, rank = design.shape
    columns = np.c_[design, np.eye(groups.max() + 1)[groups]]
    ridge = ridges(columns, rank)
    overlaps, inverse = group_equations(design, groups)

    def solved_as_complete(products: Floats) -> Floats:
        means = (products[:, rank:] - products[:, :rank] @ overlaps.T) @ inverse
        return np.c_[products[:, :rank] - means @ overlaps, means]

    centred = tensor.residual(mode, np.ones((n, 1)), tensor.mean_slice(mode, np.ones(n)))
    remainder = centred.combined(mode, columns)
    direction = solved_as_complete(remainder)
    if not tensor.has_gaps:
        return direction[:, :rank]
    zeros_with_gaps, coefficients = tensor.scaled(mode, np.zeros(n)), np.zeros(direction.shape)
    size = np.sum(remainder * direction, axis=1, keepdims=True)
    solved = 1e-24 * size + 1e-300
    for _ in range(BACKFITTING_ROUNDS):
        fitted = zeros_with_gaps.residual(mode, -columns, direction)
        image = fitted.combined(mode, columns) + direction * ridge
        curvature = np.sum(direction * image, axis=1, keepdims=True)
        step = (size > solved) * size / np.maximum(curvature, solved)
        coefficients += step * direction
        remainder = remainder - step * image
        before, preconditioned = size, solved_as_complete(remainder)
        size = np.sum(remainder * preconditioned, axis=1, keepdims=True)
        direction = preconditioned + size / np.maximum(before, solved) * direction
    return coefficients[:, :rank]


def plainly_adjusted(tensor: UnfoldableTensor, mode: int, design: Floats) -> UnfoldableTensor:
    """Subtract all that the design explains, with no regard to groups or to chance."""
    effects = coefficients_of(tensor, mode, design, np.zeros(len(design), np.int64))
    return tensor.minus(mode, design, effects)


class PlainFit:
    """What plain regression on the design leaves: its signal's directions, and its noise."""

    def __init__(self, tensor: UnfoldableTensor, mode: int, design: Floats) -> None:
        n, width = len(design), tensor.size // len(design)
        effects = coefficients_of(tensor, mode, design, np.zeros(n, np.int64))
        mean = tensor.minus(mode, design, effects).mean_slice(mode, np.ones(n))
        fitted = np.c_[np.ones(n), design], np.c_[mean, effects]
        residuals = tensor.residual(mode, *fitted)
        self.shift = float(np.sum(effects**2)) / n
        """The mean squared length of what the design explains of a slice."""
        order = [*sorted(other_modes(tensor.longest, tensor.ndim), key=tensor.shape.__getitem__)]
        influence = [np.ones(length) for length in tensor.shape]
        tucker = Tucker(residuals, [*order, tensor.longest], influence, roughly=True)
        within = residuals.project(mode, tucker.bases)
        scores, lengths = principal(within, MOST_RANK // 2)
        # The regression has used up a degree of freedom for each column of the design.
        free, taken = max(n - 1 - design.shape[1], 1), np.arange(len(lengths))
        left = np.maximum(tucker.energy - np.cumsum(lengths**2) + lengths**2, 0)
        noises = left / (np.maximum(free - taken, 1) * np.maximum(width - taken, 1))
        is_signal = lengths**2 > NOISE_MARGIN * noises * noise_edge(free, width)
        rank = int(np.cumprod(is_signal).sum())
        self.noise = float(noises[min(rank, len(noises) - 1)])
        """The variance of an entry, outside the signal's directions."""
        # In so few directions, a spectrum cannot tell signal from noise.
        rank = len(lengths) if width <= LEAST_RANK else rank
        points = tensor.filled(mode, *fitted).project(mode, tucker.bases)
        directions = within.T @ (scores / lengths)[:, :rank]
        self.points = (points - points.mean(axis=0)) @ directions
        """The slices themselves, along those directions."""
        squares = [residuals.sums(2)[j] for j in other_modes(mode, tensor.ndim)]
        shares = [each / (each.mean() or 1) for each in squares]
        self.unevenness = functools.reduce(np.multiply.outer, shares, np.ones(1)).ravel()
        """For each column of the unfolding, its variance over the mean one."""


def left_to_chance(effects: Floats, plain: PlainFit) -> Floats:
    """Return the L for which effects L Lᵀ is the part of the effects that is left in the data.

    Centring a pair makes its slices mirror images, and the noise then looks like structure. So
    each direction of the effects is only cut down to the size that noise alone would give it.
    """
    variances = plain.noise * plain.unevenness
    scales = np.divide(1, np.sqrt(variances), out=np.zeros(len(variances)), where=variances > 1e-20)
    if not scales.any():
        return np.zeros((effects.shape[1], 1))
    directions, sizes = principal((effects * scales[:, None]).T, effects.shape[1])
    chance = math.sqrt(max(effects.shape))
    return directions * np.sqrt(np.minimum(chance / sizes, 1))
