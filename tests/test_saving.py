import datetime
import json
import pickle
import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from scipy.cluster.hierarchy import fcluster
from sklearn.exceptions import NotFittedError

import tensorcocluster as tcc
from tensorcocluster._saving import archive

X, _ = tcc.datasets.make_checkerbox((6, 4), 2, noise=0.1, random_state=0)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "result.tcc"


def round_trip(result, file):
    tcc.save(result, file)
    return tcc.load(file)


def assert_same_solution(found, expected):
    for name in (
        "lam",
        "objective",
        "gap",
        "converged",
        "exact",
        "n_iter",
        "labels",
        "duals",
        "history",
    ):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))
    assert type(found.centroids) is type(expected.centroids)
    assert np.array_equal(found.centroids, expected.centroids)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_solution_comes_back_whole_and_warm_starts(file, dtype):
    weights = tcc.fusion_weights(X, modes=0)
    solution = tcc.solve(X.astype(dtype), 0.5, weights=weights)
    loaded = round_trip(solution, file)
    assert_same_solution(loaded, solution)
    assert loaded.centroids.dtype == dtype
    assert tcc.solve(X, 0.5, weights=weights, warm_start=loaded).n_iter <= solution.n_iter


def test_a_path_comes_back_whole(file):
    path = tcc.solve_path(X, exact=False)
    loaded = round_trip(path, str(file))
    for found, expected in zip(loaded, path, strict=True):
        assert_same_solution(found, expected)
    assert np.array_equal(loaded.linkage(0), path.linkage(0))


def test_an_estimator_comes_back_whole_and_fits_again(file):
    named = xr.DataArray(
        X,
        {"g": list("abcdef"), "size": ("g", np.arange(6)), "on": np.datetime64("2020-01-02")},
        ("g", "s"),
        "x",
    )
    options = {
        "weights": {"g": 1 - np.eye(6)},
        "random_state": np.random.default_rng(1),
        "q": np.inf,
    }
    model = tcc.ConvexCoClustering({"g": np.int64(2)}, **options).fit(named)
    loaded = round_trip(model, file)
    assert set(vars(loaded)) == set(vars(model))
    xr.testing.assert_identical(loaded.centroids_, model.centroids_)
    pd.testing.assert_frame_equal(loaded.block_table(), model.block_table())
    assert np.array_equal(loaded.scores_, model.scores_)
    assert (loaded.weights_[0] != model.weights_[0]).nnz == 0
    assert loaded.random_state.random() == model.random_state.random()
    assert np.array_equal(loaded.fit(named).labels_, model.labels_)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 14, 2, name="n"),
        pd.Index(["<a>", "é", "漢", "", "a", "a"], name=("two", 1)),
        pd.Index([1, "1", 1.5, None, (1, "x"), datetime.date(2020, 1, 2)]),
        pd.Index([1, 2, pd.NA, 4, 5, 6], dtype="Int32"),
        pd.Index(list("abcdef"), dtype="string[pyarrow]"),
        pd.Index([0.5, np.nan, np.inf, 1, 2, 3]),
        pd.date_range("2020-03-27", periods=6, tz="Europe/Paris"),
        pd.timedelta_range("1s", periods=6),
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.interval_range(0, 6),
        pd.CategoricalIndex(list("abcabc"), list("cbaz"), ordered=True),
        pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["x", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_names_of_every_kind_come_back(file, index):
    solution = tcc.solve(pd.DataFrame(X, index), 0.5)
    pd.testing.assert_frame_equal(round_trip(solution, file).centroids, solution.centroids)


def test_a_dask_result_is_streamed_to_the_file(file):
    solution = tcc.solve(da.from_array(X, 2), 0.01)
    loaded = round_trip(solution, file)
    assert np.array_equal(loaded.centroids, solution.centroids.compute())
    assert np.array_equal(loaded.duals[1], solution.duals[1].compute())


def test_a_failed_save_leaves_the_old_file_whole(file, monkeypatch):
    tcc.save(tcc.solve(X, 0.5), file)
    before = file.read_bytes()
    with pytest.raises(TypeError, match="without pickle"):
        tcc.save(tcc.solve(pd.DataFrame(X, [object() for _ in X]), 0.5), file)

    def fill_the_disk(stream, array):
        raise OSError("No space left on device")

    monkeypatch.setattr(archive, "_write_array", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        tcc.save(tcc.solve(X, 1.0), file)
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]


def test_what_cannot_be_saved_is_refused(file):
    with pytest.raises(TypeError, match="result must be"):
        tcc.save(file, tcc.solve(X, 0.5))
    with pytest.raises(NotFittedError):
        tcc.save(tcc.ConvexCoClustering(), file)
    with pytest.raises(FileNotFoundError, match="folder"):
        tcc.save(tcc.solve(X, 0.5), file / "inner.tcc")


def test_truncated_damaged_foreign_and_newer_files_are_refused(file):
    solution = tcc.solve(X, 0.5)
    tcc.save(solution, file)
    whole = file.read_bytes()
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            tcc.load(file)
    means = solution.block_means.tobytes()
    file.write_bytes(whole.replace(means, bytes(len(means))))
    with pytest.raises(ValueError, match="damaged"):
        tcc.load(file)
    with open(file, "wb") as stream:
        np.savez(stream, X=X)
    with pytest.raises(ValueError, match="not a tensorcocluster file"):
        tcc.load(file)
    with zipfile.ZipFile(file, "w") as newer:
        newer.writestr("manifest.json", json.dumps({"format": "tensorcocluster", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*newer.*Upgrade"):
        tcc.load(file)


def test_files_of_format_1_still_open():
    """These files are never to be written again: every release must read them as they are."""
    folder = Path(__file__).parent / "saved"
    model, solution, path = (
        tcc.load(folder / f"format1_{kind}.tcc") for kind in ("estimator", "solution", "path")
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


def test_a_pickle_of_the_release_of_format_1_still_opens(file):
    model = pickle.loads((Path(__file__).parent / "saved/format1_estimator.pickle").read_bytes())
    for each in (model, round_trip(model, file)):
        assert each.n_clusters_ == (3, 2) and each.get_params()["ordered"] is None
        assert len(each.scores_) == len(each.path_) > 3
        assert reference.same_partition(fcluster(each.linkage(), 3, "maxclust"), each.labels_)


def test_a_file_of_format_2_still_opens():
    model = tcc.load(Path(__file__).parent / "saved/format2_estimator.tcc")
    assert (model.ordered, model.n_clusters_) == ("day", (2, 3))
    assert model.mode_labels_[1].tolist() == [0, 0, 1, 1, 2, 2]
    assert model.linkage("day")[:, 3].tolist() == [2, 2, 2, 4, 6]
    assert model.block_table(observed=True)["observed"].sum() == 47
    assert model.scores_[model.path_.lams == model.lam_] == 0


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_automatic_fit_keeps_its_trees_and_its_path(file, wrap):
    values = tcc.datasets.make_checkerbox((30, 12), (3, 2), noise=0.3, random_state=0)[0]
    values[0, 0] = np.nan
    model = tcc.ConvexCoClustering().fit(wrap(values))
    loaded = round_trip(model, file)
    assert np.array_equal(loaded.linkage(), model.linkage())
    assert np.array_equal(loaded.cut(0, 7), model.cut(0, 7))
    assert np.array_equal(loaded.path_.n_clusters, model.path_.n_clusters)
    assert np.array_equal(loaded.scores_, model.scores_)
    pd.testing.assert_frame_equal(*(m.block_table(observed=True) for m in (loaded, model)))
