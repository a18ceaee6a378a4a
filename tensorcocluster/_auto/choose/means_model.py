"""Test whether a mode's slices are cluster means plus independent noise, and find those means."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from ..._core.arrays import Integers
from ..._core.clustering.centres import cluster_means, silhouette
from ..._core.clustering.ensemble import CLEAR, quick_consensus
from ..._core.clustering.grow import ClusterTree
from ..._core.clustering.noise import Residuals
from ..._core.clustering.sizes import FEWEST_MEASURED
from ..._core.low_rank import NOISE_MARGIN, noise_edge
from ..._core.partition import n_groups
from ..._core.regions import among
from ..embed import ModeEmbedding
from .mixture import Mixture
from .valleys import FEW_DIMENSIONS, have_dips

# Distinct clusters have at least this mean silhouette width.
_LEAST_SILHOUETTE = 0.5
# They also keep at least this share of their number when those that overlap are merged.
_LEAST_SEPARATE = 0.9
# Clusters are small if they have no more slices than this on average.
SMALL = 8
# This share of the median variance is added to each slice's, which few entries measure badly.
_PRIOR_SHARE = 0.2


class _ThinResiduals:
    """The counterpart of `Residuals` for a thin tensor, whose sample would hold hardly any entry.

    It uses only the slices' coordinates, each weighted by the inverse of its noise variance.
    """

    def __init__(self, embedding: ModeEmbedding) -> None:
        n = embedding.n
        variances = embedding.unexplained / embedding.width
        weights = (1 + _PRIOR_SHARE) / (variances + _PRIOR_SHARE * np.median(variances) + 1e-200)
        centred = embedding.coordinates - weights @ embedding.coordinates / weights.sum()
        energies, axes = np.linalg.eigh((centred.T * weights) @ centred)
        edge = NOISE_MARGIN * noise_edge(n, embedding.width)
        # Ignore the directions beyond the Tucker rank, which also counts the mode's profile.
        energies[::-1][embedding.tucker.ranks[embedding.mode] - 1 :] = 0
        self._scores = (centred @ axes[:, energies > edge])[embedding.sampled]
        self._weights = weights[embedding.sampled]
        self._edge = edge * len(embedding.sampled) / n

    def are_independent(self, labels: Integers) -> bool:
        if not self._scores.size:
            return True
        residuals = self._scores - cluster_means(self._scores, labels, self._weights)[labels]
        return bool(np.linalg.eigvalsh((residuals.T * self._weights) @ residuals)[-1] <= self._edge)


@dataclass(frozen=True)
class MeansModel:
    labels: Integers
    """A label for each of the tree's points.

    These are the fewest clusters that leave independent noise, or more if the BIC finds more and
    they are credible.
    """
    is_gaussian: bool
    is_weak: bool
    """Whether a single cluster leaves independent noise too."""
    is_plausible: bool
    """False if the clusters leave some structure, or only tile a continuum or larger clusters."""
    are_apart: bool = False
    """Whether the clusters are too large and distinct to come from noise of any form."""


def mixture_on(
    embedding: ModeEmbedding, tree: ClusterTree, dimension: int, outside: float
) -> Mixture:
    # Filled entries lie in the subspace. So the noise outside it is too small by the share that is
    # observed, and the noise within it is too large by about the same factor.
    return Mixture(tree, dimension, embedding.width, max(outside, 0) / embedding.observed_share**2)


def signal_mixture(embedding: ModeEmbedding, tree: ClusterTree) -> Mixture:
    return mixture_on(embedding, tree, embedding.rank, float(embedding.unexplained.mean()))


def _fewest_explaining(
    explaining: Callable[[int], Integers | None], guess: int, low: int, most: int
) -> Integers | None:
    """Return the partition with the fewest clusters that explains the data, if one is found.

    `explaining(count)` returns such a partition or None. It is tried at `low`, at `guess` and at
    about twice `guess`, but not beyond `most`. The first count that succeeds is then lowered by
    bisection.
    """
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
    """Return whether the clusters are many, and have fewer than `SMALL` slices on average."""
    return n_groups(labels) > max(embedding.n / SMALL, FEWEST_MEASURED)


def _are_distinct(mixture: Mixture, labels: Integers) -> bool:
    groups = mixture.overlap_groups(labels)
    points = mixture.tree.points
    are_separate = n_groups(groups) >= _LEAST_SEPARATE * len(groups)
    return are_separate and silhouette(points.points, labels, points.masses) >= _LEAST_SILHOUETTE


def _is_plausible(
    embedding: ModeEmbedding, mixture: Mixture, labels: Integers, is_gaussian: bool
) -> bool:
    """Return whether clusters that leave independent noise are more than tiles of a continuum.

    Enough small clusters explain a continuum too, but they then overlap.
    """
    if mixture.tree.connectivity or not labels.any():
        return True
    if not is_gaussian or are_tiny(embedding, labels) or 2 * embedding.rank > embedding.width:
        # Noise can excuse an overlap only if it is Gaussian, and if the clusters are large enough
        # and the signal leaves enough directions to measure it.
        return _are_distinct(mixture, labels)
    return not mixture.is_tiling(labels)


def _is_finer_credible(embedding: ModeEmbedding, mixture: Mixture, finer: Integers) -> bool:
    if are_tiny(embedding, finer):
        return _are_distinct(mixture, finer)
    return bool(mixture.tree.connectivity) or not mixture.is_tiling(finer)


def _are_apart(embedding: ModeEmbedding, mixture: Mixture, labels: Integers) -> bool:
    """The tail of the noise can look like a distinct cluster, but no dip lies before it."""
    return _are_distinct(mixture, labels) and have_dips(embedding.signal, mixture.on_slices(labels))


def _has_clear_clusters(embedding: ModeEmbedding) -> bool:
    """Return whether a quick ensemble finds clusters with clear support.

    The tests of independence miss clusters that show in only a few of many columns, and clusters
    that spread evenly over all directions. In very few dimensions the threshold is doubled, because
    noise alone then has up to twice the support.
    """
    is_narrow = embedding.coordinates.shape[1] <= FEW_DIMENSIONS + 1
    threshold = 2 * CLEAR if is_narrow else CLEAR
    return any(level.support > threshold for level in quick_consensus(embedding.blurred))


def _is_discrete_noise(embedding: ModeEmbedding) -> bool:
    """Return whether the slices are a few discrete entries that were independent as they came.

    Dividing so few entries by their total makes them dependent, and each pattern of values would
    then be a cluster. Ranks keep a far entry from hiding a real dependence.
    """
    if embedding.width > FEWEST_MEASURED or not embedding.steps.any():
        return False
    raw = np.where(np.isnan(embedding.sample), np.nan, embedding.raw_sample())
    are_independent = Residuals(rankdata(raw, axis=0, nan_policy="omit")).are_like_shuffles()
    return are_independent and not _has_clear_clusters(embedding)


def fit_means_model(embedding: ModeEmbedding, mixture: Mixture) -> MeansModel | None:
    """Return clusters whose means leave independent noise, or None if none are found."""
    tree = mixture.tree
    if not tree.connectivity and _is_discrete_noise(embedding):
        one_cluster = np.zeros(tree.points.n, np.int64)
        return MeansModel(one_cluster, is_gaussian=False, is_weak=True, is_plausible=True)
    bic_count = mixture.best_count()
    graph = tree.connectivity and among(tree.connectivity, embedding.sampled)
    residuals = (
        _ThinResiduals(embedding)
        if embedding.is_thin
        else Residuals(embedding.sample, graph, has_one_unit=embedding.is_in_components)
    )

    def explaining(count: int) -> Integers | None:
        for labels in mixture.candidates(count):
            if residuals.are_independent(mixture.on_slices(labels, embedding.sampled)):
                return labels
        return None

    # A cluster for nearly every slice would explain any data, so only a short mode may have that.
    most = embedding.n if embedding.n <= 2 * FEWEST_MEASURED else embedding.n // 2
    most = max(min(tree.most, most), tree.least)
    fewest = _fewest_explaining(explaining, guess=bic_count, low=tree.least, most=most)
    if fewest is None:
        return None
    if isinstance(residuals, _ThinResiduals):
        return MeansModel(
            labels=fewest,
            is_gaussian=False,
            is_weak=not fewest.any(),
            is_plausible=_is_plausible(embedding, mixture, fewest, is_gaussian=False),
        )

    def leave_gaussian_noise(labels: Integers) -> bool:
        # The distribution of the noise can be tested only if the signal leaves it some directions.
        can_test = embedding.width > embedding.rank + 1 or bool(tree.connectivity)
        return can_test and residuals.are_gaussian(mixture.on_slices(labels, embedding.sampled))

    is_gaussian = leave_gaussian_noise(fewest)
    best, are_apart = fewest, False
    if bic_count > n_groups(fewest):
        finer = mixture.candidates(min(bic_count, most))[0]
        # With a few wide slices, the test of independence can miss plain clusters, and the noise
        # then only seems not to be Gaussian. With narrow slices this second look is unsafe, since
        # it would cut one noisy column into clusters.
        may_be_missed = not is_gaussian and embedding.width > FEWEST_MEASURED * embedding.n
        if may_be_missed and _are_distinct(mixture, finer) and leave_gaussian_noise(finer):
            fewest, is_gaussian = finer, True
        if is_gaussian:
            best = finer if _is_finer_credible(embedding, mixture, finer) else fewest
        elif are_apart := _are_apart(embedding, mixture, finer):
            best = fewest = finer
    # No ensemble checks a Gaussian mixture, so its noise must pass the more sensitive test. A
    # connected mode has passed one already: its neighbours' residuals are not correlated.
    sampled_labels = mixture.on_slices(best, embedding.sampled)
    if is_gaussian and not graph and not residuals.are_like_shuffles(sampled_labels):
        return MeansModel(best, is_gaussian=True, is_weak=False, is_plausible=False)
    # One cluster with non-Gaussian noise may hide structure, so it must pass two more tests.
    is_unsure = not (is_gaussian or fewest.any())
    if is_unsure and (not residuals.are_like_shuffles() or _has_clear_clusters(embedding)):
        return None
    return MeansModel(
        labels=best,
        is_gaussian=is_gaussian,
        is_weak=not fewest.any() and not are_tiny(embedding, best),
        is_plausible=_is_plausible(embedding, mixture, fewest, is_gaussian),
        are_apart=are_apart,
    )
