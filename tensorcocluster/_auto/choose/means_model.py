"""Explain a mode as cluster means plus independent noise, if it is that."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Integers
from ..._core.clustering.centres import silhouette
from ..._core.clustering.ensemble import CLEAR, quick_levels
from ..._core.clustering.grow import ClusterTree
from ..._core.clustering.noise import Residuals
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED
from ..._core.partition import n_groups
from ..._core.regions import among
from ..embed import ModeEmbedding
from .mixture import Mixture
from .thin_residuals import ThinResiduals
from .valleys import FEW_DIMENSIONS

# Clusters are distinct if they have this silhouette, and this share of them overlaps no other.
_APART, _DISTINCT = 0.5, 0.9
# Clusters are small if they have no more slices than this on average.
SMALL = 8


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


def are_tiny(embedding: ModeEmbedding, labels: Integers) -> bool:
    return n_groups(labels) > max(embedding.n / SMALL, FEWEST_MEASURED)


def _is_tiled(mixture: Mixture, labels: Integers) -> bool:
    """Say whether the clusters only tile fewer, whose noise is correlated."""
    chains = mixture.chains(labels)
    is_chained = 1 < n_groups(chains) <= len(chains) / 2
    return is_chained and mixture.favours_correlation(labels, chains[labels])


def _are_distinct(mixture: Mixture, labels: Integers) -> bool:
    chains, points = mixture.chains(labels), mixture.tree.points
    are_clear = n_groups(chains) >= _DISTINCT * len(chains)
    return are_clear and silhouette(points.points, labels, points.masses) >= _APART


def _is_plausible(
    embedding: ModeEmbedding, mixture: Mixture, labels: Integers, is_gaussian: bool
) -> bool:
    """Enough small clusters explain a continuum too. Those overlap, in chains."""
    if mixture.tree.connectivity or not labels.any():
        return True
    if not is_gaussian or are_tiny(embedding, labels) or 2 * embedding.rank > embedding.width:
        # With noise of no known form, or none to spare, an overlap cannot be put down to it.
        return _are_distinct(mixture, labels)
    longest = np.bincount(mixture.chains(labels)).max()
    return longest <= 2 * (embedding.rank + 1) and not _is_tiled(mixture, labels)


def _are_believed(embedding: ModeEmbedding, mixture: Mixture, finer: Integers) -> bool:
    """Judge the BIC's clusters, where it wants more than the test for independence does."""
    if are_tiny(embedding, finer):
        return _are_distinct(mixture, finer)
    return bool(mixture.tree.connectivity) or not _is_tiled(mixture, finer)


def _are_beyond_any_noise(embedding: ModeEmbedding, mixture: Mixture, labels: Integers) -> bool:
    """Say whether clusters lie so clearly apart that noise of no form would make them."""
    # With no direction to spare, the values of discrete noise would lie apart too.
    is_narrow = FEWEST * embedding.rank > embedding.width
    is_discrete = is_narrow and 2 * len(np.unique(embedding.sample)) < embedding.sample.size
    is_solid = np.bincount(labels, mixture.tree.points.masses).min() >= FEWEST_MEASURED / 2
    return bool(is_solid and not is_discrete and _are_distinct(mixture, labels))


def _has_clear_clusters(embedding: ModeEmbedding) -> bool:
    """Say whether a quick ensemble finds clusters where the tests of independence see none.

    Those tests miss a few loud columns among many, and clusters with a flat spectrum.
    In very few directions, noise alone has up to twice the support.
    """
    is_narrow = embedding.coordinates.shape[1] <= FEW_DIMENSIONS + 1
    bar = 2 * CLEAR if is_narrow else CLEAR
    return any(level.support > bar for level in quick_levels(embedding.coordinates))


def fit_means_model(embedding: ModeEmbedding, mixture: Mixture) -> MeansModel | None:
    tree, guess = mixture.tree, mixture.best_count()
    graph = tree.connectivity and among(tree.connectivity, embedding.sampled)
    residuals = (
        ThinResiduals(embedding)
        if embedding.is_thin
        else Residuals(embedding.sample, graph, has_one_unit=embedding.is_in_components)
    )

    def explaining(count: int) -> Integers | None:
        for labels in mixture.candidates(count):
            if residuals.are_independent(mixture.on_slices(labels, embedding.sampled)):
                return labels
        return None

    # Only in a short mode may nearly every slice be a cluster, which explains anything.
    most = embedding.n if embedding.n <= 2 * FEWEST_MEASURED else embedding.n // 2
    most = max(min(tree.most, most), tree.least)
    if (fewest := _fewest(explaining, guess, tree.least, most)) is None:
        return None
    if isinstance(residuals, ThinResiduals):
        is_plausible = _is_plausible(embedding, mixture, fewest, is_gaussian=False)
        return MeansModel(fewest, False, not fewest.any(), is_plausible)
    # The noise can be seen alone only in directions that the signal leaves.
    has_room = embedding.width > embedding.rank + 1 or bool(tree.connectivity)
    is_gaussian = has_room and residuals.are_gaussian(mixture.on_slices(fewest, embedding.sampled))
    best = fewest
    if guess > n_groups(fewest):
        finer = mixture.candidates(min(guess, most))[0]
        if is_gaussian:
            best = finer if _are_believed(embedding, mixture, finer) else fewest
        elif _are_beyond_any_noise(embedding, mixture, finer):
            best = fewest = finer
    is_unsure = not (is_gaussian or fewest.any())
    if is_unsure and (not residuals.show_nothing() or _has_clear_clusters(embedding)):
        return None
    is_weak = not fewest.any() and not are_tiny(embedding, best)
    is_plausible = _is_plausible(embedding, mixture, fewest, is_gaussian)
    return MeansModel(best, is_gaussian, is_weak, is_plausible)
