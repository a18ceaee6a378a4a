"""Explain a mode as cluster means plus independent noise, if it is that."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Integers
from ..._problem.partition import n_groups
from ..centres import silhouette
from ..embed.embedding import Profile
from ..grow.cluster_tree import Grown
from .mixture import Mixture
from .noise import Residuals
from .weak_signal import FaintSignal

_APART, JUST_APART = 0.5, 0.35  # silhouettes
# Only in a mode this short may nearly every slice be a cluster, which explains anything.
_SHORT_MODE = 20
# The share of clusters that must overlap no other, and how many more the test may have missed.
_DISTINCT, _MISSED = 0.9, 1.25


@dataclass(frozen=True)
class Explanation:
    """Labels are for the tree's points."""

    fewest: Integers
    """The fewest clusters that leave independent noise."""
    best: Integers
    """Those, or more if the noise is Gaussian and the BIC wants them."""
    is_gaussian: bool
    is_plausible: bool


def mixture_on(profile: Profile, grown: Grown, dimension: int, outside: float) -> Mixture:
    # Filled entries add no noise outside the subspace, and leave more within it.
    return Mixture(grown, dimension, profile.width, max(outside, 0) / profile.observed_share**2)


def signal_mixture(profile: Profile, grown: Grown) -> Mixture:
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


def are_apart(grown: Grown, labels: Integers, least: float = _APART) -> bool:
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
        return n_groups(chains) >= _DISTINCT * len(chains) and are_apart(mixture.grown, labels)
    return np.bincount(chains).max() <= 2 * (profile.rank + 1) and not _is_tiled(mixture, labels)


def _are_gaussian(
    profile: Profile, mixture: Mixture, residuals: Residuals, fewest: Integers, guess: int
) -> bool:
    if profile.width <= profile.rank + 1 and not mixture.grown.is_ordered:
        return False  # no direction is left in which to see the noise alone
    judged = [fewest]
    # Among many clusters the test can miss a few, whose slices would then seem to be noisier.
    if 1 < guess / n_groups(fewest) <= _MISSED:
        judged.append(mixture.candidates(guess)[0])
    return any(
        residuals.are_gaussian(mixture.on_slices(each, profile.excerpted)) for each in judged
    )


def _are_believed(profile: Profile, mixture: Mixture, finer: Integers) -> bool:
    """Judge the BIC's clusters, where it wants more than the test for independence does."""
    if are_many(profile, finer):
        return are_apart(mixture.grown, finer, JUST_APART)
    return mixture.grown.is_ordered or not _is_tiled(mixture, finer)


def explain(profile: Profile, mixture: Mixture, faint: FaintSignal | None) -> Explanation | None:
    grown, guess = mixture.grown, mixture.best_count()
    residuals = Residuals(profile.excerpt, grown.is_ordered)

    def explaining(count: int) -> Integers | None:
        for labels in mixture.candidates(count):
            own = mixture.on_slices(labels, profile.excerpted)
            if (faint is None or faint.is_explained_by(own)) and residuals.are_independent(own):
                return labels
        return None

    most = min(grown.most, profile.n if profile.n <= _SHORT_MODE else profile.n // 2)
    if (fewest := _fewest(explaining, guess, most)) is None:
        return None
    best, is_gaussian = fewest, _are_gaussian(profile, mixture, residuals, fewest, guess)
    if is_gaussian and guess > n_groups(fewest):
        finer = mixture.candidates(min(guess, most))[0]
        best = finer if _are_believed(profile, mixture, finer) else fewest
    is_plain = grown.is_ordered or not fewest.any()
    is_plausible = is_plain or _is_plausible(profile, mixture, fewest, is_gaussian)
    return Explanation(fewest, best, is_gaussian, is_plausible)
