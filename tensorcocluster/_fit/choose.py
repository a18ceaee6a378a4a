"""Choose: what kind of clusters a mode has, and one partition of it."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Integers
from .._problem.partition import n_groups, renumber
from .describe import Profile
from .grow import Grown, grow, grow_broadly
from .mixture import Mixture
from .noise import Residuals
from .points import silhouette
from .valleys import separated
from .vote import vote, vote_at

FEW_DIMENSIONS = 3
_FEW_SLICES, _SHORT_MODE = 4, 20
_APART, _JUST_APART = 0.5, 0.35  # silhouettes
_OFF_FLAT, _DISTINCT, _MISSED = 0.1, 0.9, 1.25


class Kind(enum.Enum):
    GAUSSIAN = "means plus Gaussian noise"
    INDEPENDENT = "means plus independent noise"
    SHAPES = "shapes with valleys between them"
    STRUCTURED = "clusters with structure of their own"

    @property
    def is_mixture(self) -> bool:
        return self in (Kind.GAUSSIAN, Kind.INDEPENDENT)


@dataclass(frozen=True)
class Choice:
    kind: Kind
    grown: Grown
    labels: Integers
    """For the profile's slices."""
    established: int
    """How many of the clusters are more than cuts through a continuum."""
    is_faint: bool = False
    """Whether the mode shows no dependence before it is clustered."""


def mixture_on(profile: Profile, grown: Grown, dimension: int, outside: float) -> Mixture:
    # Filled entries add no noise outside the subspace, and leave more within it.
    return Mixture(grown, dimension, profile.width, max(outside, 0) / profile.observed_share**2)


def _signal_mixture(profile: Profile, grown: Grown) -> Mixture:
    if profile.rank == profile.coordinates.shape[1] < min(profile.width, profile.n - 1):
        # The signal may go on beyond the coordinates, so what lies there is no measure of noise.
        return Mixture(grown, profile.rank, profile.rank, 0.0)
    return mixture_on(profile, grown, profile.rank, float(profile.unexplained.mean()))


def _fewest(explaining: Callable[[int], Integers | None], guess: int, most: int) -> Integers | None:
    """Return the partition with the fewest clusters that explains the data, if there is one."""
    if (found := explaining(1)) is not None:
        return found
    low = 1
    for high in sorted({min(guess, most), min(2 * guess + 2, most)} - {1}):
        if (found := explaining(high)) is not None:
            count = high - 1  # the guess is usually right, so look just below it first
            while count > low:
                if (fewer := explaining(count)) is None:
                    low = count
                else:
                    found, high = fewer, count
                count = (low + high) // 2
            return found
        low = high
    return None


def _are_apart(grown: Grown, labels: Integers, least: float = _APART) -> bool:
    return silhouette(grown.points.points, labels, grown.points.masses) >= least


def are_many(profile: Profile, labels: Integers) -> bool:
    return n_groups(labels) > max(profile.n / 8, _SHORT_MODE / 2)


def _is_tiled(mixture: Mixture, labels: Integers) -> bool:
    """Say whether the clusters only tile fewer, whose noise is correlated."""
    chains = mixture.chains(labels)
    is_chained = 1 < n_groups(chains) <= len(chains) / 2
    return is_chained and mixture.favours_correlation(labels, chains[labels])


def _is_plausible(profile: Profile, mixture: Mixture, labels: Integers, is_gaussian: bool) -> bool:
    """Enough small clusters explain a continuum too. Those overlap, in chains."""
    chains = mixture.chains(labels)
    if not is_gaussian or are_many(profile, labels) or 2 * profile.rank > profile.width:
        # With noise of no known form, or none to spare, an overlap cannot be put down to it.
        return n_groups(chains) >= _DISTINCT * len(chains) and _are_apart(mixture.grown, labels)
    return np.bincount(chains).max() <= 2 * (profile.rank + 1) and not _is_tiled(mixture, labels)


def _valleys(profile: Profile, grown: Grown) -> Integers:
    if grown.is_ordered:
        return np.zeros(grown.points.n, np.int64)
    valleys = separated(grown)
    # In few columns, the slices that lack one are filled onto a line, with valleys beside it.
    complete = profile.excerpted[~np.isnan(profile.excerpt).any(axis=1)]
    if (
        profile.width <= FEW_DIMENSIONS
        and valleys.any()
        and _SHORT_MODE <= len(complete) < len(profile.excerpted)
    ):
        return valleys * separated(grow(profile.signal[complete])).any()
    return valleys


def structured(profile: Profile, grown: Grown, nominated: Sequence[Integers] = ()) -> Choice:
    """`nominated` are partitions of the slices that get a vote, the valleys first."""
    if not grown.is_ordered and profile.coordinates.shape[1] > FEW_DIMENSIONS:
        grown = grow_broadly(profile.coordinates, profile.rank)
    labels = vote(grown, [renumber(each[grown.points.originals]) for each in nominated])
    established = n_groups(nominated[0]) if nominated else 1
    return Choice(Kind.STRUCTURED, grown, grown.points.on_slices(labels), established)


def choose(profile: Profile, is_ordered: bool) -> Choice:
    grown = grow(profile.signal, is_ordered)
    points, mixture = grown.points, _signal_mixture(profile, grown)
    if profile.n <= _FEW_SLICES or points.n == 1:
        few = mixture.on_slices(mixture.candidates(mixture.best_count())[0])
        return Choice(Kind.INDEPENDENT, grown, few, n_groups(few), is_faint=True)
    residuals = Residuals(profile.excerpt, is_ordered)
    valleys = _valleys(profile, grown)
    shapes = Choice(Kind.SHAPES, grown, points.on_slices(valleys), n_groups(valleys))
    if profile.width <= FEW_DIMENSIONS and valleys.any():
        return shapes

    def explaining(count: int) -> Integers | None:
        for labels in mixture.candidates(count):
            if residuals.are_independent(mixture.on_slices(labels, profile.excerpted)):
                return labels
        return None

    # A cluster for nearly every slice explains anything.
    most = min(grown.most, profile.n if profile.n <= _SHORT_MODE else profile.n // 2)
    guess = mixture.best_count()
    if (labels := _fewest(explaining, guess, most)) is None:
        return structured(profile, grown, [shapes.labels])
    is_gaussian = profile.width > profile.rank + 1 or is_ordered
    # Among many clusters the test can miss a few, whose slices would then seem to be noisier.
    judged = [
        labels,
        *(mixture.candidates(guess)[:1] if 1 < guess / n_groups(labels) <= _MISSED else []),
    ]
    is_gaussian &= any(
        residuals.are_gaussian(mixture.on_slices(each, profile.excerpted)) for each in judged
    )
    has_more_valleys = n_groups(valleys) > n_groups(labels)
    if has_more_valleys and not is_gaussian and _are_apart(grown, valleys, _JUST_APART):
        return shapes
    if labels.any() and not is_ordered and not _is_plausible(profile, mixture, labels, is_gaussian):
        is_flat = profile.unexplained.sum() <= _OFF_FLAT * profile.energies.sum()
        if profile.rank <= FEW_DIMENSIONS and (is_gaussian or is_flat) and valleys.any():
            return shapes
        return structured(profile, grown, [shapes.labels, mixture.on_slices(labels)])
    is_faint = not labels.any()
    if is_gaussian and guess > n_groups(labels):
        finer = mixture.candidates(min(guess, most))[0]
        if not are_many(profile, finer):
            labels = labels if not is_ordered and _is_tiled(mixture, finer) else finer
        elif _are_apart(grown, finer, _JUST_APART):
            labels, is_faint = finer, False
    kind = Kind.GAUSSIAN if is_gaussian else Kind.INDEPENDENT
    return Choice(kind, grown, mixture.on_slices(labels), n_groups(labels), is_faint)


def at_count(profile: Profile, free: Choice, count: int) -> Integers:
    """Return `count` clusters of the kind that the mode was found to have."""
    grown, found = free.grown, n_groups(free.labels)
    if count == found:
        return free.labels
    if count > grown.most:
        grown = grow(profile.coordinates, grown.is_ordered, count)
        return grown.points.on_slices(grown.divided(count))
    if free.kind is Kind.GAUSSIAN or grown.is_ordered:
        mixture = _signal_mixture(profile, grown)
        return mixture.on_slices(mixture.candidates(count)[0])
    is_narrow = profile.width <= FEW_DIMENSIONS
    if (free.kind is Kind.SHAPES and count < found) or (is_narrow and found == 1):
        return grown.points.on_slices(grown.divided(count))
    if free.kind is not Kind.STRUCTURED and not is_narrow:
        grown = grow_broadly(profile.coordinates, profile.rank)
    return grown.points.on_slices(vote_at(grown, count))
