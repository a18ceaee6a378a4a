"""Choose the normalising steps. The values suggest some, and the clusters that they leave decide.

A preparation is a sequence of steps. Preparations are compared by the support of their clusters,
less a handicap.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .levels import trimmed
from .sample import slice_means
from .scales import is_skewed, mode_of_units, needs_logarithms, spreads_differ
from .tails import has_heavy_tails
from .trials import Steps, Trials
from .values import Values, differ_severalfold

# The handicap for leaving out steps that the values call for. Support is at most 0.25.
_CALLED_FOR = 0.05
# The handicap for adding a step that the values only allow.
_EXTRA = 0.03


def called_for(trials: Trials, values: Values, order: Sequence[int]) -> Steps:
    """Return those of logarithms, winsorising and standardising that the values call for."""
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


def _with_levels(trials: Trials, steps: Steps, mode: int) -> Steps:
    """Return the steps, followed by the removal of a mode's levels if those are a nuisance."""
    return (*steps, ("levels", mode)) if trials.leave_nuisance_levels(steps, mode) else steps


def _without_needless_winsorizing(trials: Trials, steps: Steps, mode: int) -> Steps:
    """Return the steps without winsorising, if the clusters are about as good without it.

    Far entries that are errors hide the clusters, but they may also be what marks the clusters.
    """
    spared = tuple(step for step in steps if step[0] != "winsorize")
    # Keep it before standardising, where errors would otherwise set the scales.
    if spared == steps or steps[-1][0] == "standard":
        return steps
    winsorized = _with_levels(trials, steps, mode)
    not_winsorized = (*spared, *winsorized[len(steps) :])
    if trials.leave_blocks(winsorized, mode) or not trials.support(not_winsorized, mode):
        return steps
    return (
        steps
        if trials.best({not_winsorized: 0.0, winsorized: _EXTRA}, mode) == winsorized
        else spared
    )


def _alternatives(trials: Trials, usual: Steps, values: Values, samples: int) -> dict[Steps, float]:
    """Return the preparations that the values allow, each with its handicap.

    `usual` are the steps that the values call for, and `samples` is the mode of the samples.
    """
    sample = trials.after(())
    handicaps = {usual: 0.0}
    handicaps.setdefault((), _CALLED_FOR)
    handicaps.setdefault(_with_levels(trials, usual, samples), _EXTRA)
    if values.is_prepared:
        return handicaps
    handicap = _EXTRA + _CALLED_FOR * bool(usual)
    # Data with long tails on both sides can be skewed by chance, so the upper must be the longer.
    if is_skewed(sample) and np.nanmax(sample) > -2 * np.nanmin(sample):
        logged = ("asinh" if values.has_negatives else "log", None)
        handicaps.setdefault((logged, *(step for step in usual if step[0] == "standard")), handicap)
    if spreads_differ(sample, samples):
        handicaps.setdefault((("standard", samples),), handicap)
        if not values.has_negatives:
            # In data that need logarithms, totals that differ severalfold nearly always come from
            # a sequencing depth or a dose. Evening them then gets a head start.
            totals = trimmed(slice_means(sample, samples).ravel())
            has_depths = ("log", None) in usual and differ_severalfold(totals)
            handicaps[(("counts", samples),)] = -_EXTRA if has_depths else handicap
    return handicaps


def _for_other_mode(trials: Trials, steps: Steps, mode: int, are_variables: bool) -> Steps:
    """Return the steps, followed by the removal of a further mode's levels if that helps.

    The levels of variables usually differ, so for them the removal gets a head start.
    """
    levelled = _with_levels(trials, steps, mode)
    if levelled == steps or trials.leave_noise_or_blocks(levelled, mode):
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


def best_supported(
    usual: Steps, trials_for: Callable[[int], Trials], values: Values, modes: Sequence[int]
) -> Steps:
    """Return the `usual` steps, or others that leave better supported clusters.

    `modes` are those that can be judged, from the likeliest samples to the likeliest variables.
    `trials_for(mode)` returns trials on a sample that has many slices of that mode.
    """
    samples, *others = modes
    trials = trials_for(samples)
    usual = _without_needless_winsorizing(trials, usual, samples)
    steps = _with_levels(trials, usual, samples)
    variables = others[-1] if others and not values.is_prepared else None
    if not (steps and trials.leave_noise_or_blocks(steps, samples)):
        steps = trials.best(_alternatives(trials, usual, values, samples), samples)
        if variables is not None and _are_samples_with_gains(
            trials_for(variables), steps, variables, trials.support(steps, samples)
        ):
            return (("standard", variables),)
    for mode in others:
        steps = _for_other_mode(trials_for(mode), steps, mode, are_variables=mode == variables)
    return steps
