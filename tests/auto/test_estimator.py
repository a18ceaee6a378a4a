import copy
import pickle

import numpy as np
import pytest
import reference
from sklearn.base import clone
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import tensorcocluster as tcc

EXCEPTIONS = {
    "check_fit1d": "a vector is a tensor of order 1, and is clustered",
}


def boxes(shape=(24, 18, 12), counts=(3, 2, 3), noise=1.5, seed=0):
    return reference.distinct_boxes(shape, counts, noise, seed)


def assert_convex_optimum(model, X):
    # The eBIC likes a λ close to a fusion, where only a tight solve has the optimum's labels.
    tol = 1e-12 if model.selection == "ebic" else 1e-6
    solution = tcc.solve(X, model.lam_, weights=model.weights_, q=model.q, tol=tol)
    assert all(map(np.array_equal, solution.labels, model.mode_labels_))
    assert model.gap_ <= 1e-6


CHECKS = parametrize_with_checks(
    [tcc.ConvexCoClustering()], expected_failed_checks=lambda _: EXCEPTIONS
)


# scikit-learn 1.6 gives a generator, which pytest no longer takes.
@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("shape", "counts", "noise"),
    [
        ((30, 30, 30), (3, 4, 2), 4),
        ((90, 70), (4, 3), 0.7),
        ((10, 9, 8, 8), (2, 3, 2, 1), 2),
        ((20, 12), (4, 3), 0),
    ],
)
def test_planted_clusters_are_found_and_are_a_convex_optimum(shape, counts, noise):
    X, truth = boxes(shape, counts, noise)
    model = tcc.ConvexCoClustering().fit(X)
    assert all(map(np.array_equal, model.mode_labels_, truth))
    assert model.n_clusters_ == counts == model.block_means_.shape
    assert np.array_equal(model.centroids_, model.block_means_[np.ix_(*truth)])
    assert model.block_means_.flat[0] == pytest.approx(
        X[np.ix_(*(t == 0 for t in truth))].mean(), abs=0.01
    )
    assert model.scores_[model.path_.lams == model.lam_] == model.scores_.min()
    assert_convex_optimum(model, X)


@pytest.mark.parametrize("seed", [39, 49, 72])
def test_the_path_of_blocks_without_noise_converges(seed):
    """Its objective is only rounding error, before and after the blocks are contracted."""
    model = tcc.ConvexCoClustering().fit(boxes((20, 12), (4, 3), 0, seed)[0])
    assert all(point.converged for point in model.path_)


@pytest.mark.parametrize("shape", [(20, 20, 20), (80, 60), (300, 5), (100,)])
def test_pure_noise_is_one_cluster(shape):
    X = np.random.default_rng(0).normal(size=shape)
    assert set(tcc.ConvexCoClustering().fit(X).n_clusters_) == {1}


@pytest.mark.parametrize(
    "options", [{"selection": "holdout"}, {"selection": "ebic"}, {"q": 1}, {"q": np.inf}]
)
@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.filterwarnings("ignore:q=.*cannot affect the clusters")
def test_other_settings_find_them_too(options, missing):
    X, truth = boxes((16, 12, 10), noise=0.7)
    X[np.random.default_rng(0).random(X.shape) < missing] = np.nan
    model = tcc.ConvexCoClustering(**options).fit(X)
    assert reference.same_partitions(model.mode_labels_, truth)
    assert_convex_optimum(model, X)


def test_holdout_scores_are_prediction_errors():
    X, _ = boxes(noise=2)
    model = tcc.ConvexCoClustering(selection="holdout").fit(X)
    assert model.scores_.min() == pytest.approx(4, rel=0.2)
    assert model.scores_[-1] == pytest.approx(X.var(), rel=0.2)


@pytest.mark.parametrize(("load", "least"), [(load_wine, 0.8), (load_iris, 0.55)])
def test_real_tables_in_a_pipeline(load, least):
    X, y = load(return_X_y=True)
    for count in (3, None):
        labels = make_pipeline(StandardScaler(), tcc.ConvexCoClustering(count)).fit_predict(X)
        assert adjusted_rand_score(y, labels) > least


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 5, None), (24, 18, 12), (7, None, 1)])
def test_counts_are_exactly_those_asked_for(counts):
    X, _ = boxes()
    model = tcc.ConvexCoClustering(counts).fit(X)
    for count, labels, found in zip(counts, model.mode_labels_, model.n_clusters_, strict=True):
        assert len(set(labels)) == found == (count or found)
    assert_convex_optimum(model, X)


@pytest.mark.parametrize("own_weights", [False, True])
@pytest.mark.parametrize("distance", [30, 1e8])
def test_no_cluster_is_spent_on_a_stray(own_weights, distance):
    X, (rows, _) = boxes((60, 30), (3, 3), noise=0.4)
    X[7] = distance * np.random.default_rng(1).normal(size=30)
    weights = tcc.fusion_weights(X) if own_weights else None
    if own_weights and distance > 30:
        # In the optimum, groups that an edge joins may fuse long before so far a stray does.
        weights[0] = np.equal.outer(rows, rows) - np.eye(60)
    model = tcc.ConvexCoClustering(3, weights=weights).fit(X)
    assert reference.same_partition(np.delete(model.labels_, 7), np.delete(rows, 7))


def test_counts_that_no_lam_can_give_are_still_met_and_say_so():
    X, _ = boxes((30, 20), (3, 4), noise=0.3)
    X = np.hstack([np.round(X * 64), -np.round(X * 64)])  # every row's mean is exactly zero
    with pytest.warns(tcc.ConvergenceWarning, match="gap_ is NaN.*equal means"):
        model = tcc.ConvexCoClustering((3, 1)).fit(X)
    assert model.n_clusters_ == (3, 1)
    assert np.isnan(model.gap_)
    assert not model.block_means_.any()


@pytest.mark.parametrize("options", [{}, {"n_clusters": 6}, {"lam": 0.01}])
def test_identical_slices_share_a_label(options):
    X, _ = boxes((30, 12), (3, 2))
    copies = np.random.default_rng(0).integers(0, 30, 90)
    labels = tcc.ConvexCoClustering(**options).fit_predict(X[copies])
    assert len(set(zip(copies, labels, strict=True))) == len(set(copies))


@pytest.mark.parametrize(
    "X",
    [boxes((20, 20, 20), noise=6)[0], load_iris().data, np.round(boxes((40, 9), 3)[0])],
    ids=["boxes", "iris", "ties"],
)
def test_reordering_only_reorders(X):
    rng = np.random.default_rng(0)
    orders, axes = [rng.permutation(n) for n in X.shape], np.roll(np.arange(X.ndim), 1)
    first = tcc.ConvexCoClustering().fit(X)
    moved = tcc.ConvexCoClustering().fit(X[np.ix_(*orders)].transpose(axes))
    assert reference.same_partitions(
        moved.mode_labels_, [first.mode_labels_[j][orders[j]] for j in axes]
    )


def test_clones_and_pickles_give_the_same_answer():
    X, _ = boxes()
    model = tcc.ConvexCoClustering(selection="holdout").fit(X)
    for other in (clone(model).fit(X), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(other.centroids_, model.centroids_)
        assert np.array_equal(other.scores_, model.scores_)


def test_bic_is_still_a_name_for_the_default():
    X, _ = boxes()
    default, named = (tcc.ConvexCoClustering(**o).fit(X) for o in ({}, {"selection": "bic"}))
    assert np.array_equal(default.centroids_, named.centroids_)


def test_the_path_is_of_the_fit_whatever_changes_afterwards():
    X, _ = boxes()
    expected, model = tcc.ConvexCoClustering().fit(X).path_, tcc.ConvexCoClustering().fit(X)
    X[:] = 0
    model.set_params(q=1, tol=0.1)
    assert np.array_equal(model.path_.lams, expected.lams)
    assert model.path_[0].n_clusters == X.shape and model.path_[-1].n_clusters == (1, 1, 1)
    assert len(model.set_params(q=2, tol=1e-6).fit(X[:5]).path_[0].labels[0]) == 5


def test_lam_modes_and_weights_are_used_as_given():
    X, truth = boxes()
    assert np.array_equal(
        tcc.ConvexCoClustering(lam=2.0).fit(X).centroids_, tcc.solve(X, 2.0).centroids
    )
    one_mode = tcc.ConvexCoClustering(modes=[1]).fit(X)
    assert one_mode.n_clusters_ == (24, 2, 12)
    assert one_mode.weights_[0] is None
    weights = tcc.fusion_weights(X)
    model = tcc.ConvexCoClustering(weights=weights).fit(X)
    assert all((a != b).nnz == 0 for a, b in zip(model.weights_, weights, strict=True))
    assert reference.same_partitions(model.mode_labels_, truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 7}, "n_clusters.*only 6 slices"),
        ({"n_clusters": 4}, "n_clusters.*only 3 distinct slices"),
        ({"n_clusters": 0}, "n_clusters must be at least 1"),
        ({"n_clusters": (2, 2, 2)}, "n_clusters.*each of the 2 modes"),
        ({"n_clusters": 2, "modes": [1]}, "n_clusters.*unclustered"),
        ({"n_clusters": 2, "lam": 1.0}, "lam and n_clusters"),
        ({"modes": ["gene"]}, "modes names the mode 'gene'"),
        ({"selection": "aic"}, "selection.*'holdout'"),
        ({"random_state": "x"}, "random_state"),
        ({"ordered": "day"}, "ordered names the mode 'day'"),
        ({"ordered": 1, "modes": 0}, "ordered.*unclustered"),
        ({"ordered": 1, "weights": [None, np.ones((3, 3))]}, "ordered.*not neighbours"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tcc.ConvexCoClustering(**options).fit(np.tile(np.eye(3), (2, 1)))


def test_looking_at_a_model_computes_nothing(monkeypatch):
    model = tcc.ConvexCoClustering().fit(boxes()[0])
    before, asked = set(vars(model)), []
    with monkeypatch.context() as patched:
        patched.setattr(tcc.Solution, "centroids", property(asked.append))
        assert "ConvexCoClustering" in model._repr_mimebundle_()["text/html"]
        assert "ConvexCoClustering" in make_pipeline(StandardScaler(), model)._repr_html_()
        assert {"centroids_", "path_", "scores_"} <= set(dir(model)) - set(dir(clone(model)))
        copies = [copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    assert not asked and all(set(vars(each)) == before for each in (model, *copies))
    assert len(copies[2].scores_) == len(model.path_)


BOARD = tcc.datasets.make_checkerbox((30, 12), 3, noise=0.3, random_state=0)[0]


@pytest.mark.parametrize("lam", [0, 0.5, np.inf])
def test_normalising_keeps_the_lam_that_was_given(lam):
    model = tcc.ConvexCoClustering(lam=lam, normalize="standard").fit(BOARD)
    assert model.lam_ == lam and model.path_.lams.tolist() == [lam]
    for again in (
        tcc.solve(BOARD, model.lam_, weights=model.weights_),
        tcc.solve(tcc.normalize(BOARD, "standard"), lam, prove_labels=True),
    ):
        assert reference.same_partitions(again.labels, model.mode_labels_)


def test_normalising_keeps_the_held_out_errors():
    standard = tcc.normalize(BOARD, "standard")
    options = {"weights": tcc.fusion_weights(standard), "selection": "holdout"}
    model = tcc.ConvexCoClustering(normalize="standard", **options).fit(BOARD)
    by_hand = tcc.ConvexCoClustering(**options).fit(standard)
    np.testing.assert_allclose(model.path_.lams, by_hand.path_.lams)
    np.testing.assert_allclose(model.scores_, by_hand.scores_, rtol=1e-3)


def test_a_subclass_with_other_parameters_fits_and_is_saved(tmp_path):
    class RowsOnly(tcc.ConvexCoClustering):
        def __init__(self, n_clusters=None, note=""):
            super().__init__(n_clusters, modes=0)
            self.note = note

    model = RowsOnly(2).fit(BOARD)
    tcc.save(model, tmp_path / "model.tcc")
    assert model.n_clusters_ == tcc.load(tmp_path / "model.tcc").fit(BOARD).n_clusters_ == (2, 12)
