"""The estimator when a solver finds its clusters, and its warnings about choices and arguments."""

import io
import warnings

import numpy as np
import pytest
import reference
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale
from tensorly.datasets import load_covid19_serology

import tensorcocluster as tcc

X, TRUTH = reference.distinct_boxes((24, 12, 8), (4, 3, 2), noise=0.7)


@pytest.fixture(scope="module")
def weights():
    return tcc.fusion_weights(X, method="consensus")


def fit(*arguments, values=X, **keywords):
    return tcc.ConvexCoClustering(*arguments, **keywords).fit(values)


def assert_solve_agrees(model):
    again = tcc.solve(X, model.lam_, weights=model.weights_)
    assert all(map(np.array_equal, again.labels, model.mode_labels_)) and model.gap_ <= 1e-6


def test_ebic_is_the_best_point_of_the_path_by_the_solver_asked_for():
    model, path = fit(selection="ebic", solver="admm"), tcc.solve_path(X, solver="admm")
    solution = tcc.solve(X, path.best().lam, solver="admm")
    assert (model.lam_, model.gap_, model.n_iter_) == (solution.lam, solution.gap, solution.n_iter)
    assert model.path_.exact and np.array_equal(model.scores_, path.ebic)
    assert reference.same_partitions(model.mode_labels_, TRUTH)
    assert np.array_equal(model.predict(X + 0.01), model.labels_)


def test_ebic_on_normalised_data_has_their_path():
    model = fit(selection="ebic", normalize="standard")
    assert model.lam_ == pytest.approx(tcc.solve_path(tcc.normalize(X, "standard")).best().lam)
    assert_solve_agrees(model)


@pytest.mark.parametrize("counts", [(3, 2, 2), (2, 12, 1), (24, 12, 8)])
def test_counts_on_own_weights_are_those_of_solve_for(counts, weights):
    model, solution = fit(counts, weights=weights), tcc.solve_for(X, counts, weights=weights)
    assert model.n_clusters_ == counts and np.array_equal(model.centroids_, solution.centroids)
    for ours, given, lam in zip(model.weights_, weights, solution.lam, strict=True):
        np.testing.assert_allclose(model.lam_ * ours.toarray(), lam * given.toarray())
    assert_solve_agrees(model)
    assert model.scores_[model.path_.lams == model.lam_] == 0


@pytest.mark.parametrize(
    "options",
    [{}, {"selection": "ebic"}, {"selection": "holdout"}, {"normalize": "standard"}],
    ids=str,
)
def test_a_mode_without_a_count_is_left_to_the_selection(options, weights):
    model = fit({1: 2}, weights=weights, **options)
    assert model.n_clusters_ == (4, 2, 2)
    assert_solve_agrees(model)


def test_counts_that_the_weights_do_not_allow_give_the_nearest_optimum():
    with pytest.warns(tcc.ConvergenceWarning, match="has 3 clusters and not 2"):
        model = fit(2, weights=[np.eye(24, k=3) + np.eye(24, k=-3), None, None])
    assert_solve_agrees(model)


@pytest.mark.parametrize("normalize", [None, "standard"])
def test_a_lam_for_each_mode_is_kept(normalize):
    tcc.save(fit(lam=[3.0, 0.0, np.inf], normalize=normalize), file := io.BytesIO())
    model = tcc.load(file)
    assert model.lam_ == (3.0, 0.0, np.inf) and model.n_clusters_[1:] == (12, 1)
    assert model.linkage(0).shape == (23, 4)
    assert_solve_agrees(model)


def test_a_selection_that_leaves_most_slices_alone_says_so():
    serology = load_covid19_serology().tensor[::4, :, 5]
    with pytest.warns(UserWarning, match="'holdout' leaves most slices alone.*110 slices.*'ebic'"):
        fit(values=serology, selection="holdout")
    with pytest.warns(UserWarning, match="24 clusters for the 24 slices of mode 0.*n_clusters"):
        fit(weights=[np.zeros((24, 24)), 1 - np.eye(12), None])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "admm"}, "solver='admm' cannot affect the clusters.*selection='ebic'"),
        ({"q": 1, "max_iter": 5}, "q=1.0, max_iter=5 cannot affect"),
        ({"lam": 1.0, "selection": "ebic"}, "selection='ebic' cannot affect.*lam"),
        ({"n_clusters": 4, "modes": 0, "selection": "holdout"}, "'holdout' cannot.*n_clusters"),
    ],
)
def test_an_argument_without_effect_says_so(options, message):
    with pytest.warns(UserWarning, match=message):
        fit(**options)


@pytest.mark.parametrize("options", [{"selection": "ebic"}, {"lam": 0.7161}], ids=str)
def test_a_convex_fit_has_the_labels_of_the_optimum(options):
    wines = scale(load_wine().data)
    model = tcc.ConvexCoClustering(**options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # many wines stay alone
        model.fit(wines)
    tight = tcc.solve(wines, model.lam_, weights=model.weights_, tol=1e-13)
    assert model.labels_proved_ and reference.same_partitions(model.mode_labels_, tight.labels)


def test_a_summary_says_what_is_proved(weights):
    for options in (
        {"weights": weights},
        {"n_clusters": 4, "selection": "ebic", "normalize": "standard"},
    ):
        model = fit(**options)
        assert model.labels_proved_ and "Proved: these are the clusters" in str(model.summary())
    model = fit(selection="ebic", q=1)
    assert not model.labels_proved_ and "the objective, but not the" in str(model.summary())
    model = fit()
    assert not model.labels_proved_ and "Proved" not in str(model.summary())
