"""The modes inform each other; and copies, markers, far slices and dropouts."""

import numpy as np
import pytest
import reference
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


def boxes(shape=(150, 30), noise=0.5):
    return reference.distinct_boxes(shape, 3, noise)


@pytest.mark.parametrize("counts", [None, {1: 7}])
def test_a_continuum_of_variables_shows_the_samples_clusters(rng, counts):
    truth = np.arange(120) % 3
    effects = rng.normal(size=(3, 600))
    X = effects[truth] + rng.normal(size=(120, 2)) @ rng.normal(size=(2, 600)) * 0.6
    X += rng.normal(size=X.shape) + rng.normal(0, 3, 600)
    model = fit(X, counts)
    assert reference.same_partition(model.labels_, truth) and 3 <= model.n_clusters_[1] <= 8
    effects -= effects.mean(axis=0)
    members = np.eye(model.n_clusters_[1])[model.mode_labels_[1]]
    assert np.sum((effects @ members) ** 2 / members.sum(axis=0)) > 0.6 * np.sum(effects**2)


@pytest.mark.parametrize(("p", "each", "height"), [(1000, 10, 2.2), (5000, 5, 3.0)])
def test_a_few_markers_among_thousands(rng, p, each, height):
    rows, columns = np.arange(120) % 3, np.minimum(np.arange(p) // each, 3)
    model = fit(height * (rows[:, None] == columns) + rng.normal(size=(120, p)))
    assert min(map(adjusted_rand_score, (rows, columns), model.mode_labels_)) > 0.95


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("is_standard", [False, True])
def test_one_strong_marker_places_the_samples_and_stands_alone(rng, unit, is_standard):
    truth, X = np.arange(180) % 3 == 0, rng.normal(size=(180, 60))
    X[:, 0] = (X[:, 0] + 12 * truth) * unit
    model = fit(tcc.normalize(X, "standard") if is_standard else X)
    assert reference.same_partition(model.labels_, 1 * truth)
    assert np.bincount(model.mode_labels_[1]).tolist() == [1, 59]


@pytest.mark.parametrize("modes", [[0], [1], [0, 1]])
def test_copies_count_once(modes):
    X = boxes((150, 60))[0]
    taken = [np.tile(np.arange(n), 3 if j in modes else 1) for j, n in enumerate(X.shape)]
    model, once = fit(X[np.ix_(*taken)]), fit(X)
    for own, places, expected in zip(model.mode_labels_, taken, once.mode_labels_, strict=True):
        assert np.array_equal(own, expected[places])
    assert len(model.linkage(0)) == len(taken[0]) - 1


def test_copies_are_no_evidence(rng):
    X = np.repeat(rng.normal(size=(60, 8)), 6, axis=0)
    assert fit(X).n_clusters_ == (1, 1) and fit(X, 3).evidence()["p_value"].min() > 0.05


@pytest.mark.parametrize("counts", [(3, 2), (20, 15), (4, 3, 2)])
def test_blocks_without_noise_are_clusters(counts):
    shape = [4 * count for count in counts]
    for seed in 3, 39:
        X = tcc.datasets.make_checkerbox(shape, counts, noise=0, random_state=seed)[0]
        assert fit(X).n_clusters_ == counts


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("strays", [[1e4], [-300, 1e6], [1e4, 1e4]])
def test_a_far_slice_stands_alone(mode, strays):
    X, truth = boxes((90, 60))
    X = np.concatenate([X, *(np.full_like(X.take([0], mode), each) for each in strays)], mode)
    model, n = fit(X), len(truth[mode])
    assert np.array_equal(model.mode_labels_[mode][:n], truth[mode])
    assert model.n_clusters_[mode] == 3 + len(set(strays))
    assert np.abs(model.centroids_.take(range(n), mode)).max() < 10


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [200, 300])
def test_small_moons_and_rings(n, seed):
    rings = make_circles(n, noise=0.04, factor=0.5, random_state=seed)
    for X, truth in make_moons(n, noise=0.06, random_state=seed), rings:
        assert adjusted_rand_score(truth, fit(X).labels_) > 0.95


def test_subjects_who_drop_out_keep_their_clusters(rng):
    """Two pairs of groups part only at the later visits."""
    truth, visits = np.arange(160) % 4, np.arange(9)[:, None]
    early, late = 2.0 * (truth // 2), 2.0 * (truth % 2)
    X = np.where(visits < 4, early[:, None, None], late[:, None, None]) * [1, -1, 1, -1, 1, -1]
    last = rng.integers(3, 10, 160)
    X = np.where(visits < last[:, None, None], X + rng.normal(size=X.shape), np.nan)
    model = fit(X)
    assert model.n_clusters_[0] == 4
    assert adjusted_rand_score(truth[last > 5], model.labels_[last > 5]) > 0.95
