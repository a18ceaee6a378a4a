"""What earlier releases saved opens, and answers as it did. Those files are never rewritten."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reference
from scipy.cluster.hierarchy import fcluster

import tensorcocluster as tcc

SAVED = Path(__file__).parents[1] / "saved"


def round_trip(result):
    tcc.save(result, file := io.BytesIO())
    return tcc.load(file)


def names_of(result):
    solution = result[0] if isinstance(result, tcc.SolutionPath) else result
    return [labels.index for labels in solution.named_labels()]


def test_early_dates_that_format_2_wrote_as_text_open():
    days, months, years = names_of(tcc.load(SAVED / "format2_dates.tcc"))
    assert (days[0].year, days[0].month, days[0].day) == (1, 2, 8)
    assert (months[1].year, months[1].month) == (-44, 4) and years.year.tolist() == [-525, -524]


def test_awkward_indexes_that_format_1_wrote_open():
    path = tcc.load(SAVED / "format1_indexes.tcc")
    holidays, months, london, prices = names_of(path)
    assert holidays.day.tolist() == [24, 26, 27] and months.freq == pd.DateOffset(months=1)
    assert str(london[1]) == "2024-03-31 12:00:00+01:00" and "London" in str(london.tz)
    assert prices.dtype == pd.ArrowDtype(pa.decimal128(5, 2)) and str(prices[0]) == "1.50"


def test_files_of_format_1_still_open():
    model, solution, path = (
        tcc.load(SAVED / f"format1_{kind}.tcc") for kind in ("estimator", "solution", "path")
    )
    genes, samples = model.named_labels()
    assert genes.to_dict() == {"a": 0, "b": 1, "c": 0, "d": 1}
    assert samples.to_dict() == {"x": 0, "y": 0, "z": 1}
    assert (genes.name, model.n_clusters, model.n_clusters_) == ("gene", (2, 2), (2, 2))
    np.testing.assert_allclose(model.block_means_, [[1, 9], [5, 0]], atol=0.1)
    assert len(model.scores_) == len(model.path_) > 3
    assert model.weights_[0].shape == (4, 4)
    np.testing.assert_allclose(solution.centroids, [0.5, 0.5, 10], atol=1e-3)
    np.testing.assert_allclose(solution.duals[0], [-0.5], atol=1e-3)
    assert path.linkage(0).tolist() == [[0, 1, 2, 2], [2, 3, 9, 3]]
    assert (model.ordered, model.selection) == (None, "bic")
    assert model.linkage("gene")[:2, :2].tolist() in ([[0, 2], [1, 3]], [[1, 3], [0, 2]])
    assert model.cut(1, 3).tolist() == [0, 1, 2]
    assert model.block_table(observed=True)["observed"].tolist() == [4, 2, 4, 2]


def test_a_pickle_of_the_release_of_format_1_still_opens():
    model = pickle.loads((SAVED / "format1_estimator.pickle").read_bytes())
    for each in (model, round_trip(model)):
        assert each.n_clusters_ == (3, 2) and each.get_params()["ordered"] is None
        assert len(each.scores_) == len(each.path_) > 3
        assert reference.same_partition(fcluster(each.linkage(), 3, "maxclust"), each.labels_)
        assert np.array_equal(each.predict(each.centroids_), each.labels_)
        assert each.evidence()["size"].sum() == len(each.slice_table())
        assert "3 clusters" in str(each.summary())


def test_pickles_of_the_release_of_format_2_still_open():
    """One has its data and its evidence. The other came from a Dask array, and has no data."""
    for model in pickle.loads((SAVED / "format2_estimators.pickle").read_bytes()):
        for each in (model, round_trip(model)):
            assert each.n_clusters_ == (3, 2) and each.cut(0, 5).max() == 4
            assert np.array_equal(each.predict(each.centroids_), each.labels_)
            assert "3 clusters" in str(each.summary()) and len(each.slice_table()) == 18


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("unlike units", [("standard", 1)]),
        ("counts", [("pearson", None)]),
        ("counts without data", [("log", None)]),
        ("thin", [("log", None)]),
    ],
)
def test_pickles_of_the_release_of_format_3_predict_what_they_did(name, steps):
    """Each model is stored with some new slices, and the labels that the release gave them."""
    model, new, labels = pickle.loads((SAVED / "format3_estimators.pickle").read_bytes())[name]
    if name == "thin":
        coords, values, shape = new
        new = pytest.importorskip("sparse").COO(coords, values, shape)
    for each in (model, round_trip(model)):
        assert each.normalize_ == steps
        assert np.array_equal(each.predict(new), labels)
        assert f"{each.n_clusters_[0]} clusters" in str(each.summary())
        assert len(each.slice_table()) == len(each.labels_)


def test_files_of_format_3_still_open():
    counts = np.outer([1, 3], np.tile([30, 5], 6))
    model = tcc.load(SAVED / "format3_findings.tcc")
    assert model.normalize_ == [("pearson", None)]
    assert model.predict(np.r_[counts, counts[:, ::-1]]).tolist() == [0, 0, 1, 1]
    model = tcc.load(SAVED / "format3_thin.tcc")
    assert model.plausible_counts(0) == [2, 3] and "Also plausible: 3" in str(model.summary())
    with pytest.raises(ValueError, match="3 pieces"):
        model.cut(2, 2)


def test_a_path_keeps_its_ebic_and_an_old_one_says_that_it_has_none():
    path = tcc.solve_path(tcc.datasets.make_checkerbox((6, 4), 2, noise=0.1, random_state=0)[0])
    assert np.array_equal(round_trip(path).ebic, path.ebic)
    with pytest.raises(ValueError, match=r"no eBIC.*solve_path"):
        tcc.load(SAVED / "format1_path.tcc").best()


def test_a_file_of_format_4_still_opens():
    model = tcc.load(SAVED / "format4_findings.tcc")
    assert model.normalize_ == [("asinh", None)] and "All are separated" in str(model.summary())
    assert model.predict(np.repeat([[7e3, -9], [20, 5e3]], 6, axis=1)).tolist() == [0, 1]


@pytest.mark.parametrize("ending", [".tcc", "_without_data.tcc", ".pickle"])
def test_a_model_of_format_4_still_adjusts_new_slices(ending):
    file = SAVED / f"format4_covariates{ending}"
    model = pickle.loads(file.read_bytes()) if ending == ".pickle" else tcc.load(file)
    new, covariates = [[4, 4, 4, 0, 0, 0], [9, 0, 9, 4, 4, 4]], [["a", 30], ["b", 60]]
    assert model.predict(new, covariates=covariates).tolist() == [0, 1]
    assert model.predict(new, covariates=covariates, reject=True)[1] == 1
    assert "lab (2 batches), age" in str(model.summary())


@pytest.mark.parametrize("is_pickle", [True, False])
def test_a_model_of_release_0_4_keeps_its_own_adjustment(is_pickle):
    """One site alone has one of its groups. That release split the others by site."""
    model, new, sites, told = pickle.loads((SAVED / "release04_sites.pickle").read_bytes())
    model = model if is_pickle else tcc.load(SAVED / "release04_sites.tcc")
    for each in (model, round_trip(model)):
        assert np.array_equal(each.predict(new, covariates=sites), told)
    refitted = tcc.ConvexCoClustering().fit(new, covariates=sites)
    predicted = round_trip(refitted).predict(new + 0.01, covariates=sites)
    assert refitted.n_clusters_[0] == len(set(predicted)) == 3


def test_a_solution_of_format_4_keeps_its_lam_for_each_mode():
    assert tcc.load(SAVED / "format4_lams.tcc").lam == (3, 0)


def test_a_file_of_format_2_still_opens():
    model = tcc.load(SAVED / "format2_estimator.tcc")
    assert (model.ordered, model.n_clusters_) == ("day", (2, 3))
    assert model.mode_labels_[1].tolist() == [0, 0, 1, 1, 2, 2]
    assert model.linkage("day")[:, 3].tolist() == [2, 2, 2, 4, 6]
    assert model.block_table(observed=True)["observed"].sum() == 47
    assert model.scores_[model.path_.lams == model.lam_] == 0


def test_a_file_of_format_2_without_data_still_places_slices():
    model = tcc.load(SAVED / "format2_findings.tcc")
    assert model.predict([[0.2, 0, 5, np.nan], [5, 5.1, 0, 0]]).tolist() == [0, 1]
    assert model.evidence()["size"].tolist() == [8, 8] and model.evidence()["p_value"].max() < 0.01


@pytest.mark.parametrize("is_pickle", [True, False])
def test_results_of_release_0_4_say_what_they_did(is_pickle):
    """The pickle also has some new slices, and what each model answered in that release."""
    stored = pickle.loads((SAVED / "release04.pickle").read_bytes())
    results = stored["results"]
    if not is_pickle:
        results = {name: tcc.load(SAVED / f"release04_{name}.tcc") for name in results}
    assert results["solution"].n_clusters == results["path"].best().n_clusters == (3, 2, 2)
    assert not results["solution"].labels_proved and results["solution"].proof is None
    assert results["solution"].converged and results["solution"].duals[0].shape[1:] == (8, 6)
    for name, told in stored["told"].items():
        model = results[name]
        assert model.labels_proved_ is False and model.summary()
        assert np.array_equal(model.labels_, told["labels"])
        assert np.array_equal(model.cut(0, 5), told["cut"])
        np.testing.assert_allclose(model.linkage(0), told["linkage"], rtol=1e-9)
        assert np.array_equal(model.predict(stored["new"]), told["predicted"])
        assert model.path_[-1].n_clusters == (1, 1, 1)


def test_files_and_pickles_of_format_5_keep_their_proofs():
    """The pickle also has the data and the weights."""
    stored = pickle.loads((SAVED / "format5.pickle").read_bytes())
    for solution in stored["solution"], tcc.load(SAVED / "format5_solution.tcc"):
        assert reference.proves_labels(stored["X"], solution, stored["weights"])
    assert (
        stored["model"].labels_proved_ and tcc.load(SAVED / "format5_estimator.tcc").labels_proved_
    )


def assert_answers(model, new, told):
    assert np.array_equal(model.predict(new, reject=True), told["predicted"])
    assert model.score(new) == pytest.approx(told["score"], rel=1e-6)
    for mode, confidences in enumerate(told["confidences"]):
        np.testing.assert_allclose(model.slice_table(mode)["confidence"], confidences, atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "pearson", "counts", "log", "sparse", "asinh", "codes", "winsorize", "tensor with gaps",
        "far slice and marker", "flat spectrum with gaps",
    ],
)  # fmt: skip
def test_a_model_of_release_0_4_learns_its_embedding_as_it_did(name):
    """If a change to the fit fails this, keep the old rule in `earlier_releases.py`."""
    model, new, told = pickle.loads((SAVED / "release04_rules.pickle").read_bytes())[name]
    for each in model, round_trip(model), pickle.loads(pickle.dumps(model)):
        assert_answers(each, new, told)
    if name == "flat spectrum with gaps":
        assert_answers(tcc.load(SAVED / "release04_gaps.tcc"), new, told)


@pytest.mark.parametrize("name", ["adjusted", "unclustered"])
def test_files_and_pickles_of_format_6_answer_as_they_did(name):
    stored = pickle.loads((SAVED / "format6.pickle").read_bytes())
    model, new, known, labels, features = stored[name]
    for each in model, tcc.load(SAVED / f"format6_{name}.tcc"):
        assert np.array_equal(each.predict(new, **known), labels)
        np.testing.assert_allclose(each.transform(new, **known), features, atol=1e-5)


def test_a_file_and_a_pickle_of_format_7_keep_their_levels_and_groups():
    """The pickle also has the model's cuts, from one cluster up."""
    model, cuts = pickle.loads((SAVED / "format7.pickle").read_bytes())
    for each in model, tcc.load(SAVED / "format7_estimator.tcc"):
        assert (each.n_clusters, each.min_cluster_size) == ({0: range(5, 8)}, {0: 3})
        assert np.array_equal([each.cut(0, count) for count in range(1, 21)], cuts)
        assert "2 groups, those of cut(0, 2)" in str(each.summary())
