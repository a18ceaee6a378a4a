"""Try steps on a sample, and see how well the clusters that they leave are supported."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._core.arrays import Floats, Integers, unfold
from ..._core.clustering.ensemble import SHAKY, Consensus, quick_consensus
from ..._core.clustering.noise import Residuals
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.low_rank import principal
from ..._core.partition import n_groups
from ..._core.tensors import SlabTensor
from ..._core.tucker import Tucker
from .covariates import plainly_adjusted
from .levels import has_continuum_of_levels
from .parameters import Parameters
from .sample import slice_means
from .steps import Step, applied

Steps = tuple[Step, ...]


class Trials:
    """Tries sequences of steps on one dense sample of the data, and keeps what it computes.

    `blank` are parameters for that sample that have learnt nothing yet.
    """

    def __init__(self, sample: Floats, blank: Parameters) -> None:
        self.blank = blank
        self._order = sorted(blank.order, key=lambda mode: sample.shape[mode])
        self._samples: dict[Steps, Floats] = {(): sample}
        self._adjusted: dict[Steps, Floats] = {}
        self._coordinates_by_trial: dict[tuple[Steps, int], Floats] = {}
        self._consensus: dict[tuple[Steps, int], list[Consensus]] = {}
        self._leave_noise: dict[tuple[Steps, int], bool] = {}
        self._leave_nuisance_levels: dict[tuple[Steps, int], bool] = {}

    def _tensor(self, values: Floats) -> SlabTensor:
        return SlabTensor.of(values, self._order[-1], is_complete=not np.isnan(values).any())

    def _result(self, steps: Steps) -> Floats:
        """Return the sample after the steps, starting from the kept result of the earlier ones."""
        if steps not in self._samples:
            done = steps[:-1]
            while done and done[-1][0] == steps[-1][0] == "levels":  # those are fitted together
                done = done[:-1]
            tensor = self._tensor(self._result(done))
            result = applied(tensor, steps[len(done) :], replace(self.blank, known={}))[0]
            self._samples[steps] = result.whole()
        return self._samples[steps]

    def after(self, steps: Steps) -> Floats:
        """Return the sample after the steps, scaled to within ±1 so that no square overflows."""
        values = self._result(steps)
        return values / np.fmax.reduce(np.abs(values), None, initial=1e-300)

    def adjusted(self, steps: Steps) -> Floats:
        """Return `after` with the covariates regressed out.

        Otherwise the clusters that covariates make would affect the choice of steps.
        """
        if not self.blank.covariates:
            return self.after(steps)
        if steps not in self._adjusted:
            tensor = plainly_adjusted(self._tensor(self.after(steps)), self.blank)
            self._adjusted[steps] = tensor.whole()
        return self._adjusted[steps]

    def _coordinates(self, steps: Steps, mode: int) -> Floats:
        """Return the principal components of a mode's slices after the steps.

        Each gap is filled with its column's mean. A tensor is first reduced along its other modes,
        without which its unfolding would be mostly noise.
        """
        if (steps, mode) not in self._coordinates_by_trial:
            values = self.adjusted(steps)
            is_seen = ~np.isnan(values)
            counts = np.maximum(is_seen.sum(axis=mode, keepdims=True), 1)
            values = np.where(is_seen, values - np.nansum(values, mode, keepdims=True) / counts, 0)
            if values.ndim == 2:
                coordinates = np.multiply(*principal(unfold(values, mode)))
            else:
                tensor = SlabTensor.of(values, self._order[-1])
                influence = [np.ones(n) for n in values.shape]
                tucker = Tucker(tensor, self._order, influence, roughly=True)
                coordinates = tucker.coordinates(mode).rows
            self._coordinates_by_trial[steps, mode] = coordinates
        return self._coordinates_by_trial[steps, mode]

    def _consensus_levels(self, steps: Steps, mode: int) -> list[Consensus]:
        """Return the quick ensemble's partitions of a mode after the steps, coarsest first."""
        if (steps, mode) not in self._consensus:
            self._consensus[steps, mode] = quick_consensus(self._coordinates(steps, mode))
        return self._consensus[steps, mode]

    def support(self, steps: Steps, mode: int) -> float:
        """Return the best support at any count, or 0, which is that of a single cluster."""
        return max([0.0, *(level.support for level in self._consensus_levels(steps, mode))])

    def best(self, handicaps: Mapping[Steps, float], mode: int) -> Steps:
        """Return the steps with the most support less handicap. The first of them wins a tie."""
        if len(handicaps) == 1:
            return next(iter(handicaps))
        return max(handicaps, key=lambda steps: self.support(steps, mode) - handicaps[steps])

    def _leave_independent_noise(self, labels: Integers, steps: Steps, mode: int) -> bool:
        """Return whether the means of these clusters leave independent noise after the steps."""
        return Residuals(unfold(self.adjusted(steps), mode)).are_independent(labels)

    def leave_noise(self, steps: Steps, mode: int) -> bool:
        """Return whether the steps leave only independent noise, without any clusters."""
        if (steps, mode) not in self._leave_noise:
            residuals = Residuals(unfold(self.adjusted(steps), mode))
            self._leave_noise[steps, mode] = residuals.are_like_shuffles()
        return self._leave_noise[steps, mode]

    def leave_blocks(self, steps: Steps, mode: int) -> bool:
        """Return whether the steps leave clear clusters plus independent noise.

        The clusters are the finest that the ensemble's members agree on.
        """
        agreed = [
            level for level in self._consensus_levels(steps, mode) if level.agreement >= SHAKY
        ]
        is_explained = bool(agreed) and self._leave_independent_noise(
            agreed[-1].labels, steps, mode
        )
        return is_explained and not self.leave_noise(steps, mode)

    def leave_noise_or_blocks(self, steps: Steps, mode: int) -> bool:
        return self.leave_noise(steps, mode) or self.leave_blocks(steps, mode)

    def leave_nuisance_levels(self, steps: Steps, mode: int) -> bool:
        """Return whether the slices' levels form a continuum that no clusters explain."""
        if (steps, mode) not in self._leave_nuisance_levels:
            is_continuum = has_continuum_of_levels(self.adjusted(steps), mode)
            is_nuisance = is_continuum and not self._clusters_explain_levels(steps, mode)
            self._leave_nuisance_levels[steps, mode] = is_nuisance
        return self._leave_nuisance_levels[steps, mode]

    def _clusters_explain_levels(self, steps: Steps, mode: int) -> bool:
        """Return whether the slices' levels belong to their clusters.

        They do if the data without the levels predict most of their variance, through their
        principal components or through their clusters. They also do if a few clusters leave
        independent noise with the levels in place, and the levels are not the only structure.
        """
        levelled = (*steps, ("levels", mode))
        means = slice_means(self.adjusted(steps), mode).ravel()
        means = means - means.mean()
        n = len(means)

        def are_predicted_by(columns: Floats) -> bool:
            errors = means - columns @ np.linalg.lstsq(columns, means)[0]
            return bool(errors @ errors / (n - 1 - columns.shape[1]) < means.var() / 2)

        # The tests run from the cheapest to the dearest. A mode has no consensus levels if it has
        # too few distinct slices, which cannot be a continuum either.
        if are_predicted_by(self._coordinates(levelled, mode)[:, : min(n // 5, FEWEST_MEASURED)]):
            return True
        if not (partitions := self._consensus_levels(levelled, mode)):
            return True
        finest = partitions[-1].labels
        if are_predicted_by(np.eye(n_groups(finest))[finest]):
            return True
        if not (partitions := self._consensus_levels(steps, mode)):
            return True
        are_blocks = self._leave_independent_noise(partitions[-1].labels, steps, mode)
        return are_blocks and not self.leave_noise(levelled, mode)
