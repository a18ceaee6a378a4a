"""Choose the preparation. The values suggest steps, and the clusters that they leave decide."""

from collections.abc import Callable, Sequence

from .levels import FEWEST_SLICES, has_continuum_of_levels
from .parameters import Parameters
from .scales import is_skewed, mode_of_units, needs_logarithms, spreads_differ
from .tails import has_heavy_tails
from .trials import Steps, Trials, scaled
from .values import Values

# Support is at most 0.25. Steps that the values call for start the first amount ahead, and a step
# that they only allow starts the second behind.
_CALLED_FOR, _EXTRA = 0.05, 0.025


def called_for(trials: Trials, values: Values, free: Sequence[int], blank: Parameters) -> Steps:
    """Return the steps that anyone would take who saw these values."""
    sample = scaled(trials.after(()))
    if values.is_mostly_zero or values.is_bounded:
        return ()  # the first has the medians and spreads of its zeros, and the second one scale
    steps: Steps = ()
    units = mode_of_units(sample, free)
    if not values.has_negatives and needs_logarithms(sample, units):
        sample = scaled(trials.after(steps := (("log", None),)))
        units = mode_of_units(sample, free)
    if has_heavy_tails(sample, units, blank):
        steps += (("winsorize", units),)
    return steps if units is None else (*steps, ("standard", units))


def _rivals(
    trials: Trials, usual: Steps, values: Values, long: Sequence[int]
) -> dict[Steps, float]:
    """Return other preparations that the values allow, with their handicaps."""
    rivals: dict[Steps, float] = {(): _CALLED_FOR}
    if values.is_prepared:
        return rivals
    sample, samples = scaled(trials.after(())), long[0]
    extras: list[Steps] = []
    if is_skewed(sample):
        logged = ("asinh" if values.has_negatives else "log", None)
        extras.append((logged, *(step for step in usual if step[0] == "standard")))
    if spreads_differ(sample, samples):
        extras.append((("standard", samples),))
        extras += [] if values.has_negatives else [(("counts", samples),)]
    return dict.fromkeys(extras, _EXTRA + _CALLED_FOR * bool(usual)) | rivals


def _needs_winsorizing(trials: Trials, steps: Steps, mode: int) -> bool:
    """Far entries may be the structure itself, as in sparse data. Errors only hide it."""
    whole = tuple(step for step in steps if step[0] != "winsorize")
    if whole == steps or trials.leave_noise(whole, mode) or trials.leave_blocks(steps, mode):
        return True
    return trials.best({whole: 0.0, steps: _EXTRA}, mode) == steps


def _with_levels(trials: Trials, steps: Steps, mode: int) -> Steps:
    """Add the removal of a mode's levels, if those form a continuum."""
    is_needed = has_continuum_of_levels(scaled(trials.after(steps)), mode)
    return (*steps, ("levels", mode)) if is_needed else steps


def chosen_steps(
    steps: Steps, trials_for: Callable[[int], Trials], values: Values, likeness: dict[int, float]
) -> Steps:
    """Return the `steps` that are called for, or better ones.

    `likeness` says of each free mode how much its slices look like variables, and trials_for(mode)
    has a sample with many slices of that mode.
    """
    long = [
        j for j in sorted(likeness, key=likeness.__getitem__) if values.shape[j] >= FEWEST_SLICES
    ]
    if not long or values.is_thin:
        return steps
    samples, trials = long[0], trials_for(long[0])
    if not _needs_winsorizing(trials, _with_levels(trials, steps, samples), samples):
        steps = tuple(step for step in steps if step[0] != "winsorize")
    levelled = _with_levels(trials, steps, samples)
    if levelled and trials.leave_plain_blocks(levelled, samples):
        steps = levelled
    else:
        rivals = _rivals(trials, steps, values, long)
        steps = trials.best({steps: 0.0} | rivals | {levelled: _EXTRA, steps: 0.0}, samples)
    for mode in long[1:]:
        trials = trials_for(mode)
        if (levelled := _with_levels(trials, steps, mode)) != steps:
            # Variables have levels of their own as a matter of course.
            handicap = -_CALLED_FOR if mode == long[-1] and not values.is_prepared else _EXTRA
            is_plain = trials.leave_plain_blocks(levelled, mode)
            steps = levelled if is_plain else trials.best({steps: 0.0, levelled: handicap}, mode)
    return steps
