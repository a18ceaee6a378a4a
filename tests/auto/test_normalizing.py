"""What the fit takes out of X, and that it does the same to new slices."""

import io
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.stats import chi2_contingency
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc

pytestmark = pytest.mark.filterwarnings("ignore:X has entries that look like a code")


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


def board(shape, height=1.0):
    """Three groups along every mode, all at one level."""
    truth = [np.arange(n) % 3 for n in shape]
    return height * (sum(np.ix_(*truth)) % 3 - 1), truth


def along(vector, mode, X):
    return np.reshape(vector, [-1 if j == mode else 1 for j in range(X.ndim)])


def sizes(rng, X, spread):
    return np.exp(sum(along(rng.normal(0, spread, n), j, X) for j, n in enumerate(X.shape)))


def noisy(rng, X):
    return X + rng.normal(size=X.shape)


def spoilt(rng, X, errors):
    return np.where(rng.random(X.shape) < 0.01, errors, X)


def in_units(rng, X):
    return (X + 5) * along(10 ** rng.uniform(-2, 3, X.shape[1]), 1, X)


def with_levels(rng, X):
    return X + along(rng.normal(0, 3, len(X)), 0, X)


# Each kind spoils a pattern, and names the methods that it needs.
KINDS = {
    "plain": (noisy, set()),
    "levels": (lambda r, X: with_levels(r, noisy(r, X)), {"levels"}),
    "gains": (lambda r, X: np.exp(0.2 * noisy(r, X)) * sizes(r, X, 0.6), {"log", "levels"}),
    "units": (lambda r, X: in_units(r, noisy(r, X)), {"standard"}),
    "counts": (lambda r, X: r.poisson(2 * np.exp(0.7 * X) * sizes(r, X, 0.6)) * 1.0, {"pearson"}),
    "code": (lambda r, X: spoilt(r, noisy(r, X), -9999), {"codes"}),
    "errors": (lambda r, X: spoilt(r, noisy(r, X), r.normal(0, 1e20, X.shape)), {"winsorize"}),
    "tails": (lambda r, X: 2 * X + r.standard_cauchy(X.shape), {"winsorize"}),
    "uneven": (lambda r, X: 1.5 * X + sizes(r, X, 0.7) * r.normal(size=X.shape), {"winsorize"}),
    "several": (
        lambda r, X: in_units(r, with_levels(r, spoilt(r, noisy(r, X), r.normal(0, 80, X.shape)))),
        {"winsorize", "standard", "levels"},
    ),
}
SHAPES = [(150, 90), (45, 30, 24)]


def made(kind, shape=SHAPES[0], height=1.0, missing=0.0):
    rng, (pattern, truth) = np.random.default_rng(1), board(shape, height)
    return np.where(rng.random(shape) < missing, np.nan, KINDS[kind][0](rng, pattern)), truth


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_named_and_its_clusters_are_found(kind, shape, missing):
    X, truth = made(kind, shape, missing=missing)
    model = fit(X)
    assert {method for method, _ in model.normalize_} == KINDS[kind][1]
    assert min(map(adjusted_rand_score, truth, model.mode_labels_)) > 0.9
    again = fit(X, normalize=model.normalize_)
    assert all(map(np.array_equal, again.mode_labels_, model.mode_labels_))
    assert set(fit(made(kind, shape, 0.0, missing)[0]).n_clusters_) == {1}


@pytest.mark.parametrize("wild", [-1e7, 1e7])
def test_one_wild_entry_does_not_hide_a_heavy_tail(wild):
    X, truth = made("tails")
    X[3, 4] = wild
    model = fit(X)
    assert model.normalize_ == [("winsorize", None)]
    assert min(map(adjusted_rand_score, truth, model.mode_labels_)) > 0.9


@pytest.mark.parametrize("kind", KINDS)
def test_the_order_of_slices_and_modes_changes_nothing(kind):
    X, rng = made(kind, (90, 40, 24), 0.2)[0], np.random.default_rng(0)
    orders = [rng.permutation(n) for n in X.shape]
    first, moved = fit(X), fit(X[np.ix_(*orders)].transpose(2, 0, 1))
    assert reference.same_partitions(
        moved.mode_labels_, [first.mode_labels_[j][orders[j]] for j in (2, 0, 1)]
    )


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_raw_new_slices_are_placed_one_at_a_time(kind, mode):
    X, truth = made(kind, height=1.5)
    old, new = np.split(X, [-6], mode)
    model = fit(old)
    assert np.array_equal(model.predict(old, mode), model.mode_labels_[mode])
    found = [model.predict(one, mode)[0] for one in np.split(new, 6, mode)]
    assert found == model.predict(new, mode).tolist() == truth[mode][-6:].tolist()


@pytest.mark.parametrize("kind", ["counts", "several", "code"])
def test_dask_takes_the_same_steps_and_its_file_keeps_them(kind):
    X, truth = made(kind)
    model, local = fit(da.from_array(X[:140], 50)), fit(X[:140])
    assert model.normalize_ == local.normalize_
    assert reference.same_partitions(model.mode_labels_, local.mode_labels_)
    model._values = da.from_array(X[:140])
    vars(model).update(path_=tcc.SolutionPath([model._solution]), scores_=np.zeros(1))
    tcc.save(model, file := io.BytesIO())
    for each in (loaded := tcc.load(file)), pickle.loads(pickle.dumps(loaded)):
        assert each.normalize_ == local.normalize_ and each._values is None
        assert np.array_equal(each.predict(X[140:]), truth[0][140:])
        assert each.score(X[140:]) == pytest.approx(local.score(X[140:]))
    lazy = tcc.normalize(da.from_array(X, 50), "auto")
    np.testing.assert_allclose(lazy.compute(), tcc.normalize(X, "auto"), atol=1e-9)


@pytest.mark.parametrize(
    "method", ["codes", "pearson", "counts", "log", "winsorize", "standard", "levels"]
)
@pytest.mark.parametrize("missing", [0, 0.05])
def test_every_method_does_to_a_sparse_matrix_what_it_does_to_a_dense_one(method, missing):
    rng, (pattern, _) = np.random.default_rng(0), board((90, 60))
    X = rng.poisson(0.3 * np.exp(pattern) * sizes(rng, pattern, 0.5)) * 1.0
    X[rng.random(X.shape) < missing], X[0, 0] = np.nan, 999
    dense, sparse = (fit(each, normalize=method) for each in (X, sp.csr_array(X)))
    assert sp.issparse(sparse._values)
    np.testing.assert_allclose(
        *(m._normalized("").tensor.whole() @ np.eye(60) for m in (dense, sparse)), atol=1e-9
    )
    np.testing.assert_allclose(dense.score(X), sparse.score(sp.csr_array(X)), rtol=1e-6)


def test_pearson_residuals_are_those_of_a_contingency_table():
    rng = np.random.default_rng(0)
    X = rng.binomial(2000, 0.3 * np.minimum(sizes(rng, np.empty((12, 9, 5)), 0.2), 3))
    expected = chi2_contingency(X).expected_freq
    np.testing.assert_allclose(
        tcc.normalize(X, "pearson"), (X - expected) / expected**0.5, atol=0.3, rtol=0.15
    )


def test_levels_are_the_least_squares_fit_to_the_observed_entries():
    X = made("levels", (20, 12), missing=0.2)[0]
    rows, columns = np.nonzero(~np.isnan(X))
    design = np.c_[np.eye(20)[rows], np.eye(12)[columns]]
    left = X[rows, columns] - design @ np.linalg.lstsq(design, X[rows, columns])[0]
    np.testing.assert_allclose(tcc.normalize(X, "levels")[rows, columns], left, atol=1e-5)


def test_winsorising_spares_the_bulk_and_a_marker():
    X = np.random.default_rng(0).normal(size=(200, 30))
    X[:60, 0] += 12
    X[100, 5] = 500
    found = tcc.normalize(X, "winsorize")
    assert 3 < found[100, 5] < 6 and np.abs(found - X)[:60, 0].max() < 0.5
    np.testing.assert_allclose(found[np.abs(X) < 2.5], X[np.abs(X) < 2.5], atol=1e-12)


@pytest.mark.parametrize("step", [1.5, 0.6])
def test_levels_that_form_groups_stay(step):
    truth = np.arange(150) % 3
    model = fit(step * truth[:, None] + np.random.default_rng(0).normal(size=(150, 120)))
    assert model.normalize_ == [] and adjusted_rand_score(truth, model.labels_) > 0.9


def test_naming_a_mode_as_ordered_does_not_change_the_preparation():
    X = noisy(np.random.default_rng(0), np.tile(np.linspace(0, 9, 60), (40, 1)))
    assert fit(X).normalize_ == fit(X, ordered=1).normalize_ == [("levels", 1)]
    assert fit(X, ordered=1, normalize=None).n_clusters_[1] > 2


def test_a_count_that_the_steps_would_rule_out_is_met_without_them():
    X = np.outer(np.arange(30), np.arange(20) ** 2)
    assert fit(X, 3).n_clusters_[0] == 3


@pytest.mark.parametrize("codes", [[-9999], [98, 99], [-123456.0]])
def test_codes_are_named_and_stay_in_the_block_means(codes):
    X = made("plain")[0]
    X.flat[np.random.default_rng(0).choice(X.size, 12, replace=False)] = codes * 12
    with pytest.warns(UserWarning, match=f"{12 // len(codes)} equal to {codes[0]:g}"):
        model = fit(X)
    assert model.n_clusters_ == (3, 3) and model.centroids_.mean() == pytest.approx(X.mean())


@pytest.mark.parametrize("options", [{}, {"lam": 0.4, "normalize": "standard"}])
def test_the_result_is_an_optimum_in_the_units_of_x(options):
    X = made("units", (60, 24), 2.0)[0]
    model = fit(X, **options)
    assert model.normalize_ == [("standard", 1)] and model.lam_ == options.get("lam", model.lam_)
    solution = tcc.solve(X, model.lam_, weights=model.weights_)
    assert all(map(np.array_equal, solution.labels, model.mode_labels_))
    if options:
        expected = tcc.solve(tcc.normalize(X, "standard"), 0.4).labels
        assert all(map(np.array_equal, expected, model.mode_labels_))
        assert fit(X, lam=0.4).normalize_ == fit(X, normalize=None).normalize_ == []


def test_the_summary_and_the_pictures_say_what_was_clustered():
    wine = load_wine(as_frame=True)
    model = fit(wine.data.rename_axis(columns="measure"))
    assert adjusted_rand_score(wine.target, model.labels_) > 0.8
    assert "standardised by measure" in str(model.summary())
    shown, raw = (tcc.plot.heatmap(model, fig=Figure(), normalized=flag) for flag in (True, False))
    assert "standardised" in shown.axes[-1].get_ylabel() and raw.axes[-1].get_ylabel() == "value"
    images = [next(ax.images[0].get_array() for ax in f.axes if ax.images) for f in (shown, raw)]
    assert images[0].max() < 5 and images[1].max() == 1680


@pytest.mark.parametrize(
    ("asked", "steps"),
    [
        ("standard", [("standard", 1)]),
        (("levels", "row"), [("levels", 0)]),
        (("log", "levels"), [("log", None), ("levels", None)]),
        (["log", ["standard", -2]], [("log", None), ("standard", 0)]),
    ],
)
def test_the_ways_to_ask(asked, steps):
    X = pd.DataFrame(made("gains", (30, 12))[0]).rename_axis("row")
    assert fit(X, normalize=asked).normalize_ == steps


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("zscore", "normalize must be one of 'auto'"),
        ([("levels", 5)], "normalize names the mode 5"),
        ([("log", 0)], "treats all modes alike"),
        ("log", "negative entries"),
        (True, "normalize must be"),
    ],
)
def test_bad_steps_are_named(asked, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(made("plain", (9, 6))[0], normalize=asked)
