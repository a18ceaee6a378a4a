import datetime
import io
import json
import os
import pickle
import tracemalloc
import zipfile
import zoneinfo
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reference
import scipy.sparse as sp
import xarray as xr
from dateutil import relativedelta, tz
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import NotFittedError

import tensorcocluster as tcc
from tensorcocluster._auto import fitted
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


ZONES = [None, "UTC", "Asia/Tokyo", "dateutil/Europe/London", tz.tzutc(), tz.tzoffset("x", 5400)]
FREQUENCIES = [
    "D", "2h", "QE", "W-TUE", "SME", "bh", pd.DateOffset(months=1), 2 * pd.DateOffset(days=3),
    pd.DateOffset(weeks=1, weekday=relativedelta.FR(1)), pd.offsets.Easter(),
    pd.offsets.CDay(holidays=["2024-12-25"]), pd.offsets.CDay(weekmask="Sun Tue"),
    pd.offsets.CustomBusinessHour(start="10:00", end="13:00"),
    pd.offsets.CBMonthEnd(holidays=["2024-12-31"]),
]  # fmt: skip
DATES = st.builds(
    lambda zone, freq, unit: pd.date_range("2024-12-20", periods=6, tz=zone, freq=freq, unit=unit),
    *map(st.sampled_from, (ZONES, FREQUENCIES, ["s", "us", "ns"])),
)
ITEMS = {
    pa.decimal128(7, 2): st.decimals(-99, 99, places=2),
    pa.date32(): st.dates(),
    pa.time64("us"): st.times(),
    pa.binary(): st.binary(max_size=3),
    pa.uint64(): st.integers(0, 2**64 - 1),
    pa.large_string(): st.text(max_size=3),
}


def six(items):
    return st.lists(items, min_size=6, max_size=6)


FLAT = st.one_of(
    DATES,
    *(
        six(each | st.none()).map(partial(pd.Index, dtype=pd.ArrowDtype(k)))
        for k, each in ITEMS.items()
    ),
    six(st.one_of(st.floats(), st.text(max_size=3), st.integers(), st.dates())).map(pd.Index),
)
INDEXES = st.one_of(
    FLAT,
    DATES,
    DATES.map(lambda dates: pd.CategoricalIndex(dates[::-1])),
    DATES.map(lambda dates: pd.IntervalIndex.from_arrays(dates, dates + pd.Timedelta("1h"))),
    st.tuples(DATES, FLAT).map(pd.MultiIndex.from_arrays),
)


@settings(max_examples=150)
@given(INDEXES)
@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_whatever_index_is_saved_comes_back(index):
    solution = tcc.solve(pd.DataFrame(X, index), 0.0, weights=[None, None])
    loaded = round_trip(solution, io.BytesIO()).centroids.index
    for level in range(index.nlevels):
        found, expected = (each.get_level_values(level) for each in (loaded, index))
        assert list(map(str, found)) == list(map(str, expected))
    assert getattr(loaded, "freq", None) == getattr(index, "freq", None)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind not in "OU":
        assert loaded.dtype == index.dtype


SECONDS = datetime.timedelta(hours=5, seconds=21)
ODD_ZONES = [
    *ZONES, "Europe/Berlin", zoneinfo.ZoneInfo("America/New_York"), datetime.timezone(SECONDS),
    tz.tzoffset(None, SECONDS), pa.array([0], pa.timestamp("s", "+01:30")).to_pandas().dt.tz,
]  # fmt: skip


def moments(first, step, unit="s"):
    return pd.DatetimeIndex((first + step * np.arange(7)).astype(f"datetime64[{unit}]"))


# Half-hours across the two clock changes of 2024, and days in any era.
ZONED = st.builds(
    lambda first, zone, unit: (
        moments(first, 1800).as_unit(unit).tz_localize("UTC").tz_convert(zone)
    ),
    *map(st.sampled_from, ([1711841400, 1729985400, 1730610000], ODD_ZONES, ["s", "ms", "ns"])),
)
ANCIENT = st.integers(-(10**11), 10**12).map(lambda first: moments(first, 86400))
PERIODS = st.builds(
    lambda first, freq: pd.PeriodIndex.from_ordinals(first + np.arange(7), freq=freq),
    st.integers(-900_000, 9000),
    st.sampled_from(["D", "M", "Q-NOV", "Y", "W-TUE", "2h", "us"]),
)
ARROW_TIMES = st.builds(
    lambda items, kind: pd.Index(
        pd.arrays.ArrowExtensionArray(pa.array(items, f"int{kind.bit_width}").cast(kind))
    ),
    six(st.integers(-(2**31), 2**31 - 1) | st.none()),
    st.sampled_from(
        [pa.timestamp("s", "+01:30"), pa.timestamp("ms", "Europe/Paris"), pa.timestamp("ns"),
         pa.date32(), pa.duration("us")]
    ),
)  # fmt: skip
SERIES = st.one_of(ZONED, ANCIENT, PERIODS)
TIMES = st.one_of(
    SERIES.map(lambda index: index[:6].rename("when")),
    SERIES.map(lambda index: index[:5].insert(2, pd.NaT)),
    SERIES.map(lambda index: pd.Index([*index[:5], "other"], object)),
    SERIES.map(lambda index: pd.CategoricalIndex(index[:6])),
    SERIES.map(lambda index: pd.MultiIndex.from_arrays([index[:6], index[1:]])),
    ZONED.map(lambda index: pd.Index(index[:6].to_pydatetime(), object)),
    ZONED.map(pd.IntervalIndex.from_breaks),
    ANCIENT.map(partial(pd.IntervalIndex.from_breaks, closed="left")),
    ANCIENT.map(lambda index: index[1:] - index[0]),
    ARROW_TIMES,
)


@settings(max_examples=300)
@given(TIMES)
def test_dates_of_every_kind_equal_what_was_saved(index):
    solution = tcc.solve(pd.DataFrame(X, index), 0.0, weights=[None, None])
    loaded = round_trip(solution, io.BytesIO()).centroids.index
    assert type(loaded) is type(index) and loaded.dtype == index.dtype
    assert loaded.equals(index) and loaded.names == index.names


def test_no_flipped_bit_loads_other_numbers():
    solution, file = tcc.solve(X, 0.5), io.BytesIO()
    tcc.save(solution, file)
    whole, refused = file.getvalue(), 0
    for place in range(len(whole)):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << place % 8
        try:
            assert_same_solution(tcc.load(io.BytesIO(flipped)), solution)
        except ValueError:
            refused += 1
    assert refused > len(whole) / 2


def with_member(result, which, content):
    """Put other bytes, with a valid CRC, in the place of the array `which`."""
    tcc.save(result, file := io.BytesIO())
    np.save(wanted := io.BytesIO(), which)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            is_it = old.read(name) == wanted.getvalue()
            new.writestr(name, content if is_it else old.read(name), zipfile.ZIP_DEFLATED)
    return changed


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_parts_that_do_not_fit_each_other_are_refused():
    model = tcc.ConvexCoClustering().fit(X)
    tree, levels = model._hierarchies[0], model._levels(0)
    for part, other in [
        (model.labels_, model.labels_ + 1),
        (model.labels_, model.labels_[1:]),
        (model.block_means_, model.block_means_[1:]),
        (X, X.T.copy()),
        (tree.graph.tails, tree.graph.tails + 9),
        (tree.linkage, tree.linkage[::-1].copy()),
        (levels.sources, levels.sources + 1),
        (levels.finest, levels.finest // 2),
    ]:
        with pytest.raises(ValueError, match=r"damaged.*do not fit"):
            tcc.load(with_member(model, part, npy(other)))


def test_a_small_file_cannot_ask_for_much_memory():
    solution = tcc.solve(X, 0.5)
    claim = npy(np.zeros(1)).replace(b"(1,), }" + b" " * 10, b"(10000000000,), }")
    files = [with_member(solution, solution.block_means, c) for c in (claim, npy(np.zeros(2**23)))]
    tracemalloc.start()
    for file in files:
        with pytest.raises(ValueError, match=r"damaged.*claim"):
            tcc.load(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.skipif(os.name != "posix", reason="uses permissions and a pipe")
@pytest.mark.parametrize("write", [tcc.save, tcc.plot.report])
def test_a_private_file_stays_private_and_a_pipe_a_pipe(write, file, monkeypatch):
    model, modes = tcc.ConvexCoClustering().fit(X), []
    file.touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda draft: modes.append(os.fstat(draft).st_mode & 0o777))
    write(model, file)
    assert modes == [0o600] == [file.stat().st_mode & 0o777]
    os.mkfifo(pipe := file.with_name("pipe"))
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(tcc.load if write is tcc.save else Path.read_bytes, pipe)
        write(model, pipe)
    assert pipe.is_fifo() and received.result()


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


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_automatic_fit_keeps_its_trees_and_its_path(file, wrap):
    values = reference.distinct_boxes((60, 24), (3, 2), noise=0.3)[0]
    values[0, 0] = np.nan
    model = tcc.ConvexCoClustering().fit(wrap(values))
    loaded = round_trip(model, file)
    assert np.array_equal(loaded.linkage(), model.linkage())
    assert np.array_equal(loaded.cut(0, 7), model.cut(0, 7))
    assert np.array_equal(loaded.path_.n_clusters, model.path_.n_clusters)
    assert np.array_equal(loaded.scores_, model.scores_)
    pd.testing.assert_frame_equal(*(m.block_table(observed=True) for m in (loaded, model)))
    for again in (loaded, pickle.loads(pickle.dumps(loaded)), round_trip(loaded, file)):
        assert np.array_equal(again.predict(values + 0.01), model.labels_)
        pd.testing.assert_frame_equal(again.slice_table(1), model.slice_table(1))
        assert "All are separated" in str(again.summary())


def test_evidence_is_saved_and_without_data_cannot_be_made(file):
    values = reference.distinct_boxes((6, 4), 2, noise=0.1)[0]
    model = tcc.ConvexCoClustering().fit(da.from_array(values))
    evidence = model.evidence(0)
    pd.testing.assert_frame_equal(round_trip(model, file).evidence(0), evidence)
    with pytest.raises(ValueError, match=r"evidence needs the fitted data.*Dask"):
        tcc.load(file).evidence(1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_proof_comes_back_whole(file, dtype):
    values, weights = reference.small_problem((9, 7, 4))
    values = values.astype(dtype)
    asked = tcc.solve(values, 1.7, weights=weights, prove_labels=True)
    for solution in asked, tcc.solve_for(values, asked.n_clusters, weights=weights):
        for found in round_trip(solution, file), pickle.loads(pickle.dumps(solution)):
            assert_same_solution(found, solution)
            assert found.labels_proved and reference.proves_labels(values, found, weights)
    model = tcc.ConvexCoClustering(lam=1.7, weights=weights).fit(values)
    assert round_trip(model, file).labels_proved_


def refuse(*arguments, **keywords):
    raise AssertionError("a rule of the fit was asked")


def planted(kind):
    values, (rows, _) = reference.distinct_boxes((60, 24), (3, 2), noise=0.3)
    rng = np.random.default_rng(0)
    if kind == "gaps":
        return np.where(rng.random(values.shape) < 0.1, np.nan, values), {}, {}
    if kind == "sparse":
        return sp.csr_array(1.0 * rng.poisson(0.3 * (values > 0))), {"normalize": "pearson"}, {}
    if kind == "covariates":
        labs = rng.integers(2, size=len(rows))
        return values + np.outer(labs, np.arange(24)), {}, {"covariates": labs.astype(str)}
    if kind == "thin":
        places = 50 * rng.integers(3, size=9000) + rng.integers(50, size=(3, 9000))
        return pytest.importorskip("sparse").COO(places, np.ones(9000), (150,) * 3), {}, {}
    if kind == "lam":
        return values, {"lam": 0.5, "normalize": "standard"}, {}
    return rng.normal(size=(1200, 1)) + values[np.arange(1200) % 60], {"modes": 1}, {}


@pytest.mark.parametrize("kind", ["gaps", "sparse", "covariates", "thin", "lam", "unclustered"])
def test_a_saved_model_predicts_without_the_rules_of_the_fit(kind, file, monkeypatch):
    values, options, known = planted(kind)
    model = tcc.ConvexCoClustering(**options).fit(values, **known)
    restored = round_trip(model, file), pickle.loads(pickle.dumps(model))
    fresh, new = tcc.ConvexCoClustering(**options).fit(values, **known), 1.1 * values

    def answers(each):
        of_columns = each.predict(new, 1, reject=True), each.slice_table(1).to_numpy()
        return *of_columns, each.predict(new, **known), each.transform(new, **known)

    expected = answers(fresh)
    monkeypatch.setattr(fitted, "embed", refuse)
    monkeypatch.setattr(fitted, "normalized", refuse)
    for each in restored:
        for found, wanted in zip(answers(each), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"lam": 0.0}, {"lam": np.inf}, {"modes": []}])
@pytest.mark.parametrize(
    "values", [[1.0], [0.0, 0.1, 5.0], np.zeros((5, 3)), [[1, np.nan], [np.nan] * 2], X[:, None]]
)
@pytest.mark.filterwarnings("ignore:X has no observed entry")
def test_a_model_of_degenerate_data_is_saved(values, options, file):
    model = tcc.ConvexCoClustering(**options).fit(values)
    for each in round_trip(model, file), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(each.predict(values), model.labels_)


def test_a_model_too_large_to_embed_is_still_saved(file, monkeypatch):
    def run_out(*arguments):
        raise MemoryError

    model = tcc.ConvexCoClustering().fit(X)
    with monkeypatch.context() as patched:
        patched.setattr(fitted, "embed", run_out)
        loaded = round_trip(model, file)
    assert np.array_equal(loaded.predict(X + 0.01), model.labels_)
