"""Tables as people hold them, what spreadsheets leave in them, and `normalize`."""

import io

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import reference
import scipy.sparse as sp
import xarray as xr
from scipy.stats import zscore

import tensorcocluster as tcc

VALUES, TRUTH = reference.distinct_boxes((24, 6), (3, 2), noise=0.1)
FRAME = pd.DataFrame(VALUES + 9).add_prefix("gene").rename(index="cell{}".format)


def fit(X):
    return tcc.ConvexCoClustering().fit(X)


def reread(table, written=None, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**written or {})), **options)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, pa.record_batch])
def test_polars_and_arrow_keep_names_and_refuse_dates_and_text(convert):
    plain = FRAME.reset_index(drop=True)
    model = fit(convert(plain.mask(plain == plain.iloc[0, 0])))
    assert model.named_labels()[1].index.tolist() == list(FRAME) == list(model.feature_names_in_)
    assert reference.same_partitions(model.mode_labels_, TRUTH)
    assert np.array_equal(model.predict(convert(plain.iloc[:, ::-1])), model.labels_)
    with pytest.raises(ValueError, match="'day' holds dates"):
        fit(convert(plain.assign(day=pd.date_range("2020", periods=24))))
    with pytest.raises(ValueError, match=r"'dose' holds text, such as 'n\.d\.' in row 5"):
        fit(convert(plain.assign(dose=["1"] * 5 + ["n.d."] + ["2"] * 18)))


@pytest.mark.parametrize("hold", [np.asarray, sp.csr_matrix])
def test_anndata_has_its_names(hold):
    counts = np.random.default_rng(0).poisson(8 * (TRUTH[0][:, None] == np.arange(6) % 3)) * 1.0
    cells = anndata.AnnData(hold(counts), FRAME[[]], FRAME.T[[]])
    normal = tcc.normalize(cells, "counts")
    assert type(normal.X) is type(cells.X) and cells.X.sum() == counts.sum()
    model = tcc.ConvexCoClustering(3, modes="obs").fit(normal)
    assert model.slice_table("obs").index.equals(FRAME.index)
    assert reference.same_partition(model.labels_, TRUTH[0])


def test_a_list_of_frames_is_aligned_by_name():
    shuffled = [(FRAME + k).sample(frac=1, random_state=k).iloc[:, ::-1] for k in (1, 2)]
    solution = tcc.solve([FRAME, *shuffled], 0.0)
    assert np.array_equal(solution.centroids, [FRAME + k for k in range(3)])
    assert solution.named_labels()[1].index.equals(FRAME.index)
    with pytest.warns(UserWarning, match="lack names along axis 0, such as 'cell0'"):
        assert fit([FRAME, FRAME[1:]]).slice_table(1)["observed"].tolist() == [0.5] + [1] * 23
    with pytest.warns(UserWarning, match=r"share no name.*by position"):
        fit([FRAME, FRAME.add_prefix("x")])
    with pytest.raises(ValueError, match="some repeat"):
        fit([FRAME, FRAME.iloc[[0, *range(23)]]])


def test_a_long_table_is_told_how_to_become_a_tensor():
    index = pd.MultiIndex.from_product(
        [list("abcd"), [1, 2, 3], [7, 9]], names=["who", "day", "ml"]
    )
    series = pd.Series(VALUES[:, 0], index, name="level")
    with pytest.warns(UserWarning, match=r"MultiIndex.*X\.to_xarray\(\)"):
        assert len(fit(series).n_clusters_) == 1
    with pytest.raises(ValueError, match="long table") as refusal:
        fit(X := series.reset_index())
    advice = str(refusal.value).partition("pass ")[2].partition(", which")[0]
    assert eval(advice, {"X": X}).shape == (4, 3, 2)
    with pytest.warns(UserWarning, match=r"long table.*to_xarray"):
        fit(X.assign(who=np.arange(24) // 6))


def advice_for(X):
    with pytest.raises(ValueError, match="holds text") as refusal:
        fit(X)
    return str(refusal.value).partition("pass ")[2].partition(", which")[0]


def test_the_advice_keeps_absent_counts_zero_and_measurements_off_the_axes():
    rng = np.random.default_rng(0)
    counts = rng.poisson(1.5, (8, 24))
    start, hour = np.nonzero(counts)
    rain, trips = rng.integers(6, size=len(hour)) / 2, counts[start, hour]
    X = pd.DataFrame({"rain": rain, "start": start.astype(str), "hour": hour, "trips": trips})
    assert np.array_equal(eval(advice_for(X), {"X": X}), counts)
    levels = X.assign(trips=trips / 7)
    assert np.array_equal(np.isnan(eval(advice_for(levels), {"X": levels})), counts == 0)
    # Two rows share their keys, and only a measurement tells them apart.
    assert not advice_for(pd.concat([X, X[:1].assign(rain=9.0, trips=99)]))


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [("<LOD", "na_values"), ("−1.5", "typographic"), ("1,5", "decimal="), ("1 200", "thousands=")],
)
def test_the_cell_that_is_no_number_is_quoted(cell, remedy):
    table = FRAME.astype(object)
    table.iloc[17, 3] = cell
    with pytest.raises(ValueError, match=f"'gene3'.*'{cell}' in row 'cell17'.*{remedy}"):
        fit(reread(table, index_col=0))


@pytest.mark.parametrize("separator", [";", "\t"])
@pytest.mark.parametrize("index_col", [None, 0])
def test_another_separator_is_named(separator, index_col):
    with pytest.raises(ValueError, match=r"another separator.*sep="):
        fit(reread(FRAME, {"sep": separator}, index_col=index_col))


def test_a_comma_in_a_name_is_no_separator():
    assert fit(FRAME[["gene0"]].add_suffix(", mg, dry")).n_clusters_[1] == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (reread(FRAME.reset_index(drop=True)), "'Unnamed: 0'.*index_col"),
        (pd.concat([FRAME, FRAME.sum().round(1).to_frame("Total").T]), "row 'Total' is the sum"),
        (FRAME.assign(all=FRAME.sum(axis=1)), "column 'all' is the sum"),
        (FRAME.reindex([*FRAME.index, "blank"]), "no observed entry.*'blank'"),
        (FRAME.assign(**{"Unnamed: 7": np.nan}), "no observed entry.*'Unnamed: 7'"),
    ],
)
def test_leftovers_of_a_spreadsheet_are_named(table, message):
    with pytest.warns(UserWarning, match=message):
        fit(table)


@pytest.mark.parametrize("mode", [None, 0, "c"])
def test_standard_is_the_z_score(mode):
    values = np.random.default_rng(0).lognormal(size=(5, 4, 3))
    values[0, 1, 2] = np.nan
    found = tcc.normalize(xr.DataArray(values, dims=list("abc")), "standard", mode=mode)
    axes = tuple(np.delete(range(3), {None: 1, 0: 0, "c": 2}[mode]))
    centred = values - np.nanmean(values, axes, keepdims=True)
    np.testing.assert_allclose(found.values, centred / np.nanstd(values, axes, keepdims=True))


def test_a_constant_column_and_a_vector():
    assert not tcc.normalize(FRAME.assign(gene0=0.1), "standard")["gene0"].any()
    np.testing.assert_allclose(
        tcc.normalize(VALUES[:, 0] * 1e200, "standard"), zscore(VALUES[:, 0])
    )


@pytest.mark.parametrize("method", ["standard", "counts"])
@pytest.mark.parametrize(
    "hold",
    [pd.DataFrame, pl.DataFrame, xr.DataArray, da.from_array, np.ma.masked_invalid, sp.coo_matrix],
)
def test_the_container_comes_back(hold, method):
    counts = np.random.default_rng(0).poisson(0.6, (12, 9)).astype(np.float32)
    counts[:, 0] += 1  # an empty row would be left out of the columns' means
    counts[2, 3] = np.nan
    given = hold(counts.copy())
    found, expected = tcc.normalize(given, method), tcc.normalize(counts, method)
    assert type(found) is type(given)
    if sp.issparse(found) and method == "counts":
        assert found.nnz == given.nnz
        found = found.toarray() - np.nanmean(found.toarray(), axis=0)
    found = found.toarray() if sp.issparse(found) else np.asarray(found)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("shape", "level"), [((200, 60), 2), ((400, 500), -2), ((90, 12, 8), 0)])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_poisson_noise_with_unequal_totals_is_one_cluster(shape, level, missing):
    rng = np.random.default_rng(0)
    rates = np.multiply.outer(rng.lognormal(0, 0.8, shape[0]), rng.lognormal(level, 1, shape[1:]))
    counts = np.where(rng.random(shape) < missing, np.nan, rng.poisson(rates))
    assert set(fit(tcc.normalize(counts, "counts")).n_clusters_) == {1}


def test_what_normalize_refuses():
    with pytest.raises(ValueError, match=r"negative entries.*standard"):
        tcc.normalize(VALUES, "counts")
    with pytest.raises(ValueError, match="method must be one of"):
        tcc.normalize(VALUES, "cube")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_column_that_is_constant_up_to_rounding_is_constant(dtype):
    shares = np.random.default_rng(0).dirichlet(np.ones(7), 90).astype(dtype)
    faint = 1 + 300 * np.finfo(dtype).eps * (np.arange(90) % 2).astype(dtype)
    found = tcc.normalize(np.column_stack([shares.sum(axis=1), faint]), "standard")
    assert not found[:, 0].any() and np.allclose(abs(found[:, 1]), 1, atol=0.01)


@pytest.mark.parametrize("method", ["standard", "counts"])
def test_one_sample_has_nothing_to_standardise_over(method):
    with pytest.warns(UserWarning, match="nothing to standardise over"):
        tcc.normalize(FRAME[:1], method)


@pytest.mark.parametrize("hold", [np.asarray, sp.csr_array, da.from_array, lambda X: [X, 2 * X]])
@pytest.mark.parametrize("fill", [0, np.nan])
def test_one_triangle_of_distances_is_named(hold, fill):
    distances = np.linalg.norm(VALUES[:, None] - VALUES, axis=2)
    for side, is_kept in ("lower", np.tri(24)), ("upper", np.tri(24).T):
        with pytest.warns(UserWarning, match=f"only its {side} triangle.*mirror"):
            fit(hold(np.where(is_kept, distances, fill)))
    assert fit(hold(distances)).n_clusters_[-1] > 1
    assert fit(np.kron([[0, 1], [0, 0]], np.ones((8, 8)))).n_clusters_ == (2, 2)


def test_sparse_ratings_are_not_called_counts():
    rng = np.random.default_rng(0)
    is_rated = rng.random((200, 80)) < 0.2 * rng.lognormal(0, 0.5, (200, 1))
    text = str(fit(sp.csr_array(rng.integers(1, 6, (200, 80)) * is_rated)).summary())
    assert "NaN" in text and "raw counts" not in text
    assert "NaN" not in str(fit(sp.csr_array(rng.poisson(0.4, (200, 80)))).summary())


@pytest.mark.parametrize(
    ("text", "polars", "arrow"),
    [
        (b"a,b\n1,<3\n2,4\n2,5\n", "null_values=", "ConvertOptions"),
        (b"a;b\n1;2\n3;4\n", "separator=", "delimiter="),
        (b'a,b\n"1,5",2\n3,4\n', "decimal_comma", "decimal_point"),
        (b"a,b\nx,2\ny,4\n", r"X\.drop", "drop_columns"),
    ],
)
def test_advice_names_the_arguments_of_the_callers_library(text, polars, arrow):
    with pytest.raises(ValueError, match=polars):
        fit(pl.read_csv(text))
    with pytest.raises(ValueError, match=arrow):
        fit(pyarrow.csv.read_csv(io.BytesIO(text)))
