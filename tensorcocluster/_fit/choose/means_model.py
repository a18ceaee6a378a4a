"""Explain a mode as cluster means plus independent noise, if it is that."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Integers
from ..._problem.partition import n_groups
from ..._problem.regions import among
from ..centres import silhouette
from ..embed import ModeEmbedding
from ..ensemble import quick_levels
from ..grow import NEIGHBOURS, ClusterTree
from ..noise import Residuals
from .mixture import FEWEST, Mixture
from .weak_signal import WeakSignal

_APART, JUST_APART = 0.5, 0.35  # silhouettes
# Noise in many columns has less support than this.
_CLEAR = 0.08
# Only in a mode this short may nearly every slice be a cluster, which explains anything.
_SHORT_MODE = 20
# The share of clusters that must overlap no other, and how many more the test may have missed.
_DISTINCT, _MISSED = 0.9, 1.25
# Where no dependence shows, fewer slices may lie apart along a direction that their noise made.
_FEWEST_UNSEEN = 10
# A cluster reaches at least this many deviations of its own slices' noise.
_OWN_NOISE = 2.5
# The halves of one Gaussian lie this many of their deviations apart.
_HALVES = 2.65


@dataclass(frozen=True)
class MeansModel:
    labels: Integers
    """For the tree's points: the fewest clusters that leave independent noise, or the BIC's."""
    is_gaussian: bool
    is_weak: bool
    """Whether one cluster leaves independent noise too."""
    is_plausible: bool
    """If not, the clusters only tile something else."""


def mixture_on(
    embedding: ModeEmbedding, tree: ClusterTree, dimension: int, outside: float
) -> Mixture:
    # Filled entries add no noise outside the subspace, and leave more within it.
    return Mixture(tree, dimension, embedding.width, max(outside, 0) / embedding.observed_share**2)


def signal_mixture(embedding: ModeEmbedding, tree: ClusterTree) -> Mixture:
    if embedding.rank == embedding.coordinates.shape[1] < min(embedding.width, embedding.n - 1):
        # The signal may go on beyond the coordinates, so what lies there is no measure of noise.
        return Mixture(tree, embedding.rank, embedding.rank, 0.0)
    return mixture_on(embedding, tree, embedding.rank, float(embedding.unexplained.mean()))


def _fewest(
    explaining: Callable[[int], Integers | None], guess: int, low: int, most: int
) -> Integers | None:
    """Return the partition with the fewest clusters that explains the data, if there is one."""
    if (found := explaining(low)) is not None:
        return found
    for high in sorted({min(guess, most), min(2 * guess + 3 - low, most)} - {low}):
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


def are_apart(tree: ClusterTree, labels: Integers, least: float = _APART) -> bool:
    return silhouette(tree.points.points, labels, tree.points.masses) >= least


def are_tiny(embedding: ModeEmbedding, labels: Integers) -> bool:
    return n_groups(labels) > max(embedding.n / 8, _SHORT_MODE / 2)


def _is_tiled(mixture: Mixture, labels: Integers) -> bool:
    """Say whether the clusters only tile fewer, whose noise is correlated."""
    chains = mixture.chains(labels)
    is_chained = 1 < n_groups(chains) <= len(chains) / 2
    return is_chained and mixture.favours_correlation(labels, chains[labels])


def _are_distinct(mixture: Mixture, labels: Integers) -> bool:
    chains = mixture.chains(labels)
    return n_groups(chains) >= _DISTINCT * len(chains) and are_apart(mixture.tree, labels)


def distinct_finer(embedding: ModeEmbedding, mixture: Mixture, count: int) -> Integers | None:
    """Return the BIC's clusters if they are more, and lie clearly apart, as no noise makes them."""
    is_narrow = 3 * embedding.rank > embedding.width
    # With no direction to spare, the values of discrete noise would lie apart too.
    is_discrete = is_narrow and 2 * len(np.unique(embedding.sample)) < embedding.sample.size
    if is_discrete or embedding.tucker.tensor.is_thin:
        return None
    if (guess := mixture.best_count()) <= count or are_tiny(
        embedding, finer := mixture.candidates(guess)[0]
    ):
        return None
    smallest = np.bincount(finer, mixture.tree.points.masses).min()
    # The noisiest slices may lie together by chance.
    least = _OWN_NOISE**2 * embedding.unexplained / max(embedding.width - embedding.rank, 1)
    is_solid = smallest >= (FEWEST if count > 1 else _FEWEST_UNSEEN)
    is_apart = is_solid and mixture.are_clear_of_each_other(finer, least)
    return finer if is_apart and _are_distinct(mixture, finer) else None


def _is_plausible(
    embedding: ModeEmbedding, mixture: Mixture, labels: Integers, is_gaussian: bool
) -> bool:
    """Enough small clusters explain a continuum too. Those overlap, in chains."""
    if not is_gaussian or are_tiny(embedding, labels) or 2 * embedding.rank > embedding.width:
        # With noise of no known form, or none to spare, an overlap cannot be put down to it.
        return _are_distinct(mixture, labels)
    longest = np.bincount(mixture.chains(labels)).max()
    return longest <= 2 * (embedding.rank + 1) and not _is_tiled(mixture, labels)


def _are_gaussian(
    embedding: ModeEmbedding, mixture: Mixture, residuals: Residuals, fewest: Integers, guess: int
) -> bool:
    if embedding.width <= embedding.rank + 1 and not mixture.tree.connectivity:
        return False  # no direction is left in which to see the noise alone
    judged = [fewest]
    # Among many clusters the test can miss a few, whose slices would then seem to be noisier.
    if 1 < guess / n_groups(fewest) <= _MISSED:
        judged.append(mixture.candidates(guess)[0])
    return any(
        residuals.are_gaussian(mixture.on_slices(each, embedding.sampled)) for each in judged
    )


def _are_believed(embedding: ModeEmbedding, mixture: Mixture, finer: Integers) -> bool:
    """Judge the BIC's clusters, where it wants more than the test for independence does."""
    if are_tiny(embedding, finer):
        return are_apart(mixture.tree, finer, JUST_APART)
    return bool(mixture.tree.connectivity) or not _is_tiled(mixture, finer)


def _shows_nothing(embedding: ModeEmbedding, residuals: Residuals) -> bool:
    """The tests give all columns one variance, and so miss a few loud ones among many.

    In a narrow mode the members find support in noise too.
    """
    if not residuals.show_nothing():
        return False
    is_wide = embedding.width > embedding.coordinates.shape[1] >= NEIGHBOURS
    return not is_wide or all(each.support < _CLEAR for each in quick_levels(embedding.coordinates))


def fit_means_model(
    embedding: ModeEmbedding, mixture: Mixture, weak: WeakSignal | None
) -> MeansModel | None:
    tree, guess = mixture.tree, mixture.best_count()
    residuals = Residuals(
        embedding.sample, tree.connectivity and among(tree.connectivity, embedding.sampled)
    )

    def explaining(count: int) -> Integers | None:
        for labels in mixture.candidates(count):
            own = mixture.on_slices(labels, embedding.sampled)
            if (weak is None or weak.is_explained_by(own)) and residuals.are_independent(own):
                return labels
        return None

    most = min(tree.most, embedding.n if embedding.n <= _SHORT_MODE else embedding.n // 2)
    most = max(most, tree.least)
    if (fewest := _fewest(explaining, guess, tree.least, most)) is None:
        return None
    best, is_gaussian = fewest, _are_gaussian(embedding, mixture, residuals, fewest, guess)
    if is_gaussian and guess > n_groups(fewest):
        finer = mixture.candidates(min(guess, most))[0]
        best = finer if _are_believed(embedding, mixture, finer) else fewest
    elif (apart := distinct_finer(embedding, mixture, n_groups(fewest))) is not None:
        best = fewest = apart
    if not (is_gaussian or fewest.any() or _shows_nothing(embedding, residuals)):
        return None
    is_plain = bool(tree.connectivity) or not fewest.any()
    is_plausible = is_plain or _is_plausible(embedding, mixture, fewest, is_gaussian)
    if is_plausible and not is_plain and not is_gaussian:
        # A cut through one cluster may have taken up a little correlation in the noise.
        best = mixture.chains(best, _HALVES)[best]
    is_weak = not fewest.any() and not are_tiny(embedding, best)
    return MeansModel(best, is_gaussian, is_weak, is_plausible)
