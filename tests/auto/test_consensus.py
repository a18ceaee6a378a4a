"""The ensemble, and what the fit does with its consensus."""

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits, load_wine
from sklearn.metrics import adjusted_rand_score
from sknetwork.clustering import get_modularity

import tensorcocluster as tcc
from tensorcocluster._auto.normalize import normalized
from tensorcocluster._core.clustering.ensemble.consensus import combined, modularity
from tensorcocluster._core.clustering.ensemble.members import leading_eigenvectors
from tensorcocluster._core.clustering.ensemble.views import _without_levels
from tensorcocluster._core.clustering.grow import Landmarks, neighbour_graph
from tensorcocluster._core.low_rank import principal
from tensorcocluster._input.data import read_data


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


def groups(n=240, count=3, apart=3.0, seed=0):
    """Clusters whose noise is correlated, so that no mixture explains them."""
    rng, truth = np.random.default_rng(seed), np.arange(n) % count
    noise = rng.normal(size=(n, 30)) @ rng.normal(size=(30, 30)) / 5
    return apart * rng.normal(size=(count, 30))[truth] / 3 + noise, truth


@given(st.integers(0, 1000))
def test_modularity_is_that_of_scikit_network_less_that_of_one_cluster(seed):
    rng = np.random.default_rng(seed)
    graph, labels = neighbour_graph(rng.normal(size=(40, 3))), rng.permutation(40) % 4
    expected = get_modularity(sp.csr_matrix(graph.matrix()), labels, resolution=0.25)
    assert modularity(graph, labels) == pytest.approx(expected - 0.75)


def test_the_consensus_mends_every_members_own_mistakes():
    truth, members = np.arange(90) % 3, []
    for member in range(9):
        members.append((truth + member + (np.arange(90) // 10 == member)) % 3)
    assert reference.same_partition(combined(members, may_move=True), truth)
    assert not reference.same_partition(combined(members, may_move=False), truth)


def test_the_leading_eigenvectors_are_those_of_the_whole_spectrum():
    X, truth = groups(count=4)
    graph = neighbour_graph(X)
    degrees = graph.degrees(graph.weights)
    scales = (degrees + 0.05 * degrees.mean()) ** -0.5
    exact = np.linalg.eigh(scales[:, None] * graph.matrix().toarray() * scales)[1][:, -4:]
    found = leading_eigenvectors(graph, truth + 4 * (np.arange(240) // 40))[:, :4]
    assert np.linalg.svd(exact.T @ found, compute_uv=False) == pytest.approx(1, abs=1e-2)


def test_the_levelled_view_is_that_of_slices_less_their_means():
    X = np.random.default_rng(0).normal(size=(50, 8)) + np.arange(50)[:, None] / 9
    points = Landmarks.of(np.multiply(*principal(X - X.mean(axis=0))))
    found = _without_levels(points, X.sum(axis=1) / 8**0.5) * points.scale
    left = (X - X.mean(axis=0) - X.mean(axis=1, keepdims=True) + X.mean())[points.originals]
    np.testing.assert_allclose(found @ found.T, left @ left.T, atol=0.02)


@pytest.mark.parametrize("X", [load_wine().data, load_digits().data[:500], groups()[0]])
def test_slight_noise_hardly_changes_the_answer(X):
    noisy = X + 0.01 * X.std(axis=0) * np.random.default_rng(0).normal(size=X.shape)
    assert adjusted_rand_score(fit(X).labels_, fit(noisy).labels_) > 0.8


def test_jitter_on_discrete_answers_makes_no_clusters_of_copies():
    rng, truth = np.random.default_rng(0), np.arange(400) % 2
    X = np.round(rng.normal(size=(400, 1)) / 2 + 3 * truth[:, None] + rng.normal(0, 0.3, (400, 7)))
    jittered = X + rng.normal(0, 0.005, X.shape)
    assert adjusted_rand_score(*(fit(each, normalize=None).labels_ for each in (X, jittered))) > 0.8


def test_slices_beyond_the_sample_get_their_clusters():
    X, truth = groups(6000, 5, apart=4.0)
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.98


@pytest.mark.parametrize("count", [2, 6])
def test_a_given_count_goes_to_the_main_groups(count):
    X = np.r_[groups(count=6, apart=6.0)[0], 1e3 * np.random.default_rng(1).normal(size=(2, 30))]
    assert np.bincount(fit(X, count).labels_).min() > 5


def test_a_small_table_with_one_correlation_is_not_called_noise():
    rng, truth = np.random.default_rng(0), np.arange(44) < 8
    X = rng.laplace(size=(44, 12)) + 4.5 * np.outer(truth, [1, -1, 1, -1, 1, *[0] * 7])
    assert fit(X).n_clusters_[0] > 1


def test_well_supported_samples_never_follow_the_variables():
    """The samples' levels differ more than the variables' do, so they look like the variables."""
    X, truth = groups()
    X = X - X.mean(axis=0) + np.random.default_rng(1).normal(0, 0.01, 30) + 2 * truth[:, None]
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.95


@pytest.mark.parametrize("mode", [0, 1])
def test_shares_are_taken_for_samples_and_centred_slices_for_variables(mode):
    X = np.random.default_rng(0).gamma(np.linspace(1, 3, 30), size=(30, 30))
    X = X.T if mode else X
    shares = X / X.sum(axis=1 - mode, keepdims=True)
    for values, variables in (shares, 1 - mode), (shares - shares.mean(), mode):
        assert np.argmax(normalized(read_data(values), ()).variable_likeness) == variables


@pytest.mark.filterwarnings("ignore:No λ gives")
@pytest.mark.parametrize("count", [2, 30, 70])
def test_any_count_is_met_among_near_copies(count):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.laplace(size=(20, 8)), 4, axis=0) + rng.normal(0, 1e-3, (80, 8))
    assert fit(X, count).n_clusters_[0] == count
