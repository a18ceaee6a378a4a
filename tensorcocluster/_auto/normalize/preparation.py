"""Choose the normalising steps. The values suggest some, and the clusters that they leave decide.

A preparation is a sequence of steps. Preparations are compared by the support of their clusters,
less a handicap.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ..._core.arrays import Floats, Integers, unfold
from ..._core.clustering.ensemble import SHAKY, Consensus, quick_consensus
from ..._core.clustering.noise import Residuals
from ..._core.clustering.sizes import FEWEST_MEASURED, SAMPLED_ENTRIES, SAMPLED_SLICES
from ..._core.low_rank import principal
from ..._core.tensors import SlabTensor
from ..._core.tucker import Tucker
from ..._input.covariates import of_slices
from ..._input.data import Data
from ..far import far_reach, tail_reach
from .codes import find_codes, may_have_codes
from .covariates import plainly_adjusted
from .parameters import Known, Parameters
from .sample import dense_part, quantiles, slice_means
from .standard_units import thinned
from .steps import Draft, Method, Normalized, Step, applied, with_covariates
from .values import (
    Values,
    has_continuum_of_levels,
    is_skewed,
    mode_of_units,
    needs_logarithms,
    spreads_differ,
)
from .winsorize import has_heavy_tails

Steps = tuple[Step, ...]
Result = TypeVar("Result")
# The handicap for leaving out steps that the values call for. Support is at most 0.25.
_CALLED_FOR = 0.05
# The handicap for adding a step that the values only allow.
_EXTRA = 0.03


def _once(method: Callable[..., Result]) -> Callable[..., Result]:
    """Keep a method's results with its `Trials`. `functools.cache` would keep them for ever."""

    def remembered(self: "Trials", *arguments: Any) -> Result:
        if (key := (method, arguments)) not in self._results:
            self._results[key] = method(self, *arguments)
        return self._results[key]  # type: ignore[no-any-return]

    return remembered


class Trials:
    """Tries preparations on one dense sample. `blank` are parameters for that sample."""

    def __init__(self, sample: Floats, blank: Parameters) -> None:
        self._sample, self.blank = sample, blank
        self._order = sorted(blank.order, key=lambda mode: sample.shape[mode])
        self._results: dict[Any, Any] = {}

    def _tensor(self, values: Floats) -> SlabTensor:
        return SlabTensor.of(values, self._order[-1], is_complete=not np.isnan(values).any())

    @_once
    def _result(self, steps: Steps) -> Floats:
        if not steps:
            return self._sample
        done = steps[:-1]
        while done and done[-1][0] == steps[-1][0] == "levels":  # those are fitted together
            done = done[:-1]
        return applied(self._tensor(self._result(done)), steps[len(done) :], self.blank)[0].whole()

    def after(self, steps: Steps) -> Floats:
        """Return the sample after the steps, scaled to within ±1 so that no square overflows."""
        values = self._result(steps)
        return values / np.fmax.reduce(np.abs(values), None, initial=1e-300)

    @_once
    def _without_covariates(self, steps: Steps) -> Floats:
        return plainly_adjusted(self._tensor(self.after(steps)), self.blank).whole()

    def _adjusted(self, steps: Steps) -> Floats:
        """Return `after` less any covariates, whose clusters must not affect the choice."""
        return self._without_covariates(steps) if self.blank.covariates else self.after(steps)

    @_once
    def _coordinates(self, steps: Steps, mode: int) -> Floats:
        """Return the principal components of a mode's slices after the steps.

        Each gap is filled with its column's mean. A tensor is first reduced along its other modes,
        without which its unfolding would be mostly noise.
        """
        values = self._adjusted(steps)
        is_seen = ~np.isnan(values)
        counts = np.maximum(is_seen.sum(axis=mode, keepdims=True), 1)
        values = np.where(is_seen, values - np.nansum(values, mode, keepdims=True) / counts, 0)
        if values.ndim == 2:
            return np.multiply(*principal(unfold(values, mode)))
        tucker = Tucker(SlabTensor.of(values, self._order[-1]), self._order, roughly=True)
        return tucker.coordinates(mode).rows

    @_once
    def _consensus_levels(self, steps: Steps, mode: int) -> list[Consensus]:
        return quick_consensus(self._coordinates(steps, mode))

    def support(self, steps: Steps, mode: int) -> float:
        """Return the best support at any count, or 0, which is that of a single cluster."""
        return max([0.0, *(level.support for level in self._consensus_levels(steps, mode))])

    def best(self, handicaps: Mapping[Steps, float], mode: int) -> Steps:
        """Return the steps with the most support less handicap. The first of them wins a tie."""
        if len(handicaps) == 1:
            return next(iter(handicaps))
        return max(handicaps, key=lambda steps: self.support(steps, mode) - handicaps[steps])

    def _residuals(self, steps: Steps, mode: int) -> Residuals:
        return Residuals(unfold(self._adjusted(steps), mode))

    @_once
    def leaves_only_noise(self, steps: Steps, mode: int) -> bool:
        return self._residuals(steps, mode).are_like_shuffles()

    def leaves_blocks(self, steps: Steps, mode: int) -> bool:
        agreed = [each for each in self._consensus_levels(steps, mode) if each.agreement >= SHAKY]
        if not agreed or not self._residuals(steps, mode).are_independent(agreed[-1].labels):
            return False
        return not self.leaves_only_noise(steps, mode)

    def leaves_noise_or_blocks(self, steps: Steps, mode: int) -> bool:
        return self.leaves_only_noise(steps, mode) or self.leaves_blocks(steps, mode)

    @_once
    def with_levels(self, steps: Steps, mode: int) -> Steps:
        """Return the steps, and "levels" if those form a continuum that no clusters explain."""
        is_continuum = has_continuum_of_levels(self._adjusted(steps), mode)
        is_nuisance = is_continuum and not self._clusters_explain_levels(steps, mode)
        return (*steps, ("levels", mode)) if is_nuisance else steps

    def _clusters_explain_levels(self, steps: Steps, mode: int) -> bool:
        """Return whether the slices' levels belong to their clusters.

        They do if the principal components of the data without the levels predict most of their
        variance. They also do if a few clusters leave independent noise with the levels in place,
        and the levels are not the only structure.
        """
        levelled = (*steps, ("levels", mode))
        means = slice_means(self._adjusted(steps), mode).ravel()
        means = means - means.mean()
        columns = self._coordinates(levelled, mode)[:, : min(len(means) // 5, FEWEST_MEASURED)]
        errors = means - columns @ np.linalg.lstsq(columns, means)[0]
        if errors @ errors / (len(means) - 1 - columns.shape[1]) < means.var() / 2:
            return True
        # A mode has no consensus if it has too few distinct slices to be a continuum.
        partitions = self._consensus_levels(steps, mode)
        if not (partitions and self._consensus_levels(levelled, mode)):
            return True
        are_blocks = self._residuals(steps, mode).are_independent(partitions[-1].labels)
        return are_blocks and not self.leaves_only_noise(levelled, mode)


def _called_for(trials: Trials, values: Values, order: Sequence[int]) -> Steps:
    if values.is_mostly_zero or values.is_bounded:
        # Medians and spreads would measure only the zeros, and a bounded scale is common to all.
        return ()
    steps: Steps = ()
    units = mode_of_units(trials.after(steps), order)
    if not values.has_negatives and needs_logarithms(trials.after(steps), units):
        steps = (("log", None),)
        units = mode_of_units(trials.after(steps), order)
    if has_heavy_tails(trials.after(steps), units, trials.blank):
        steps += (("winsorize", units),)
    return steps if units is None else (*steps, ("standard", units))


def _without_needless_winsorizing(trials: Trials, steps: Steps, mode: int) -> Steps:
    """Return the steps without winsorising, if the clusters are about as good without it.

    Far entries that are errors hide the clusters, but they may also be what marks the clusters.
    """
    spared = tuple(step for step in steps if step[0] != "winsorize")
    # Keep it before standardising, where errors would otherwise set the scales.
    if spared == steps or steps[-1][0] == "standard":
        return steps
    winsorized = trials.with_levels(steps, mode)
    not_winsorized = (*spared, *winsorized[len(steps) :])
    if trials.leaves_blocks(winsorized, mode) or not trials.support(not_winsorized, mode):
        return steps
    best = trials.best({not_winsorized: 0.0, winsorized: _EXTRA}, mode)
    return steps if best == winsorized else spared


def _alternatives(trials: Trials, usual: Steps, values: Values, samples: int) -> dict[Steps, float]:
    """Return the preparations that the values allow, each with its handicap.

    `usual` are the steps that the values call for, and `samples` is the mode of the samples.
    """
    sample = trials.after(())
    handicaps = {usual: 0.0}
    handicaps.setdefault((), _CALLED_FOR)
    handicaps.setdefault(trials.with_levels(usual, samples), _EXTRA)
    if values.has_centred_mode:
        return handicaps
    handicap = _EXTRA + _CALLED_FOR * bool(usual)
    # Data with long tails on both sides can be skewed by chance, so the upper must be the longer.
    if is_skewed(sample) and np.nanmax(sample) > -2 * np.nanmin(sample):
        logged = ("asinh" if values.has_negatives else "log", None)
        handicaps.setdefault((logged, *(step for step in usual if step[0] == "standard")), handicap)
    if spreads_differ(sample, samples):
        handicaps.setdefault((("standard", samples),), handicap)
        if not values.has_negatives:
            handicaps[(("counts", samples),)] = handicap
    return handicaps


def _for_other_mode(trials: Trials, steps: Steps, mode: int, are_variables: bool) -> Steps:
    """Return the steps, followed by the removal of a further mode's levels if that helps.

    The levels of variables usually differ, so for them the removal gets a head start.
    """
    levelled = trials.with_levels(steps, mode)
    if levelled == steps or trials.leaves_noise_or_blocks(levelled, mode):
        return levelled
    return trials.best({steps: 0.0, levelled: -_CALLED_FOR if are_variables else _EXTRA}, mode)


def _are_samples_with_gains(trials: Trials, steps: Steps, mode: int, to_beat: float) -> bool:
    """Return whether a mode that looks like variables is really samples with unequal gains.

    It is if standardising its slices gives clearly more support than `steps` and than `to_beat`.
    """
    if not spreads_differ(trials.after(()), mode):
        return False
    bar = max(to_beat, trials.support(steps, mode) + _CALLED_FOR) + _EXTRA
    return trials.support((("standard", mode),), mode) > bar


def _best_supported(
    usual: Steps, trials_for: Callable[[int], Trials], values: Values, modes: Sequence[int]
) -> Steps:
    """Return the `usual` steps, or others that leave better supported clusters.

    `modes` are those that can be judged, from the likeliest samples to the likeliest variables.
    `trials_for(mode)` returns trials on a sample that has many slices of that mode.
    """
    samples, *others = modes
    trials = trials_for(samples)
    usual = _without_needless_winsorizing(trials, usual, samples)
    steps = trials.with_levels(usual, samples)
    variables = others[-1] if others and not values.has_centred_mode else None
    if not (steps and trials.leaves_noise_or_blocks(steps, samples)):
        steps = trials.best(_alternatives(trials, usual, values, samples), samples)
        if variables is not None and _are_samples_with_gains(
            trials_for(variables), steps, variables, trials.support(steps, samples)
        ):
            return (("standard", variables),)
    for mode in others:
        steps = _for_other_mode(trials_for(mode), steps, mode, are_variables=mode == variables)
    return steps


def _ordinary_slices(sample: Floats) -> list[Integers]:
    """Return each mode's slices, without any that lie beyond the tail in most of their entries.

    One such slice could decide how all are normalised. A few far entries do not make one.
    """
    kept = []
    for mode, n in enumerate(sample.shape):
        rows = unfold(sample / 2, mode)  # halved, so that no difference overflows
        offsets = np.abs(rows - quantiles(np.sort(rows.T), 0.5))
        lengths = quantiles(np.sort(offsets), 0.5)
        is_measured = min(rows.shape) >= FEWEST_MEASURED and np.median(lengths) > 0
        reach = max(far_reach(lengths), tail_reach(lengths)) if is_measured else math.inf
        kept.append(np.arange(n)[lengths <= reach])
    return kept


def _trials_on(draft: Draft, sample: Floats, slices: Sequence[Integers]) -> Trials:
    covariates, ordinary = draft.data.covariates, _ordinary_slices(sample)
    for mode, kept in enumerate(ordinary):
        covariates = of_slices(covariates, mode, slices[mode][kept])
    return Trials(sample[np.ix_(*ordinary)], replace(draft.blank, covariates=covariates))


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
    is_whole, trials = sample.shape == data.shape, _trials_on(draft, sample, sampled)

    @cache
    def trials_for(mode: int) -> Trials:
        if is_whole and data.shape[mode] <= SAMPLED_SLICES:
            return trials
        slices = draft.sampler.slices_with_counts(2 * SAMPLED_ENTRIES, {mode: SAMPLED_SLICES})
        part = draft.tensor.part(slices) if draft.steps else dense_part(data.values, slices)
        return _trials_on(draft, part, slices)

    has_negatives = data.units.lowest < 0
    if draft.steps:  # the codes may have been the only negative entries
        has_negatives = bool(draft.tensor.in_pieces(lambda x: np.any(x < 0)).any())
    values = Values(draft.standard, sample, has_negatives)
    if values.are_counts_with_unequal_totals(lambda: draft.tensor, trials.after(()), draft.order):
        steps: Steps = (("pearson", None),)
    else:
        steps = _called_for(trials, values, draft.order)
    judged_modes = [mode for mode in draft.order if data.shape[mode] >= FEWEST_MEASURED]
    if judged_modes and not values.is_thin:  # a sample of a thin tensor would hold hardly an entry
        judged_modes.sort(key=lambda mode: draft.likeness[mode])
        steps = _best_supported(steps, trials_for, values, judged_modes)
    return draft.apply(steps)


def normalized(
    data: Data,
    steps: Sequence[Step] | None,
    known: Sequence[Known] = (),
    stand_ins: Mapping[str, Method] | None = None,
) -> Normalized:
    """Return the data after `steps`, or if that is None, after the steps that they need.

    `known` and `stand_ins` are as for `applied`.
    """
    draft = Draft.of(thinned(data), steps or ())
    if steps is None:
        return _with_needed_steps(draft).apply(with_covariates((), data)).finished()
    return draft.apply(steps, known, stand_ins).finished()
