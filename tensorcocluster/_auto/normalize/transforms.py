"""The methods "standard", "log", "asinh" and "levels"."""

import math

import numpy as np

from ..._core.arrays import Floats, along
from ..._core.tensors import WholeTensor
from .parameters import BACKFITTING_ROUNDS, Parameters

# A slice that varies by less than this share of its mean is constant. A long sum errs by more than
# its last bit, but single precision has few bits to spare.
_ROUNDING = {np.dtype(np.float32): 2.0**-22, np.dtype(np.float64): 2.0**-45}
# With zeros, the logarithm is log(1 + x/c), where c is at least this share of the typical entry.
_OFFSET = 0.1
# Negative entries show the size of the background noise. The inverse sinh is nearly linear up to
# this many times their typical size.
_BACKGROUNDS = 4.0


def standardised(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return the tensor with mean 0 and variance 1 in each slice. This is the method "standard".

    A constant slice becomes zeros. A vector is standardised as a whole.
    """
    (mode,) = modes
    varying = modes if tensor.ndim > 1 else []  # the modes along which the learnt numbers vary
    counts = tensor.sums(0)[mode]

    def means(source: WholeTensor, power: int = 1) -> Floats:
        with np.errstate(over="ignore"):
            sums = source.sums(power)[mode]
        return sums / np.maximum(counts, 1) if varying else sums.sum(keepdims=True) / counts.sum()

    def sizes() -> Floats:
        """Return a unit for each slice in which no square overflows. It is nearly always 1."""
        if ((squares := means(tensor, 2)) < 1e280).all() and (squares > 1e-280).all():
            return np.ones(len(squares))
        found = means(tensor.entrywise(lambda x: np.abs(x) / counts.sum())) * counts.sum()
        return np.where(found > 1e-300, found, 1)

    def scaled(source: WholeTensor, factors: Floats) -> WholeTensor:
        return source.scaled(mode, np.broadcast_to(factors, source.shape[mode]))

    if ((size := given.get("size", varying, sizes)) != 1).any():
        tensor = scaled(tensor, 1 / size)
    mean = given.get("mean", varying, lambda: means(tensor))
    centred = tensor.plus(along(-mean, mode, tensor.ndim))

    def factors() -> Floats:
        # Subtracting a rounded mean leaves a small mean, which is not part of the variance.
        deviations = np.sqrt(np.maximum(means(centred, 2) - means(centred) ** 2, 0))
        varies = deviations > _ROUNDING[given.precision] * np.abs(mean) + 1e-300
        return 1 / np.where(varies, deviations, math.inf)

    factor = given.get("factor", varying, factors)
    rest = given.get("rest", varying, lambda: means(centred))
    if (np.abs(rest * factor) > 1e-12).any():
        centred = centred.plus(along(-rest, mode, tensor.ndim))
    return scaled(centred, factor)


def positive_entries(tensor: WholeTensor, method: str) -> tuple[float, float, float]:
    """Return the positive entries' number, their minimum and their geometric mean.

    If any entry is negative, raise an error that names `method`.
    """

    def measure(entries: Floats) -> tuple[float, ...]:
        positive = entries[entries > 0]
        lowest = np.fmin.reduce(entries, None, initial=0)
        return positive.size, np.log(positive).sum(), positive.min(initial=math.inf), lowest

    counts, logs, least, lowest = tensor.in_pieces(measure).T
    if lowest.min() < 0:
        raise ValueError(
            f"X has negative entries, down to {lowest.min():g}, which {method!r} cannot take. Pass "
            'the raw values, or use the method "standard".'
        )
    if not counts.any():
        return 0, 1, 1
    return counts.sum(), least.min(), math.exp(logs.sum() / counts.sum())


def logarithms(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    def limits() -> tuple[float, float]:
        count, least, typical = positive_entries(tensor, "log")
        has_zeros = count < tensor.sums(0)[0].sum() - 0.5
        return least, has_zeros * max(least, _OFFSET * typical)

    least, offset = given.get("limits", (), limits)
    if offset:
        return tensor.entrywise(lambda x: np.log1p(np.maximum(x, 0) / offset))
    # A new slice may have entries that are not positive, although the fitted data had none.
    return tensor.entrywise(lambda x: np.log(np.where(x <= 0, least / 2, x)))


def inverse_sinh(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    """Return asinh(X/c). This is the method "asinh".

    It is like a logarithm beyond c, and nearly linear across the noise around zero.
    """

    def measure(entries: Floats) -> tuple[float, ...]:
        sizes = np.abs(entries[np.abs(entries) > 0])
        below = -entries[entries < 0]
        return sizes.size, np.log(sizes).sum(), below.size, np.log(below).sum()

    def cofactor() -> float:
        count, logs, count_below, logs_below = tensor.in_pieces(measure).sum(axis=0)
        background = math.exp(logs_below / count_below) if count_below else 0.0
        return max(_OFFSET * math.exp(logs / max(count, 1)), _BACKGROUNDS * background)

    unit = given.number("cofactor", cofactor)
    return tensor.entrywise(lambda x: np.arcsinh(x / unit))


def _fitted_levels(tensor: WholeTensor, modes: list[int], given: Parameters) -> dict[int, Floats]:
    sums = tensor.sums()
    counts = tensor.sums(0)
    is_complete = not tensor.has_gaps

    def update(mode: int, levels: dict[int, Floats]) -> Floats:
        rest = sums[mode].copy()
        for other in set(levels) - {mode}:
            factors = [levels[j] if j == other else np.ones(n) for j, n in enumerate(tensor.shape)]
            rest -= (
                counts[mode] * levels[other].mean()
                if is_complete
                else tensor.sums(0, factors)[mode]
            )
        return rest / np.maximum(counts[mode], 1)

    start = {mode: np.zeros(tensor.shape[mode]) for mode in given.order if mode in modes}
    return given.by_mode("level", start, update, 1 if is_complete else BACKFITTING_ROUNDS)


def without_levels(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    for mode, levels in _fitted_levels(tensor, modes or list(range(tensor.ndim)), given).items():
        tensor = tensor.plus(along(-levels, mode, tensor.ndim))
    return tensor
