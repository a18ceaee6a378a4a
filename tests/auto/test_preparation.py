"""The preparation is chosen by the clusters that it leaves, on raw data as instruments give it."""

import numpy as np
import pytest
import reference
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def fit(X, **options):
    return tcc.ConvexCoClustering(**options).fit(X)


def peak(places, centre, width):
    return np.exp(-(((places - centre) / width) ** 2))


def markers_over_a_background(rng):
    truth = rng.integers(4, size=1200)
    is_on = (truth[:, None] + np.arange(8)) % 4 < 2
    brightness = 10 ** rng.uniform(3.3, 4.8, 8) * rng.lognormal(0, 0.7, (1200, 8))
    return is_on * brightness + rng.normal(0, 80, (1200, 8)), truth


def scattered_spectra(rng):
    truth, places = np.arange(90) % 3, np.linspace(0, 1, 200)
    pure = 1 + places + peak(places, 0.4, 0.1) + 0.05 * peak(places, np.c_[[0.1, 0.6, 0.9]], 0.04)
    X = pure[truth] * rng.normal(1, 0.15, (90, 1)) + rng.normal(0, 0.1, (90, 1))
    return X + rng.normal(0, 0.002, X.shape), truth


def reads_at_two_depths(rng):
    truth = np.arange(72) % 3
    effects = rng.normal(0, 1.2, (3, 150)) * (rng.random(150) < 0.4)
    shares = np.exp(rng.normal(0, 1.4, 150) + effects[truth] + rng.normal(0, 0.4, (72, 150)))
    depths = rng.choice([4e3, 5e4], (72, 1))
    return rng.poisson(depths * shares / shares.sum(axis=1, keepdims=True)) * 1.0, truth


def a_loud_assay_beside_a_wide_one(rng):
    truth = np.arange(90) % 3
    loud = 5 + rng.normal(size=(3, 40))[truth] + rng.normal(size=(90, 40))
    return np.c_[rng.random(2000) + rng.normal(0, 0.08, (90, 2000)), loud], truth


RAW = [
    markers_over_a_background,
    scattered_spectra,
    reads_at_two_depths,
    a_loud_assay_beside_a_wide_one,
]


@pytest.mark.parametrize("kind", RAW)
def test_raw_data_get_their_clusters_in_any_unit_and_order(kind, rng):
    X, truth = kind(rng)
    model, order = fit(X), rng.permutation(len(X))
    assert adjusted_rand_score(truth, model.labels_) > 0.9
    moved = fit(0.37 * X[order])
    assert moved.normalize_ == model.normalize_
    assert reference.same_partition(moved.labels_, model.labels_[order])
    assert np.array_equal(fit(X, normalize=model.normalize_).labels_, model.labels_)


def test_asinh_is_straight_in_the_background_and_a_logarithm_beyond(rng):
    X = markers_over_a_background(rng)[0]
    cofactor = max(4 * np.exp(np.log(-X[X < 0]).mean()), 0.1 * np.exp(np.log(np.abs(X)).mean()))
    np.testing.assert_allclose(tcc.normalize(X, "asinh"), np.arcsinh(X / cofactor))
    np.testing.assert_allclose(tcc.normalize(1e-7 * X, "asinh"), tcc.normalize(X, "asinh"))


def test_counts_in_another_unit_have_the_same_residuals(rng):
    X = rng.poisson(rng.lognormal(0, 0.8, (80, 1)) * rng.lognormal(0, 0.8, 40))
    assert fit(0.3 * X).normalize_ == fit(X).normalize_ == [("pearson", None)]
    np.testing.assert_allclose(tcc.normalize(0.3 * X, "pearson"), tcc.normalize(X, "pearson"))


def test_a_size_that_parts_the_groups_is_kept(rng):
    """The sizes overlap, so they form no steps. But the shapes predict them."""
    truth = np.arange(200) % 2
    sizes = 1.5 * truth + rng.normal(0, 0.6, 200)
    X = sizes[:, None] + np.outer(truth, np.linspace(-2, 2, 20)) + rng.normal(0, 0.3, (200, 20))
    assert ("levels", 0) not in fit(X).normalize_


def test_zeros_among_intensities_get_a_warning(rng):
    X = 2 ** (rng.normal(20, 2, 300) + rng.normal(0, 0.4, (30, 300)))
    with pytest.warns(UserWarning, match="zeros.*missing measurements.*NaN"):
        fit(X * (rng.random(X.shape) > 0.2))


def test_a_code_that_only_new_slices_have_gets_a_warning():
    X = tcc.datasets.make_checkerbox((80, 20), 3, noise=0.3, random_state=0)[0]
    model, new = fit(X[:60]), X[60:].copy()
    new[3, 4] = -9999
    with pytest.warns(UserWarning, match="equal to -9999.*NaN"):
        model.predict(new)


def test_one_huge_entry_makes_no_modes_twins():
    X, truth = reference.distinct_boxes((48, 48), (3, 4), noise=0.2)
    X[0, 0] = 1e9
    assert adjusted_rand_score(truth[1][1:], fit(X).mode_labels_[1][1:]) > 0.95


def test_order_changes_nothing_where_no_gram_matrix_is_formed(rng, monkeypatch):
    monkeypatch.setattr("tensorcocluster._core.tucker._LONGEST_GRAM", 100)
    X = 0.1 * np.cumsum(rng.normal(size=(220, 200)), axis=1) + rng.normal(size=(220, 200))
    orders = [rng.permutation(n) for n in X.shape]
    expected = [labels[order] for labels, order in zip(fit(X).mode_labels_, orders, strict=True)]
    assert reference.same_partitions(fit(X[np.ix_(*orders)]).mode_labels_, expected)


def test_a_marker_for_each_of_many_groups_is_not_clipped(rng):
    truth = np.arange(750) % 25
    model = fit(10 * np.eye(25)[truth] + rng.normal(size=(750, 25)))
    assert model.normalize_ == [] and adjusted_rand_score(truth, model.labels_) > 0.99


def test_one_wild_column_calls_for_no_logarithm():
    rng, truth = np.random.default_rng(11), np.arange(150) % 3
    X = 4.0 * (truth[:, None] == np.arange(60) % 3) + rng.normal(size=(150, 60))
    X[:, 0] = 1e6 * (rng.normal(size=150) + 0.3)
    assert adjusted_rand_score(truth, fit(X).labels_) == 1


@pytest.mark.parametrize("width", [5, 20])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_principal_components_have_the_clusters_of_their_data(count, width):
    rng, truth = np.random.default_rng(0), np.arange(200) % count
    X = 2 * rng.normal(size=(count, 60))[truth] + rng.standard_t(8, (200, 60))
    model = tcc.ConvexCoClustering(modes=0).fit(PCA(width).fit_transform(X))
    assert model.normalize_ == [] and adjusted_rand_score(truth, model.labels_) == 1


def test_jitter_does_not_hide_a_bounded_scale():
    rng = np.random.default_rng(0)
    scores = rng.lognormal(np.repeat([0.3, 1.8], [200, 100])[:, None], 0.6, (300, 9))
    X = np.clip(scores.round(), 1, 10)
    jittered = X + 0.02 * rng.normal(size=X.shape)
    assert [tcc.ConvexCoClustering().fit(each).normalize_ for each in (X, jittered)] == [[], []]
