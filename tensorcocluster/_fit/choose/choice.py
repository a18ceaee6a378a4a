"""Choose: what kind of clusters a mode has, and one partition of it."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Integers
from ..._problem.partition import n_groups, renumber
from ..._weights.tucker import LEAST_RANK
from ..embed.embedding import Profile
from ..grow.cluster_tree import Grown, grow, grow_broadly
from .consensus import vote, vote_at
from .means_model import JUST_APART, Explanation, are_apart, are_many, explain, signal_mixture
from .valleys import separated
from .weak_signal import FaintSignal

FEW_DIMENSIONS = 3
_FEW_SLICES, _ENOUGH_COMPLETE = 4, 20
# Slices lie flat in the signal's directions if no more than this share of their spread is left.
_OFF_FLAT = 0.1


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


def _valleys(profile: Profile, grown: Grown) -> Integers:
    if grown.is_ordered:
        return np.zeros(grown.points.n, np.int64)
    valleys = separated(grown)
    if profile.width <= FEW_DIMENSIONS and valleys.any():
        # The slices that lack a column are filled onto a line, with valleys beside it.
        complete = profile.excerpted[~np.isnan(profile.excerpt).any(axis=1)]
        if _ENOUGH_COMPLETE <= len(complete) < len(profile.excerpted):
            return valleys * separated(grow(profile.signal[complete])).any()
    return valleys


def _follows_valleys(profile: Profile, grown: Grown, valleys: Integers, means: Explanation) -> bool:
    """Say whether valleys describe a mode better than the means that explain it."""
    has_more = n_groups(valleys) > n_groups(means.fewest)
    if has_more and not means.is_gaussian and are_apart(grown, valleys, JUST_APART):
        return True
    is_flat = means.is_gaussian or profile.unexplained.sum() <= _OFF_FLAT * profile.energies.sum()
    is_flat = is_flat and profile.rank <= FEW_DIMENSIONS
    return bool(is_flat and valleys.any() and not means.is_plausible)


def structured(profile: Profile, grown: Grown, nominated: Sequence[Integers] = ()) -> Choice:
    """`nominated` are partitions of the slices that get a vote, the valleys first."""
    if not grown.is_ordered and profile.coordinates.shape[1] > FEW_DIMENSIONS:
        grown = grow_broadly(profile.coordinates, profile.rank)
    labels = vote(grown, [renumber(each[grown.points.originals]) for each in nominated])
    established = n_groups(nominated[0]) if nominated else 1
    return Choice(Kind.STRUCTURED, grown, grown.points.on_slices(labels), established)


def choose(profile: Profile, is_ordered: bool, faint: FaintSignal | None = None) -> Choice:
    grown = grow(profile.signal, is_ordered)
    points, mixture = grown.points, signal_mixture(profile, grown)
    if profile.n <= _FEW_SLICES or points.n == 1:
        few = mixture.on_slices(mixture.candidates(mixture.best_count())[0])
        return Choice(Kind.INDEPENDENT, grown, few, n_groups(few), is_faint=True)
    valleys = _valleys(profile, grown)
    shapes = Choice(Kind.SHAPES, grown, points.on_slices(valleys), n_groups(valleys))
    if profile.width <= FEW_DIMENSIONS and valleys.any():
        return shapes
    if (means := explain(profile, mixture, faint)) is None:
        return structured(profile, grown, [shapes.labels])
    # Under Gaussian noise the BIC sees all columns. Other noise also inflates the rank.
    faint = None if faint or means.is_gaussian else FaintSignal.of(profile)
    if faint and not faint.is_explained_by(mixture.on_slices(means.fewest, profile.excerpted)):
        signal = profile.signal[:, : max(faint.rank, LEAST_RANK)]
        finer = choose(replace(profile, signal=signal), is_ordered, faint)
        # Enough columns show structure within any real cluster, which is no reason to drop it.
        if finer.kind is not Kind.STRUCTURED or not means.fewest.any():
            return finer
    if _follows_valleys(profile, grown, valleys, means):
        return shapes
    if not means.is_plausible:
        return structured(profile, grown, [shapes.labels, mixture.on_slices(means.fewest)])
    kind = Kind.GAUSSIAN if means.is_gaussian else Kind.INDEPENDENT
    is_faint = not means.fewest.any() and not are_many(profile, means.best)
    return Choice(kind, grown, mixture.on_slices(means.best), n_groups(means.best), is_faint)


def at_count(profile: Profile, free: Choice, count: int) -> Integers:
    """Return `count` clusters of the kind that the mode was found to have."""
    grown, found = free.grown, n_groups(free.labels)
    if count == found:
        return free.labels
    if count > grown.most:
        grown = grow(profile.coordinates, grown.is_ordered, count)
        return grown.points.on_slices(grown.divided(count))
    if free.kind is Kind.GAUSSIAN or grown.is_ordered:
        mixture = signal_mixture(profile, grown)
        return mixture.on_slices(mixture.candidates(count)[0])
    is_narrow = profile.width <= FEW_DIMENSIONS
    if (free.kind is Kind.SHAPES and count < found) or (is_narrow and found == 1):
        return grown.points.on_slices(grown.divided(count))
    if free.kind is not Kind.STRUCTURED and not is_narrow:
        grown = grow_broadly(profile.coordinates, profile.rank)
    return grown.points.on_slices(vote_at(grown, count))
