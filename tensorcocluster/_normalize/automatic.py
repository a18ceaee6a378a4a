"""Which steps the data need. Each is judged on what the ones before it have left."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from .._arrays import Floats, precision
from .._input.data import Data
from .._tensors import WholeTensor
from .codes import find_codes, may_have_codes
from .counts import Values, unequal_totals
from .levels import nuisance_levels, variable_likeness
from .parameters import Known, Parameters
from .sample import Sampler, bounded, dense_part
from .scales import mode_of_units, needs_logarithms
from .standard_units import as_tensor, in_units, origin_of, standard_tensor, thinned
from .steps import Normalized, Recipe, Step, applied
from .tails import has_heavy_tails

# Ties are a network's, and not answers to questions, if at most this share of them is present, or
# they join two modes of one length.
_SPARSE_TIES = 0.25


class Draft:
    """The data after the steps so far. Until there is one, their own units are not needed."""

    def __init__(self, data: Data, keeps_zeros: bool = False, is_kept: bool = True) -> None:
        self.data, self._is_kept = data, is_kept
        self.standard, self.order = standard_tensor(data, is_kept)
        self._likeness = variable_likeness(self.standard)
        self.sampler = Sampler(self.standard)
        self._own: WholeTensor | None = None
        self._blank = Parameters(self.order, precision(data.values), keeps_zeros)
        self.steps: list[Step] = []
        self._learnt: list[Known] = []

    @property
    def blank(self) -> Parameters:
        return replace(self._blank, known={})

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
        return Normalized(tensor, sampler, origin, self.order, recipe, self._likeness)


def _scaled(values: Floats) -> Floats:
    return values / np.fmax.reduce(np.abs(values), None, initial=1e-300)


def _has_sizes(draft: Draft, values: Values, sample: Floats, free: Sequence[int]) -> bool:
    """Say whether X holds counts or ties whose totals differ."""
    if draft.data.units.lowest < 0 and not draft.steps:
        return False
    are_weights = values.is_mostly_zero and not values.is_bounded and not (sample < 0).any()
    if not (values.are_counts or values.is_binary or are_weights):
        return False
    modes = [mode for mode in unequal_totals(bounded(draft.tensor)) if mode in free]
    is_counted = values.are_counts or draft.tensor.is_thin  # there, a count is seldom above one
    if len(modes) == 1 and is_counted:  # a table of whole numbers may only have unlike units
        return values.is_mostly_zero or mode_of_units(_scaled(sample), free) is None
    if values.is_binary and np.nanmean(sample > 0) > _SPARSE_TIES:
        return len({draft.data.shape[mode] for mode in modes}) < len(modes)
    return len(modes) > 1


def _with_needed_steps(draft: Draft, connected: Collection[int]) -> Draft:
    """Take the steps. Along an order or a graph, levels and scales are a trend, and stay."""
    data, slices = draft.data, draft.sampler.slices()
    free = [mode for mode in draft.order if mode not in connected]
    sample = dense_part(data.values, slices)

    def after(*steps: Step) -> Floats:
        return draft.taken(*steps).tensor.part(slices)

    if may_have_codes(sample) and find_codes(draft.tensor, sample):
        sample = after(("codes", None))
    if sample.ndim < 2 or not np.isfinite(sample).any():
        return draft
    has_ties = (sample == 0).any() or np.sum(sample == np.nanmax(sample)) > 1
    values = Values.of(draft.tensor) if has_ties else Values()
    if _has_sizes(draft, values, sample, free):
        return draft.taken(("pearson", None))
    if values.is_mostly_zero:
        return draft  # its medians and spreads are those of the zeros
    if not values.is_bounded:
        mode = mode_of_units(_scaled(sample), free)
        is_positive = draft.steps or data.units.lowest >= 0
        if is_positive and needs_logarithms(_scaled(sample), mode):
            sample = after(("log", None))
            mode = mode_of_units(_scaled(sample), free)
        if has_heavy_tails(_scaled(sample), mode, draft.blank):
            sample = after(("winsorize", mode))
        if mode is not None:
            sample = after(("standard", mode))
    tensor = bounded(draft.standard)
    sample = tensor.part(slices) if draft.steps else data.units.standardise(sample)
    modes = nuisance_levels(tensor, sample, draft.sampler, draft.blank)
    return draft.taken(*(("levels", mode) for mode in modes if mode in free))


def _held_for(data: Data, steps: Sequence[Step]) -> Data:
    """Two methods learn a number for each entry of a slice."""
    wide = [method for method, _ in steps if method in ("counts", "winsorize")]
    if wide and len(data.shape) > 2:
        return data.dense(f"The method {wide[0]!r}", 'Use "pearson", which keeps it sparse.')
    return data


def normalized(
    data: Data, steps: Sequence[Step] | None, connected: Collection[int] = ()
) -> Normalized:
    """Take the steps, or for None those that the data need."""
    draft = Draft(_held_for(thinned(data), steps or ()))
    return (
        _with_needed_steps(draft, connected) if steps is None else draft.taken(*steps)
    ).finished()


def in_own_units(data: Data, steps: Sequence[Step], keeps_zeros: bool = False) -> WholeTensor:
    """Take the steps. Dask's workers keep nothing of the result, which is for one use."""
    if not steps:
        return as_tensor(data, is_kept=False)
    return Draft(_held_for(data, steps), keeps_zeros, is_kept=False).taken(*steps).tensor
