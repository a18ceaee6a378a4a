"""The step "covariates": subtract what batches and numeric covariates explain of each slice.

The mean slice stays as it is, and so does a difference in the groups that the batches hold.
"""

from functools import cached_property

import numpy as np

from ..._core.arrays import Floats, other_modes
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.tensors import ThinTensor, UnfoldableTensor, WholeTensor, unfoldable
from .design import design_of, orthonormalising, plain_design
from .parameters import Parameters
from .regression import PlainFit, coefficients_of, left_to_chance, plainly_adjusted
from .sample import largest_size
from .shared_groups import SharedGroups, shared_groups
from .thin_covariates import without_thin_effects


class _Adjustment:
    """The parts of the step for one mode. Each is worked out only if it is not known already."""

    def __init__(
        self, tensor: UnfoldableTensor, mode: int, design: Floats, given: Parameters
    ) -> None:
        self.tensor, self.mode, self.design, self.given = tensor, mode, design, given
        self.others = other_modes(mode, tensor.ndim)

    @cached_property
    def _plain(self) -> PlainFit:
        """The other modes' covariates would hide this one's groups, so they go first."""
        tensor = self.tensor
        for other, covariates in self.given.covariates.items():
            if other != self.mode:
                tensor = plainly_adjusted(tensor, other, plain_design(covariates, self.given))
        return PlainFit(tensor, self.mode, self.design)

    @cached_property
    def _groups(self) -> SharedGroups:
        plain, covariates = self._plain, self.given.covariates[self.mode]
        return shared_groups(plain.points, covariates, self.given, plain.noise, plain.shift)

    @property
    def _are_large(self) -> bool:
        """Whether the batches are so large that centring them leaves the noise as it is."""
        return len(self.design) >= FEWEST_MEASURED * self.design.shape[1]

    def _effects(self, name: str, tensor: UnfoldableTensor, design: Floats) -> Floats:
        """Return the design's coefficients beside the groups, less what is left to chance."""

        def fit() -> Floats:
            groups = self.given.get("groups", [self.mode], lambda: self._groups.labels)
            effects = coefficients_of(tensor, self.mode, design, groups.astype(np.int64))
            if self.given.number("are large", lambda: self._are_large):
                return effects
            left = self.given.get(
                f"chance of {name}", (), lambda: left_to_chance(effects, self._plain)
            )
            return effects - effects @ left @ left.T

        return self.given.get(name, self.others, fit)

    def _nearest_groups(self, tensor: UnfoldableTensor) -> Floats:
        """Return the group with the nearest mean for each slice, over its observed entries."""
        mode, ones = self.mode, np.ones((len(self.design), 1))

        def group_means() -> Floats:
            members = np.eye(self._groups.labels.max() + 1)[self._groups.labels].T
            return np.hstack([tensor.mean_slice(mode, each) for each in members])

        means = self.given.get("group means", self.others, group_means)
        offsets = means - (middle := means.mean(axis=1, keepdims=True))
        products = tensor.residual(mode, ones, middle).times(mode, offsets)
        return np.argmin(tensor.observed().times(mode, offsets**2) - 2 * products, axis=1)

    def _design_within(self, groups: Floats, group: int) -> Floats:
        """Return the design, centred and orthonormal within one group, and zero outside it."""
        is_member = (groups == group)[:, None]
        centre = self.given.get(
            f"centre {group}",
            (),
            lambda: (is_member * self.design).sum(0) / max(is_member.sum(), 1),
        )
        centred = is_member * (self.design - centre)
        return centred @ self.given.get(f"basis {group}", (), lambda: orthonormalising(centred))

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


def without_covariates(tensor: WholeTensor, modes: list[int], given: Parameters) -> WholeTensor:
    (mode,) = modes
    design, ones = design_of(given.covariates[mode], given), np.ones(tensor.shape[mode])
    if isinstance(tensor, ThinTensor):
        return without_thin_effects(tensor, mode, design, given)
    # The effects are found in units in which no square overflows.
    unit = given.number("unit", lambda: largest_size(tensor))
    scaled = unfoldable(tensor).scaled(mode, ones / unit)
    adjusted = _Adjustment(scaled, mode, design, given).adjusted()

    def share_of_variance() -> float:
        before, after = (each.deviations(mode, ones).sum() for each in (scaled, adjusted))
        return max(1 - after / before, 0.0) if before > 0 else 0.0

    given.number(f"share {mode}", share_of_variance)
    return adjusted.scaled(mode, ones * unit)
