"""Batches and numeric covariates: planted groups under planted nuisances, and least squares."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc

N = 180
GROUPS = np.arange(N) % 3


def fit(X, covariates, **options):
    return tcc.ConvexCoClustering(**options).fit(X, covariates=covariates)


def study(shape=(40,), sites=None, signal=1.0):
    """Three groups, under stronger effects of site and age."""
    rng = np.random.default_rng(0)
    sites, ages = rng.integers(3, size=N) if sites is None else sites, rng.uniform(20, 80, N)
    X = signal * rng.normal(size=(3, *shape))[GROUPS] + rng.normal(size=(N, *shape))
    X += 1.5 * rng.normal(size=(sites.max() + 1, *shape))[sites]
    X += np.multiply.outer(ages / 15, rng.normal(size=shape))
    return X, pd.DataFrame({"site": [f"site {s}" for s in sites], "age": ages})


def finds(labels, truth=GROUPS):
    return adjusted_rand_score(truth, labels) > 0.95


def with_gaps(X):
    return np.where(np.random.default_rng(1).random(X.shape) < 0.2, np.nan, X)


@pytest.fixture(scope="module")
def model():
    return fit(*study())


@pytest.mark.parametrize("spoil", [np.asarray, with_gaps, lambda X: X * 1e200])
@pytest.mark.parametrize(("shape", "mode"), [((40,), 0), ((40,), 1), ((8, 6), 2)])
def test_the_groups_are_found_under_site_and_age(shape, mode, spoil):
    X, covariates = study(shape)
    X = spoil(np.moveaxis(X, 0, mode))
    assert finds(fit(X, {mode: covariates}).mode_labels_[mode])
    assert not finds(fit(X, None).mode_labels_[mode])


@pytest.mark.parametrize("spoil", [np.asarray, with_gaps])
def test_without_noise_the_result_is_that_of_least_squares(spoil):
    rng, (_, covariates) = np.random.default_rng(2), study()
    design = pd.get_dummies(covariates).to_numpy(float)
    X = spoil(design @ rng.normal(size=(4, 6)))
    adjusted = tcc.normalize(X, None, covariates=covariates)
    assert np.array_equal(np.isnan(adjusted), np.isnan(X))
    assert np.nanstd(adjusted, axis=0).max() < 1e-3 * np.nanstd(X, axis=0).min()


def test_the_share_of_the_variance_is_that_of_a_regression():
    X, covariates = study(signal=0)
    design, centred = pd.get_dummies(covariates).to_numpy(float), X - X.mean(axis=0)
    explained = design @ np.linalg.lstsq(design, centred)[0]
    text = " ".join(str(fit(X, covariates, normalize=None).summary()).split())
    share = float(text.split("site (3 batches), age, with ")[1].split("%")[0]) / 100
    assert share == pytest.approx(np.sum(explained**2) / np.sum(centred**2), abs=0.02)


@pytest.mark.parametrize(
    "sites",
    [
        np.where(GROUPS == 0, np.arange(N) // 3 % 3, 1 + np.arange(N) // 3 % 2),
        np.where(np.arange(N) % 4, GROUPS, np.arange(N) // 12 % 3),
        np.random.default_rng(0).permutation(N) // 2,
    ],
    ids=["a site with one group", "each site mostly one group", "pairs"],
)
def test_batches_that_hold_other_groups_do_not_cost_them(sites):
    X, covariates = study(sites=sites, signal=1.5)
    assert finds(fit(X, covariates).labels_)


@pytest.mark.parametrize("effect", [0, 3])
@pytest.mark.parametrize(("shape", "size"), [((40, 300), 2), ((200, 20), 2), ((60, 50), 3)])
def test_small_batches_make_up_no_clusters(shape, size, effect):
    rng, batches = np.random.default_rng(0), np.arange(shape[0]) // size
    X = rng.normal(size=shape) + effect * rng.normal(size=shape)[batches]
    assert fit(X, batches.astype(str)).n_clusters_[0] == 1


def test_both_modes_have_batches():
    rng, halves = np.random.default_rng(0), np.arange(60) % 2
    runs, plates = rng.integers(4, size=N), rng.integers(3, size=60)
    X = 1.5 * np.array([[1, -1], [-1, 1], [0, 0]])[GROUPS][:, halves] + rng.normal(size=(N, 60))
    X += 2 * rng.normal(size=(4, 60))[runs] + 2 * rng.normal(size=(N, 3))[:, plates]
    model = fit(X, {0: runs.astype(str), 1: plates.astype(str)})
    assert finds(model.labels_) and finds(model.mode_labels_[1], halves)
    placed = model.predict(X[:, :9] + 0.1, 1, covariates=plates[:9].astype(str))
    assert np.array_equal(placed, model.mode_labels_[1][:9])


@pytest.mark.parametrize("hold", [np.asarray, sp.csr_array])
def test_raw_counts_whose_batches_multiply(hold):
    rng, runs = np.random.default_rng(0), np.arange(N) // 60
    logs = 0.6 * rng.normal(size=(3, 200))[GROUPS] + 0.6 * rng.normal(size=(3, 200))[runs]
    X = hold(rng.poisson(np.exp(logs + rng.normal(size=200) + 0.5 * rng.normal(size=(N, 1)))))
    model = fit(X, runs.astype(str))
    assert finds(model.labels_) and model.normalize_[-1] == ("covariates", 0)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 4])
def test_counts_whose_protocols_scale_each_gene_by_a_factor_of_e(count):
    rng, truth, protocols = np.random.default_rng(0), np.arange(600) % count, np.arange(600) // 300
    logs = rng.normal(-1.5, 1, 800) + 0.6 * rng.normal(size=(count, 800))[truth]
    logs += rng.normal(size=(2, 800))[protocols] + rng.normal(0, 0.4, (600, 1))
    X = sp.csr_array(rng.poisson(np.exp(logs)))
    assert finds(fit(X, pd.Series(protocols, dtype="category")).labels_, truth)


@pytest.mark.parametrize(("count", "n_sites"), [(3, 3), (5, 4), (4, 2)])
def test_a_group_that_only_one_site_has(count, n_sites):
    rng, truth = np.random.default_rng(0), np.arange(300) % count
    sites = np.where(truth == 0, 0, rng.integers(n_sites, size=300))
    X = rng.normal(size=(count, 60))[truth] + 1.5 * rng.normal(size=(n_sites, 60))[sites]
    X += rng.normal(size=X.shape)
    assert finds(fit(X, pd.Series(sites, dtype="category")).labels_, truth)


@pytest.mark.slow
def test_a_thin_tensor():
    sparse, rng = pytest.importorskip("sparse"), np.random.default_rng(0)
    groups, runs, users = np.arange(600) % 3, np.arange(600) // 300, np.arange(36_000) % 600
    topics = np.where(rng.random(len(users)) < 0.4, groups[users], 3 + runs[users])
    places = [users, *(40 * topics + rng.integers(40, size=len(users)) for _ in range(2))]
    X = sparse.COO(np.array(places), np.ones(len(users)), shape=(600, 200, 200))
    model = fit(X, runs.astype(str))
    assert finds(model.labels_, groups) and not finds(fit(X, None).labels_, groups)
    assert finds(model.predict(X[:90] * 1.01, covariates=runs[:90].astype(str)), groups[:90])
    assert np.array_equal(model.predict(X[:, ::9], 1), model.mode_labels_[1][::9])


def test_dask_gives_the_same_labels_and_its_file_predicts(model):
    da, (X, covariates) = pytest.importorskip("dask.array"), study()
    tcc.save(fit(da.from_array(X, (60, 40)), covariates), file := io.BytesIO())
    loaded = tcc.load(file)
    assert np.array_equal(loaded.labels_, model.labels_) and "site" in str(loaded.summary())
    assert finds(loaded.predict(X + 0.01, covariates=covariates))


def test_new_slices_are_placed_after_saving_and_pickling():
    X, covariates = study(signal=1.5)
    model = fit(X[:150], covariates[:150])
    tcc.save(model, file := io.BytesIO())
    for each in model, tcc.load(file), pickle.loads(pickle.dumps(model)):
        assert finds(each.predict(X[150:], covariates=covariates[150:]), GROUPS[150:])
    right, wrong = covariates[150:], covariates[150:].assign(age=100 - covariates.age[150:])
    assert model.score(X[150:], covariates=right) > model.score(X[150:], covariates=wrong)


def test_the_steps_give_the_same_labels_and_the_certificate_is_for_x(model):
    X, covariates = study()
    assert np.array_equal(fit(X, covariates, normalize=model.normalize_).labels_, model.labels_)
    assert np.array_equal(tcc.solve(X, model.lam_, weights=model.weights_).labels[0], model.labels_)
    with pytest.raises(ValueError, match="that mode has none"):
        fit(X, None, normalize=model.normalize_)


def test_evidence_is_for_the_adjusted_data(model):
    evidence = model.evidence(0)
    assert evidence["p_value"].max() < 0.001 and evidence["stability"].min() > 0.9


def test_the_summary_warns_where_clusters_and_batches_are_confounded(model):
    assert "told apart" not in " ".join(str(model.summary()).split())
    X, covariates = study(sites=GROUPS)
    assert "told apart" in " ".join(str(fit(X, covariates).summary()).split())


def test_a_new_batch_is_an_average_one(model):
    X, covariates = study()
    with pytest.warns(UserWarning, match="'site'.*'elsewhere'"):
        placed = model.predict(X, covariates=covariates.assign(site="elsewhere"))
    assert np.mean(placed == model.labels_) > 0.8


CONTAINERS = {
    "shuffled names": lambda table: table.sample(frac=1, random_state=0),
    "more names": lambda table: pd.concat([table, table.rename(index="other {}".format)]),
    "category": lambda table: table.assign(site=table.site.str[-1].astype(int).astype("category")),
    "objects": lambda table: table.to_numpy(),
    "lists": lambda table: table.to_numpy().tolist(),
    "records": lambda table: table.to_records(index=False),
    "polars": lambda table: pytest.importorskip("polars").DataFrame(table.to_dict("list")),
    "xarray": lambda table: table.to_xarray(),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_adjustment(kind):
    X, covariates = study()
    covariates.index = [f"p{i}" for i in range(N)]
    expected = tcc.normalize(X, None, covariates=covariates)
    named = pd.DataFrame(X, covariates.index)
    found = tcc.normalize(named, None, covariates=CONTAINERS[kind](covariates))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda table: table.reset_index(drop=True)[:9], "covariates has 9 rows"),
        (lambda table: table.rename(index={"p3": "P3"}), "covariates lacks 'p3', and has 'P3'"),
        (lambda table: table.assign(age=table.age.mask(table.age > 70)), "'age'.* missing"),
        (lambda table: table.assign(site=table.site.mask(table.age > 70)), "'site'.* missing"),
        (lambda table: table.assign(patient=table.index), "'patient'.* a level for each"),
        (lambda table: table.assign(age=np.inf), "'age'.* infinite"),
        (lambda table: table.assign(day=pd.Timestamp(2020, 1, 1)), "'day'.* real numbers"),
        (lambda table: table.to_dict("list"), "A dict is by mode"),
        (lambda table: "site", "covariates must be"),
    ],
)
def test_bad_covariates_are_named(spoil, words):
    X, covariates = study()
    covariates.index = [f"p{i}" for i in range(N)]
    with pytest.raises(ValueError, match=words):
        fit(pd.DataFrame(X, covariates.index), spoil(covariates))


def test_predict_names_what_it_lacks(model):
    X, covariates = study()
    with pytest.raises(ValueError, match="new slices need them too"):
        model.predict(X)
    with pytest.raises(ValueError, match="lacks the column 'age'"):
        model.predict(X, covariates=covariates[["site"]])
    with pytest.raises(ValueError, match="fitted with none"):
        fit(X, None).predict(X, covariates=covariates)
