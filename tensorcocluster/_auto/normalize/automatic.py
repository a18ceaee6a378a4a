"""Take the steps that the caller asks for, or those that a sample shows the data to need."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from ..._core.arrays import Integers, precision
from ..._core.clustering.sizes import FEWEST_MEASURED, SAMPLED_ENTRIES, SAMPLED_SLICES
from ..._core.tensors import WholeTensor
from ..._input.covariates import of_slices
from ..._input.data import Data
from .codes import find_codes, may_have_codes
from .components import holds_components
from .levels import variable_likeness
from .parameters import Known, Parameters
from .preparation import best_supported, called_for
from .sample import Sampler, dense_part
from .standard_units import as_tensor, in_units, origin_of, standard_tensor, thinned
from .steps import Normalized, Recipe, Step, applied, with_covariates
from .trials import Steps, Trials
from .values import Values


class Draft:
    """The data after the steps so far. Until there is one, their own units are not needed."""

    def __init__(self, data: Data, keeps_zeros: bool = False, is_kept: bool = True) -> None:
        self.data, self._is_kept = data, is_kept
        self.standard, self.order = standard_tensor(data, is_kept)
        self.likeness = variable_likeness(self.standard)
        self.are_components = holds_components(self.standard, self.order[0])
        self.sampler = Sampler(self.standard)
        self._own: WholeTensor | None = None
        self._blank = Parameters(self.order, precision(data.values), keeps_zeros, data.covariates)
        self.steps: list[Step] = []
        self._learnt: list[Known] = []

    @property
    def blank(self) -> Parameters:
        return replace(self._blank, known={})

    def blank_for(self, slices: Sequence[Integers]) -> Parameters:
        """Return it for a sample of each mode's slices."""
        covariates = self.data.covariates
        for mode, kept in enumerate(slices):
            covariates = of_slices(covariates, mode, kept)
        return replace(self.blank, covariates=covariates)

    @property
    def tensor(self) -> WholeTensor:
        if self._own is None:
            self._own = as_tensor(self.data, self.order[-1], is_kept=self._is_kept)
        return self._own

    def taken(self, *steps: Step) -> Self:
        if steps:
            self._own, learnt = applied(self.tensor, steps, self.blank)
            self.standard = self._own
            self.steps, self._learnt = [*self.steps, *steps], self._learnt + learnt
        return self

    def finished(self) -> Normalized:
        tensor, recipe, sampler = self.standard, Recipe(self.steps, self._learnt), self.sampler
        origin = self.data.units.centre, self.data.units.scale
        if self.steps:
            sampler = Sampler(tensor := in_units(tensor, origin := origin_of(tensor)))
        return Normalized(
            tensor, sampler, origin, self.order, recipe, self.likeness, self.are_components
        )


def _with_needed_steps(draft: Draft) -> Draft:
    data, even = draft.data, draft.sampler.slices()
    sample = dense_part(data.values, even)
    if may_have_codes(sample) and find_codes(draft.tensor, sample):
        sample = draft.taken(("codes", None)).tensor.part(even)
    if draft.are_components or sample.ndim < 2 or not np.isfinite(sample).any():
        return draft
    whole = Trials(sample, draft.blank_for(even))

    @cache
    def trials_for(mode: int) -> Trials:
        if sample.shape == data.shape and data.shape[mode] <= SAMPLED_SLICES:
            return whole
        slices = draft.sampler.slices_with_counts(2 * SAMPLED_ENTRIES, {mode: SAMPLED_SLICES})
        part = draft.tensor.part(slices) if draft.steps else dense_part(data.values, slices)
        return Trials(part, draft.blank_for(slices))

    has_negatives = data.units.lowest < 0
    if draft.steps:  # the codes may have been the only ones
        has_negatives = bool(draft.tensor.in_pieces(lambda x: np.any(x < 0)).any())
    values = Values.of(draft.standard, sample, has_negatives)
    if values.have_sizes(lambda: draft.tensor, whole.after(()), draft.order):
        steps: Steps = (("pearson", None),)
    else:
        steps = called_for(whole, values, draft.order)
    judged = [mode for mode in draft.order if data.shape[mode] >= FEWEST_MEASURED]
    if judged and not values.is_thin:  # a sample of a thin tensor would hold hardly an entry
        judged.sort(key=lambda mode: draft.likeness[mode])
        steps = best_supported(steps, trials_for, values, judged)
    return draft.taken(*steps)


def _held_for(data: Data, steps: Sequence[Step]) -> Data:
    """Two methods learn a number for each entry of a slice."""
    wide = [method for method, _ in steps if method in ("counts", "winsorize")]
    if wide and len(data.shape) > 2:
        return data.dense(f"The method {wide[0]!r}", 'Use "pearson", which keeps it sparse.')
    return data


def normalized(data: Data, steps: Sequence[Step] | None) -> Normalized:
    """Take the steps, or for None those that the data need."""
    draft = Draft(_held_for(thinned(data), steps or ()))
    if steps is None:
        return _with_needed_steps(draft).taken(*with_covariates((), data)).finished()
    return draft.taken(*steps).finished()


def in_own_units(data: Data, steps: Sequence[Step], keeps_zeros: bool = False) -> WholeTensor:
    """Take the steps. Dask's workers keep nothing of the result, which is for one use."""
    if not steps:
        return as_tensor(data, is_kept=False)
    return Draft(_held_for(data, steps), keeps_zeros, is_kept=False).taken(*steps).tensor
