"""Choose the preparation. The values suggest steps, and the clusters that they leave decide."""

from collections.abc import Callable, Sequence

import numpy as np

from .levels import inner
from .sample import slice_means
from .scales import is_skewed, mode_of_units, needs_logarithms, spreads_differ
from .tails import has_heavy_tails
from .trials import Steps, Trials
from .values import Values, differ_severalfold

# Support is at most 0.25. Steps that the values call for start the first amount ahead, and a step
# that they only allow starts the second behind.
_CALLED_FOR, _EXTRA = 0.05, 0.03


def called_for(trials: Trials, values: Values, order: Sequence[int]) -> Steps:
    """Return the steps that anyone would take who saw these values."""
    if values.is_mostly_zero or values.is_bounded:
        return ()  # the first has the medians and spreads of its zeros, and the second one scale
    steps: Steps = ()
    units = mode_of_units(trials.after(steps), order)
    if not values.has_negatives and needs_logarithms(trials.after(steps), units):
        steps = (("log", None),)
        units = mode_of_units(trials.after(steps), order)
    if has_heavy_tails(trials.after(steps), units, trials.blank):
        steps += (("winsorize", units),)
    return steps if units is None else (*steps, ("standard", units))


def _with_levels(trials: Trials, steps: Steps, mode: int) -> Steps:
    """Add the removal of a mode's levels, if they form a continuum that no clusters explain."""
    return (*steps, ("levels", mode)) if trials.leave_nuisance_levels(steps, mode) else steps


def _without_needless_winsorizing(trials: Trials, steps: Steps, mode: int) -> Steps:
    """Far entries may be the structure itself. If they are errors, they only hide it."""
    spared = tuple(step for step in steps if step[0] != "winsorize")
    if spared == steps or steps[-1][0] == "standard":  # errors would set the scales
        return steps
    cut = _with_levels(trials, steps, mode)
    whole = (*spared, *cut[len(steps) :])
    if trials.leave_blocks(cut, mode) or not trials.support(whole, mode):
        return steps
    return steps if trials.best({whole: 0.0, cut: _EXTRA}, mode) == cut else spared


def _rivals(trials: Trials, usual: Steps, values: Values, samples: int) -> dict[Steps, float]:
    """Return the preparations that the values allow, with their handicaps."""
    sample, rivals = trials.after(()), {usual: 0.0}
    rivals.setdefault((), _CALLED_FOR)
    rivals.setdefault(_with_levels(trials, usual, samples), _EXTRA)
    if values.is_prepared:
        return rivals
    handicap = _EXTRA + _CALLED_FOR * bool(usual)
    # A long tail on both sides is skewed only by chance.
    if is_skewed(sample) and np.nanmax(sample) > -2 * np.nanmin(sample):
        logged = ("asinh" if values.has_negatives else "log", None)
        rivals.setdefault((logged, *(step for step in usual if step[0] == "standard")), handicap)
    if spreads_differ(sample, samples):
        rivals.setdefault((("standard", samples),), handicap)
        if not values.has_negatives:
            # Where values multiply, totals that differ so much are nearly always a depth or a dose.
            totals = inner(slice_means(sample, samples).ravel())
            has_depths = ("log", None) in usual and differ_severalfold(totals)
            rivals[(("counts", samples),)] = -_EXTRA if has_depths else handicap
    return rivals


def _for_other_mode(trials: Trials, steps: Steps, mode: int, are_variables: bool) -> Steps:
    """Take out a mode's levels, if that helps. Variables have their own as a matter of course."""
    levelled = _with_levels(trials, steps, mode)
    if levelled == steps or trials.leave_plain_blocks(levelled, mode):
        return levelled
    return trials.best({steps: 0.0, levelled: -_CALLED_FOR if are_variables else _EXTRA}, mode)


def _are_samples_after_all(trials: Trials, steps: Steps, mode: int, to_beat: float) -> bool:
    """Samples with gains of their own look like variables, until each is standardised."""
    if not spreads_differ(trials.after(()), mode):
        return False
    bar = max(to_beat, trials.support(steps, mode) + _CALLED_FOR) + _EXTRA
    return trials.support((("standard", mode),), mode) > bar


def best_supported(
    usual: Steps, trials_for: Callable[[int], Trials], values: Values, modes: Sequence[int]
) -> Steps:
    """Return the `usual` steps, or better ones.

    `modes` are those that can be judged, from the likeliest samples to the likeliest variables.
    trials_for(mode) has a sample of the data with many slices of that mode.
    """
    (samples, *others), trials = modes, trials_for(modes[0])
    usual = _without_needless_winsorizing(trials, usual, samples)
    steps = _with_levels(trials, usual, samples)
    variables = others[-1] if others and not values.is_prepared else None
    if not (steps and trials.leave_plain_blocks(steps, samples)):
        steps = trials.best(_rivals(trials, usual, values, samples), samples)
        if variables is not None and _are_samples_after_all(
            trials_for(variables), steps, variables, trials.support(steps, samples)
        ):
            return (("standard", variables),)
    for mode in others:
        steps = _for_other_mode(trials_for(mode), steps, mode, mode == variables)
    return steps
