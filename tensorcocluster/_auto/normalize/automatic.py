"""Apply the steps that the caller asks for, or those that a sample shows the data to need."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from ..._core.arrays import Floats, Integers, precision
from ..._core.clustering.sizes import FEWEST_MEASURED, SAMPLED_ENTRIES, SAMPLED_SLICES
from ..._core.tensors import WholeTensor
from ..._input.covariates import of_slices
from ..._input.data import Data
from .codes import find_codes, may_have_codes
from .components import holds_components
from .far_slices import ordinary_slices
from .levels import variable_likeness
from .parameters import Known, Parameters
from .preparation import best_supported, called_for
from .sample import Sampler, dense_part
from .standard_units import as_tensor, in_units, origin_of, origin_of_data, standard_tensor, thinned
from .steps import Method, Normalized, Recipe, Step, applied, with_covariates
from .trials import Steps, Trials
from .values import Values


class Draft:
    """The data after the steps that have been applied so far.

    `standard` starts as the data in standard units, and is the result of the steps once there are
    any. Steps apply to `tensor`, which starts in the caller's units and is built only when it is
    needed. `keeps_zeros` is as in `Parameters`, and `is_kept` as in `SlabTensor`.
    """

    def __init__(self, data: Data, keeps_zeros: bool = False, is_kept: bool = True) -> None:
        self.data = data
        self._is_kept = is_kept
        self.standard, self.order = standard_tensor(data, is_kept)
        self.likeness = variable_likeness(self.standard, has_negatives=data.units.lowest < 0)
        self.are_components = holds_components(self.standard, self.order[0])
        self.sampler = Sampler(self.standard)
        self._tensor: WholeTensor | None = None
        self.blank = Parameters(self.order, precision(data.values), keeps_zeros, data.covariates)
        self.steps: list[Step] = []
        self._learnt: list[Known] = []

    def trials_on(self, sample: Floats, slices: Sequence[Integers]) -> Trials:
        """Return trials on a sample, which has the given `slices` of each mode."""
        covariates, ordinary = self.data.covariates, ordinary_slices(sample)
        for mode, kept in enumerate(ordinary):
            covariates = of_slices(covariates, mode, slices[mode][kept])
        return Trials(sample[np.ix_(*ordinary)], replace(self.blank, covariates=covariates))

    @property
    def tensor(self) -> WholeTensor:
        """The result of the steps so far, applied to the data in the caller's units."""
        if self._tensor is None:
            self._tensor = as_tensor(self.data, self.order[-1], is_kept=self._is_kept)
        return self._tensor

    def apply(
        self,
        steps: Sequence[Step],
        known: Sequence[Known] = (),
        stand_ins: Mapping[str, Method] | None = None,
    ) -> Self:
        if steps:
            self._tensor, learnt = applied(self.tensor, steps, self.blank, known, stand_ins)
            self.standard = self._tensor
            self.steps += steps
            self._learnt += learnt
        return self

    def finished(self) -> Normalized:
        """Return the result of all the steps, in standard units."""
        tensor = self.standard
        sampler = self.sampler
        origin = origin_of_data(self.data)
        if self.steps:
            origin = origin_of(tensor)
            tensor = in_units(tensor, origin)
            sampler = Sampler(tensor)
        return Normalized(
            tensor=tensor,
            raw=self.data.values,
            sampler=sampler,
            origin=origin,
            order=self.order,
            recipe=Recipe(self.steps, self._learnt),
            variable_likeness=self.likeness,
            are_components=self.are_components,
        )


def _with_needed_steps(draft: Draft) -> Draft:
    """Return the draft after the steps that the data need.

    Codes for missing entries go first. The values in a sample then suggest some steps, and the
    clusters that each alternative leaves decide between them.
    """
    data = draft.data
    sampled = draft.sampler.slices()
    sample = dense_part(data.values, sampled)
    if may_have_codes(sample) and find_codes(draft.tensor, sample):
        sample = draft.apply([("codes", None)]).tensor.part(sampled)
    if draft.are_components or sample.ndim < 2 or not np.isfinite(sample).any():
        return draft
    is_whole, trials = sample.shape == data.shape, draft.trials_on(sample, sampled)

    @cache
    def trials_for(mode: int) -> Trials:
        """Return trials on a sample with about `SAMPLED_SLICES` slices of a mode, or all it has."""
        if is_whole and data.shape[mode] <= SAMPLED_SLICES:
            return trials
        slices = draft.sampler.slices_with_counts(2 * SAMPLED_ENTRIES, {mode: SAMPLED_SLICES})
        part = draft.tensor.part(slices) if draft.steps else dense_part(data.values, slices)
        return draft.trials_on(part, slices)

    has_negatives = data.units.lowest < 0
    if draft.steps:  # the codes may have been the only negative entries
        has_negatives = bool(draft.tensor.in_pieces(lambda x: np.any(x < 0)).any())
    values = Values.of(draft.standard, sample, has_negatives)
    if values.are_counts_with_unequal_totals(lambda: draft.tensor, trials.after(()), draft.order):
        steps: Steps = (("pearson", None),)
    else:
        steps = called_for(trials, values, draft.order)
    judged_modes = [mode for mode in draft.order if data.shape[mode] >= FEWEST_MEASURED]
    if judged_modes and not values.is_thin:  # a sample of a thin tensor would hold hardly an entry
        judged_modes.sort(key=lambda mode: draft.likeness[mode])
        steps = best_supported(steps, trials_for, values, judged_modes)
    return draft.apply(steps)


def _dense_if_needed(data: Data, steps: Sequence[Step]) -> Data:
    """Return the data, made dense if a step cannot run on a sparse tensor of order 3 or more.

    Two methods cannot, because they need dense arrays as large as a slice.
    """
    wide = [method for method, _ in steps if method in ("counts", "winsorize")]
    if wide and len(data.shape) > 2:
        return data.dense(f"The method {wide[0]!r}", 'Use "pearson", which keeps it sparse.')
    return data


def normalized(
    data: Data,
    steps: Sequence[Step] | None,
    known: Sequence[Known] = (),
    stand_ins: Mapping[str, Method] | None = None,
) -> Normalized:
    """Return the data after `steps`, or if that is None, after the steps that they need.

    `known` and `stand_ins` are as for `applied`.
    """
    draft = Draft(_dense_if_needed(thinned(data), steps or ()))
    if steps is None:
        return _with_needed_steps(draft).apply(with_covariates((), data)).finished()
    return draft.apply(steps, known, stand_ins).finished()


def in_own_units(data: Data, recipe: Recipe, keeps_zeros: bool = False) -> WholeTensor:
    """Return the result of the steps, without converting it to standard units.

    The result is meant to be used once, so Dask's workers do not keep it in memory.
    """
    if not recipe.steps:
        return as_tensor(data, is_kept=False)
    draft = Draft(_dense_if_needed(data, recipe.steps), keeps_zeros, is_kept=False)
    return draft.apply(*recipe).tensor
