"""The step "covariates": subtract what batches and numeric covariates explain of each slice.

The mean slice stays as it is, and so does a difference in the groups that the batches hold, which
`shared_groups` finds.

Each column of the unfolding is regressed on a design Q. That is centred, and Q Qᵀ projects on the
span of the covariates. So Qᵀ gives coefficients as an orthonormal basis would, though Q may have a
column more than its rank.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Floats, Integers, along, other_modes
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.low_rank import MOST_RANK, NOISE_MARGIN, noise_edge, principal
from ..._core.memory import require_memory
from ..._core.tensors import ThinTensor, UnfoldableTensor, WholeTensor, unfoldable
from ..._core.thin_tucker import ThinTucker
from ..._core.tucker import LEAST_RANK, Tucker
from ..._input.covariates import Covariate, of_slices
from .parameters import BACKFITTING_ROUNDS, Parameters
from .sample import largest_size
from .shared_groups import GroupSearch, SharedGroups, group_equations, ridges, shared_groups

_FindGroups = Callable[[Floats, float, float], SharedGroups]
"""Finds the groups, given the `points`, `noise` and `largest_shift` of `shared_groups`."""


def _columns(covariate: Covariate) -> Floats:
    """Return the numbers, or an indicator for each batch. A new batch has a row of NaN."""
    values = covariate.values[:, None]
    if covariate.levels is None:
        return values
    require_memory(
        32 * len(values) * len(covariate.levels),
        f"The column {covariate.name!r} of covariates has {len(covariate.levels):,} levels, so "
        "adjusting for it",
        "Merge small batches, or pass fewer slices.",
    )
    return np.where(values < 0, np.nan, values == np.arange(len(covariate.levels)))


def _orthonormalising(columns: Floats, least: float = 0.0) -> Floats:
    """Return the matrix that takes some columns to an orthonormal basis of their span.

    Directions with a sum of squares up to `least` are left out, and so are redundant columns. If
    none is left, the basis is one column of zeros.
    """
    squares, directions = np.linalg.eigh(columns.T @ columns)
    if not (is_kept := squares > max(1e-12 * squares[-1], least, 1e-300)).any():
        return np.zeros((columns.shape[1], 1))
    return directions[:, is_kept] / np.sqrt(squares[is_kept])


def _design(covariates: Sequence[Covariate], given: Parameters) -> Floats:
    """Return the design. A new batch is an average one.

    The indicators of one covariate are orthogonal already. So the one with the most levels is only
    scaled, which keeps thousands of pairs quick, and the others are made orthonormal to it.
    """
    designs: list[Floats] = []
    for place, covariate in enumerate(sorted(covariates, key=lambda c: -len(c.levels or ()))):
        designs.append(_further_design(covariate, designs, f"covariate {place}", given))
    return np.hstack(designs)


def _further_design(
    covariate: Covariate, earlier: Sequence[Floats], name: str, given: Parameters
) -> Floats:
    raw = _columns(covariate)
    means = given.get(f"means of {name}", (), lambda: raw.mean(axis=0))
    if covariate.levels is not None and not earlier:
        sizes = given.get(f"sizes of {name}", (), lambda: raw.sum(axis=0))
        return np.nan_to_num((raw - means) / np.sqrt(np.where(sizes > 0, sizes, np.inf)))
    ranges = given.get(f"ranges of {name}", (), lambda: np.ptp(raw, axis=0))
    columns = np.nan_to_num((raw - means) / np.where(ranges > 0, ranges, np.inf))
    for place, design in enumerate(earlier):
        overlap = functools.partial(np.matmul, design.T, columns)
        columns = columns - design @ given.get(f"overlap of {name} with {place}", (), overlap)
    return columns @ given.get(f"basis of {name}", (), lambda: _orthonormalising(columns, 1e-12))


def _coefficients(tensor: UnfoldableTensor, mode: int, design: Floats, groups: Integers) -> Floats:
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

    remainder = tensor.centred_along(mode).combined(mode, columns)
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


def plainly_adjusted(
    tensor: UnfoldableTensor, given: Parameters, skipped: int | None = None
) -> UnfoldableTensor:
    """Subtract all that the covariates explain, regardless of groups, in each mode not skipped."""
    for mode, covariates in given.covariates.items():
        if mode != skipped:
            design = _design(covariates, given.blank())
            effects = _coefficients(tensor, mode, design, np.zeros(len(design), np.int64))
            tensor = tensor.minus(mode, design, effects)
    return tensor


class _PlainFit:
    """What plain regression on the design leaves: its signal's directions, and its noise."""

    def __init__(self, tensor: UnfoldableTensor, mode: int, design: Floats) -> None:
        n, width = len(design), tensor.size // len(design)
        effects = _coefficients(tensor, mode, design, np.zeros(n, np.int64))
        mean = tensor.minus(mode, design, effects).mean_slice(mode, np.ones(n))
        fitted = np.c_[np.ones(n), design], np.c_[mean, effects]
        residuals = tensor.residual(mode, *fitted)
        self.shift = float(np.sum(effects**2)) / n
        """The mean squared length of what the design explains of a slice."""
        order = [*sorted(other_modes(tensor.longest, tensor.ndim), key=tensor.shape.__getitem__)]
        tucker = Tucker(residuals, [*order, tensor.longest], roughly=True)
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


def _left_to_chance(effects: Floats, plain: _PlainFit) -> Floats:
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


@dataclass
class _Adjustment:
    """The parts of the step for one mode. Each is worked out only if it is not known already."""

    tensor: UnfoldableTensor
    mode: int
    design: Floats
    given: Parameters
    find_groups: _FindGroups

    @property
    def others(self) -> tuple[int, ...]:
        return other_modes(self.mode, self.tensor.ndim)

    @cached_property
    def _plain(self) -> _PlainFit:
        """The other modes' covariates would hide this one's groups, so they go first."""
        tensor = plainly_adjusted(self.tensor, self.given, skipped=self.mode)
        return _PlainFit(tensor, self.mode, self.design)

    @cached_property
    def _groups(self) -> SharedGroups:
        return self.find_groups(self._plain.points, self._plain.noise, self._plain.shift)

    @property
    def _are_large(self) -> bool:
        """Whether the batches are so large that centring them leaves the noise as it is."""
        return len(self.design) >= FEWEST_MEASURED * self.design.shape[1]

    def _effects(self, name: str, tensor: UnfoldableTensor, design: Floats) -> Floats:
        """Return the design's coefficients beside the groups, less what is left to chance."""

        def fit() -> Floats:
            groups = self.given.get("groups", [self.mode], lambda: self._groups.labels)
            effects = _coefficients(tensor, self.mode, design, groups.astype(np.int64))
            if self.given.number("are large", lambda: self._are_large):
                return effects
            left = self.given.get(
                f"chance of {name}", (), lambda: _left_to_chance(effects, self._plain)
            )
            return effects - effects @ left @ left.T

        return self.given.get(name, self.others, fit)

    def _nearest_groups(self, tensor: UnfoldableTensor) -> Floats:
        """Return the group with the nearest mean for each slice, over its observed entries."""
        mode = self.mode

        def group_means() -> Floats:
            members = np.eye(self._groups.labels.max() + 1)[self._groups.labels].T
            return np.hstack([tensor.mean_slice(mode, each) for each in members])

        means = self.given.get("group means", self.others, group_means)
        return tensor.squares_from(mode, means, means.mean(axis=1, keepdims=True)).argmin(axis=1)

    def _design_within(self, groups: Floats, group: int) -> Floats:
        """Return the design, centred and orthonormal within one group, and zero outside it."""
        is_member = (groups == group)[:, None]
        centre = self.given.get(
            f"centre {group}",
            (),
            lambda: (is_member * self.design).sum(0) / max(is_member.sum(), 1),
        )
        centred = is_member * (self.design - centre)
        return centred @ self.given.get(f"basis {group}", (), lambda: _orthonormalising(centred))

    def adjusted(self) -> UnfoldableTensor:
        """Take out the shifts that all groups share, and then any that a group has of its own."""
        mode, given = self.mode, self.given
        tensor = self.tensor.minus(
            mode, self.design, self._effects("effects", self.tensor, self.design)
        )
        if len(shifted := given.get("shifted groups", (), lambda: self._groups.shifted)):
            groups = given.get("nearest groups", [mode], lambda: self._nearest_groups(tensor))
            within = np.hstack([self._design_within(groups, int(group)) for group in shifted])
            tensor = tensor.minus(mode, within, self._effects("own effects", tensor, within))
        return tensor


def _outer_products(core: Floats) -> Iterator[list[Floats]]:
    """Write a small tensor as orthogonal outer products. Each one's size is in its last vector."""
    if core.ndim == 1:
        yield [core]
        return
    left, values, right = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)
    for vector, rest in zip(left.T, values[:, None] * right, strict=True):
        for vectors in _outer_products(rest.reshape(core.shape[1:])):
            yield [vector, *vectors]


def _thin_effects(
    tensor: ThinTensor, mode: int, design: Floats, sizes: Floats, find_groups: _FindGroups
) -> dict[str | int, Floats]:
    """Return the effects' factors by mode, one column an outer product.

    Those of `mode` are coefficients of the design. "estimating" has the combinations of the slices
    that estimate such coefficients.
    """
    order = sorted(range(tensor.ndim), key=lambda j: tensor.shape[j])
    tucker = ThinTucker(tensor, order)
    points = tucker.coordinates(mode).rows[:, : tucker.ranks[mode]]
    within = points - design @ (design.T @ points)
    scores, lengths = principal(within)
    points = points @ (within.T @ scores / lengths)
    groups = find_groups(points, tucker.noise, 0.0).labels
    columns = np.c_[design, np.eye(groups.max() + 1)[groups]] * sizes[:, None]
    gram = columns.T @ columns + np.diag(ridges(columns, design.shape[1]))
    estimating = columns @ np.linalg.pinv(gram, 1e-10, hermitian=True)[:, : design.shape[1]]

    others = other_modes(mode, tensor.ndim)
    bases = [np.eye(design.shape[1]), *(tucker.signal_basis(j, MOST_RANK) for j in others)]
    core = estimating.T @ tensor.project(mode, tucker.bases)
    products = _outer_products(core.reshape([basis.shape[1] for basis in bases]))
    largest = sorted(products, key=lambda vectors: -np.linalg.norm(vectors[-1]))[: MOST_RANK // 2]
    factors = [basis @ np.column_stack(each) for basis, *each in zip(bases, *largest, strict=True)]
    return dict(zip((mode, *others, "estimating"), (*factors, estimating), strict=True))


def _without_thin_effects(
    tensor: ThinTensor, mode: int, design: Floats, given: Parameters, find_groups: _FindGroups
) -> ThinTensor:
    """Subtract the effects within the Tucker approximation, as a few outer products.

    An effect for each entry of a slice would fill the tensor. An effect scales with the size of its
    slice, as every pattern of a thin tensor does.
    """
    others, tensor = other_modes(mode, tensor.ndim), tensor.with_fixed_sizes()
    usual = given.number("size", lambda: math.sqrt(np.mean(tensor.sizes[mode] ** 2)) or 1)
    sizes = tensor.sizes[mode] / usual
    fitted = functools.cache(lambda: _thin_effects(tensor, mode, design, sizes, find_groups))
    is_replay = ("coefficients", ()) in given.known
    coefficients = given.get("coefficients", (), lambda: fitted()[mode])
    if not is_replay:
        given.known["estimating", (mode,)] = fitted()["estimating"]

    def factor(new: int) -> Floats:
        """New slices of another mode get their least squares fit, given the rest."""
        if not is_replay:
            return fitted()[new]
        rest = {j: given.known["factor", (j,)] for j in others if j != new}
        gram = math.prod(each.T @ each for each in (coefficients, *rest.values()))
        rest[mode] = given.known["estimating", (mode,)] @ coefficients
        images = []
        for term in range(coefficients.shape[1]):
            vectors = {j: each[:, [term]] for j, each in rest.items()}
            images.append(tensor.project(new, [vectors.get(j) for j in range(tensor.ndim)]))
        return np.hstack(images) @ np.linalg.pinv(gram, hermitian=True)

    factors = {j: given.get("factor", [j], functools.partial(factor, j)) for j in others}
    factors[mode] = design @ coefficients * sizes[:, None]

    def share_of_variance() -> float:
        taken = np.sum(math.prod(each.T @ each for each in factors.values()))
        return min(float(taken / (tensor.centred().sums(2)[0].sum() + 1e-300)), 1.0)

    given.number(f"share {mode}", share_of_variance)
    for term in range(coefficients.shape[1]):
        vectors = [along(each[:, term], j, tensor.ndim) for j, each in factors.items()]
        tensor = tensor.plus(-vectors[0], *vectors[1:])
    return tensor


def without_covariates(
    tensor: WholeTensor,
    modes: list[int],
    given: Parameters,
    search: type[GroupSearch] = GroupSearch,
) -> WholeTensor:
    (mode,) = modes
    covariates, ones = given.covariates[mode], np.ones(tensor.shape[mode])
    design = _design(covariates, given)

    def design_among(slices: Integers) -> Floats:
        if len(slices) == len(design):
            return design
        _design(of_slices(given.covariates, mode, slices)[mode], learning := given.blank())
        return _design(covariates, learning)

    find_groups = functools.partial(shared_groups, covariates, design_among, search)
    if isinstance(tensor, ThinTensor):
        return _without_thin_effects(tensor, mode, design, given, find_groups)
    # The effects are found in units in which no square overflows.
    unit = given.number("unit", lambda: largest_size(tensor))
    scaled = unfoldable(tensor).scaled(mode, ones / unit)
    adjusted = _Adjustment(scaled, mode, design, given, find_groups).adjusted()

    def share_of_variance() -> float:
        before, after = (each.deviations(mode, ones).sum() for each in (scaled, adjusted))
        return max(1 - after / before, 0.0) if before > 0 else 0.0

    given.number(f"share {mode}", share_of_variance)
    return adjusted.scaled(mode, ones * unit)
