"""Every argument that may come with names, in every container, with every kind of names.

A shuffled table with names must have the effect of the bare array in the order of X.
"""

import functools
import io
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr

import tensorcocluster as tcc
from tensorcocluster.plot._annotations import read_annotations

N = 12
ORDER = np.array([7, 2, 11, 0, 5, 9, 3, 10, 1, 6, 4, 8])
VALUES, KNOWN = np.random.default_rng(0).uniform(1, 9, (2, N, 3))
COLUMNS = ["a", "b", "c"]
CHAIN = np.diag(np.arange(1.0, N), 1) + np.diag(np.arange(1.0, N), -1)

DAYS = pd.date_range("2020-01-01", periods=N, name="who")
MONTHS = pd.period_range("2020-01", periods=N, freq="M", name="who")
TEXT = pd.Index([f"s{i}" for i in range(N)], name="who")
IDS = pd.Index(100 + np.arange(N) ** 2, name="who")
FROM_ZERO = pd.RangeIndex(N, name="who")
# Swapping the levels gives the same pairs.
WELLS = pd.MultiIndex.from_tuples(
    [(i, j) for i in range(4) for j in range(4) if i != j], names=["row", "column"]
)
VISITS = pd.MultiIndex.from_product([list("xyz"), DAYS[:4]], names=["patient", "day"])

# The names of X, and the same names as the other table has them.
SAME_NAMES = {
    "text": (TEXT, TEXT),
    "integers": (IDS, IDS),
    "ids from zero": (FROM_ZERO, FROM_ZERO),
    "shuffled ids from zero": (FROM_ZERO[np.argsort(ORDER)],) * 2,
    "integers and floats": (IDS, IDS.astype(float)),
    "integers and text": (IDS, IDS.astype(str)),
    "text and integers": (IDS.astype(str), IDS),
    "text and categories": (TEXT, pd.CategoricalIndex(TEXT, TEXT[::-1], name="who")),
    "dates and text": (DAYS, DAYS.astype(str)),
    "text and dates": (DAYS.astype(str), DAYS),
    "times and days": (DAYS, pd.Index(DAYS.date, name="who")),
    "two units": (DAYS.as_unit("ns"), DAYS.as_unit("s")),
    "two zones": (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "months and text": (MONTHS, MONTHS.astype(str)),
    "swapped levels": (WELLS, WELLS.swaplevel()),
    "dates in a level": (VISITS, VISITS.set_levels(DAYS[:4].astype(str), level=1).swaplevel()),
}
# The same, and a name that the error must show.
OTHER_NAMES = {
    "one misspelt": (TEXT, TEXT.str.replace("s3", "S3"), "'s3'.*'S3'"),
    "ids from one and from zero": (FROM_ZERO + 1, FROM_ZERO, "12.* 0"),
    "rounded": (pd.Index([*IDS[1:], 2**53 + 1]), pd.Index([*IDS[1:], 2.0**53]), "740993"),
    "one day off": (DAYS, (DAYS + pd.Timedelta(days=1)).astype(str), "01-01.*01-13"),
    "repeats": (TEXT[[0, *range(N - 1)]], TEXT[[1, *range(N - 1)]], "repeat, such as 's1'"),
}


def as_data_array(table):
    array = xr.DataArray(table.to_numpy(), {"what": list(table)}, ["who", "what"])
    if table.index.nlevels == 1:
        return array.assign_coords(who=table.index.rename("who"))
    return array.assign_coords(xr.Coordinates.from_pandas_multiindex(table.index, "who"))


def as_dataset(table):
    return as_data_array(table).to_dataset("what").assign_coords(diagnosis=("who", ORDER % 2))


MATRICES = {
    "pandas": lambda table: table,
    "xarray": as_data_array,
    "Arrow": lambda table: pa.Table.from_pandas(table, preserve_index=True),
    "Arrow batch": lambda table: pa.RecordBatch.from_pandas(table, preserve_index=True),
}
TABLES = MATRICES | {
    "xarray, transposed": lambda table: as_data_array(table).T,
    "Dataset": as_dataset,
    "Arrow, with a bare range": pa.table,
}


def fit(X, covariates=None, **options):
    return tcc.ConvexCoClustering(**options).fit(X, covariates=covariates)


def unfused(X):
    return tcc.solve(X, 0.0, weights={})


def as_covariates(X, table):
    return np.asarray(tcc.normalize(X, None, covariates=table))


@functools.cache
def adjusted_model():
    return fit(xr.DataArray(VALUES + 9 * KNOWN, dims=["who", "what"]), KNOWN, normalize=None)


def as_new_covariates(X, table):
    return adjusted_model().score(X, covariates=table)


def as_annotations(X, table):
    return [bar.colours for bar in read_annotations({0: table}, unfused(X), [0, 1])[0]]


def as_entry_weights(X, table):
    return tcc.solve(X, 0.5, weights={0: CHAIN}, entry_weights=table, tol=1e-9).objective


def as_weights(X, table):
    return tcc.solve(X, 0.1, weights={0: table}, tol=1e-9).objective


def as_connectivity(X, table):
    return tcc.fusion_weights(X, modes=0, connectivity={0: table})[0].toarray()


def as_new_slices(X, table):
    model = fit(X * 0 + KNOWN, lam=0, weights={1: 1 - np.eye(3)})
    return model.predict(table, 1, reject=True)


def as_second_table(X, table):
    return unfused([X, table]).centroids


GRAPHS = as_weights, as_connectivity
ARGUMENTS = {
    use: TABLES if use in (as_covariates, as_new_covariates, as_annotations) else MATRICES
    for use in (
        as_covariates, as_new_covariates, as_annotations, as_entry_weights, *GRAPHS, as_new_slices,
        as_second_table,
    )
}  # fmt: skip
each_argument = pytest.mark.parametrize("use", ARGUMENTS)


def data(names):
    return pd.DataFrame(VALUES, names, COLUMNS)


def table_for(use, names, order=slice(None)):
    """A graph's columns have names of no use, and so must follow its rows."""
    if use in GRAPHS:
        return pd.DataFrame(CHAIN[order][:, order], names[order]).add_prefix("to ")
    return pd.DataFrame(KNOWN[order], names[order], COLUMNS)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


@each_argument
@pytest.mark.parametrize("kind", SAME_NAMES)
def test_a_shuffled_table_is_put_in_order(use, kind):
    own, given = SAME_NAMES[kind]
    expected = use(data(TEXT), table_for(use, TEXT))
    shuffled = table_for(use, given, ORDER)
    if kind == "shuffled ids from zero":
        shuffled.index = FROM_ZERO
    for container, hold in ARGUMENTS[use].items():
        if container != "xarray, transposed" or own.name == "who":
            assert_same(use(data(own), hold(shuffled)), expected)


@each_argument
def test_the_order_matters_and_bare_arrays_go_by_position(use):
    expected = use(data(TEXT), table_for(use, TEXT))
    assert not np.allclose(use(data(TEXT), table_for(use, TEXT, ORDER).set_axis(TEXT)), expected)
    assert_same(use(VALUES, table_for(use, TEXT).to_numpy()), expected)


@pytest.mark.parametrize("hold", MATRICES.values(), ids=MATRICES)
@pytest.mark.parametrize("use", [as_entry_weights, as_annotations, *GRAPHS])
def test_x_may_come_in_any_container_too(use, hold):
    expected = use(data(TEXT), table_for(use, TEXT))
    assert_same(use(hold(data(DAYS)), table_for(use, DAYS.astype(str), ORDER)), expected)


@pytest.mark.parametrize("use", [as_covariates, as_entry_weights, *GRAPHS, as_new_slices])
@pytest.mark.parametrize("kind", OTHER_NAMES)
def test_other_names_are_refused_and_shown(use, kind):
    own, given, shown = OTHER_NAMES[kind]
    for hold in MATRICES.values():
        with pytest.raises(ValueError, match=shown):
            use(data(own), hold(table_for(use, given)))


@each_argument
def test_default_numbers_beside_a_shuffled_x_get_a_warning_and_both_remedies_work(use):
    X, table = data(ORDER), table_for(use, pd.RangeIndex(N))
    by_position, by_number = (
        use(X, table.set_axis(X.index)),
        use(X, table_for(use, table.index, ORDER)),
    )
    is_by_position = use in (as_covariates, as_new_covariates)
    words = f"matched by {'position' if is_by_position else 'number'}.*loc.*set_axis"
    with pytest.warns(UserWarning, match=words):
        found = use(X, table)
    assert_same(found, by_position if is_by_position else by_number)
    assert not np.allclose(by_position, by_number)


@pytest.mark.parametrize(
    ("X", "hold"),
    [
        (data(ORDER // 2), pd.DataFrame),
        (data(ORDER.astype(str)), pd.DataFrame),
        (data(pd.Index(ORDER, name="id")), pd.DataFrame),
        (data(ORDER), pa.table),
        (data(ORDER), pd.DataFrame.to_xarray),
    ],
    ids=["bootstrap", "as text", "ids", "Arrow", "xarray"],
)
def test_other_forms_of_default_numbers_get_the_warning_too(X, hold):
    with pytest.warns(UserWarning, match="covariates has only pandas' default numbers"):
        found = as_covariates(X, hold(pd.DataFrame(KNOWN, columns=COLUMNS)))
    assert_same(found, as_covariates(VALUES, KNOWN))


@pytest.mark.parametrize("use", [as_covariates, as_annotations, as_entry_weights, *GRAPHS])
@pytest.mark.parametrize("names", [TEXT, pd.RangeIndex(1, N + 1), pd.Index(2 * np.arange(N))])
def test_default_numbers_that_are_not_the_other_sides_names_go_by_position(use, names):
    expected, numbers = use(data(TEXT), table_for(use, TEXT)), pd.RangeIndex(N)
    table = table_for(use, numbers)
    assert_same(use(data(names), pd.DataFrame(CHAIN) if use in GRAPHS else table), expected)
    assert_same(use(data(numbers), table_for(use, names)), expected)


@pytest.mark.parametrize("use", [as_covariates, as_annotations])
def test_a_sample_of_x_finds_its_rows_by_number(use):
    X, table = data(None).iloc[ORDER[:8]], pd.DataFrame(KNOWN)
    assert_same(use(X, table), use(X, KNOWN[ORDER[:8]]))


def test_x_that_was_numbered_anew_is_no_sample():
    X, table = data(None).iloc[ORDER[:8]].reset_index(drop=True), pd.DataFrame(KNOWN)
    with pytest.raises(ValueError, match="covariates has 12 rows, but mode_0 has 8"):
        as_covariates(X, table)
    with pytest.warns(UserWarning, match="matched by number"):
        as_annotations(X, table)


def test_a_title_on_default_numbers_still_goes_by_position_beside_other_names():
    with pytest.warns(UserWarning, match="covariates has 's0'.*X has 0.*by position"):
        found = as_covariates(data(FROM_ZERO), pd.DataFrame(KNOWN, TEXT))
    assert_same(found, as_covariates(VALUES, KNOWN))


def test_the_range_that_arrow_kept_is_ignored_if_it_is_not_the_names_of_x():
    table = pa.table(pd.DataFrame(KNOWN, pd.RangeIndex(50, 50 + N), COLUMNS))
    assert_same(as_covariates(data(TEXT), table), as_covariates(VALUES, KNOWN))


def test_weights_with_integer_names_go_to_the_mode_that_has_exactly_those():
    X, weights = pd.DataFrame(VALUES), pd.Series(KNOWN[:, 0])
    assert_same(as_entry_weights(X, weights.iloc[ORDER]), as_entry_weights(X, KNOWN[:, :1]))


@pytest.mark.parametrize("use", [as_covariates, as_annotations])
@pytest.mark.parametrize("coords", [None, {"who": range(N), "whom": range(N)}])
def test_a_table_along_another_dimension_is_refused(use, coords):
    X = xr.DataArray(CHAIN, coords, ["who", "whom"])
    along_columns = X.isel(who=0, drop=True).copy(data=KNOWN[:, 0])
    for table in along_columns, along_columns.to_dataset(name="length"):
        with pytest.raises(ValueError, match=r"lies along 'whom', but is taken for 'who'.*dict"):
            use(X, table)
    both = as_covariates(X, {0: along_columns, 1: along_columns})
    assert_same(both, as_covariates(CHAIN, {0: KNOWN[:, 0], 1: KNOWN[:, 0]}))


def test_a_datasets_coordinates_are_columns_only_if_nothing_else_is():
    dataset = as_dataset(table_for(as_covariates, TEXT))
    alone = as_covariates(data(TEXT), dataset[["diagnosis"]])
    assert_same(alone, as_covariates(VALUES, ORDER % 2))
    with pytest.warns(UserWarning, match="all its coordinates are used"):
        as_covariates(data(TEXT), dataset.set_coords("a")[["a"]])
    with pytest.raises(ValueError, match="is a Dataset along"):
        as_covariates(data(TEXT), dataset.expand_dims(visit=2))


def test_a_model_that_was_fitted_on_a_coordinate_or_an_index_still_finds_it():
    table = table_for(as_covariates, IDS).assign(diagnosis=ORDER % 2, who=IDS)
    for name, held in ("diagnosis", as_dataset(table[COLUMNS])), ("who", pa.table(table[COLUMNS])):
        model = fit(data(IDS), table[["a", name]], normalize=None)
        assert model.score(data(IDS), covariates=held) == model.score(data(IDS), covariates=table)


def test_numbered_columns_of_new_covariates_are_matched_by_number():
    model, table = fit(VALUES, KNOWN, normalize=None), pd.DataFrame(KNOWN)
    assert model.score(VALUES, covariates=table[[2, 0, 1]]) == model.score(VALUES, covariates=KNOWN)


LABS = np.arange(N) % 3
DICTIONARY = pa.array(LABS).dictionary_encode()


def polars_series(values, dtype):
    polars = pytest.importorskip("polars")
    return polars.Series(values, dtype=dtype(polars))


def torch_tensor(values, dtype, **options):
    torch = pytest.importorskip("torch")
    return torch.tensor(values, dtype=getattr(torch, dtype), **options)


BATCHES = {
    "category": lambda: pd.Series(LABS, dtype="category"),
    "category of floats": lambda: pd.Categorical(LABS * 1.0),
    "category of dates": lambda: pd.Categorical(DAYS[LABS]),
    "category of pairs": lambda: pd.Series([(lab, "x") for lab in LABS], dtype="category"),
    "pandas text": lambda: pd.Series(LABS).astype("string"),
    "pandas, Arrow's text": lambda: pd.Series(LABS.astype(str), dtype=pd.ArrowDtype(pa.string())),
    "pandas, Arrow's dictionary": lambda: pd.Series(pd.arrays.ArrowExtensionArray(DICTIONARY)),
    "Arrow's dictionary": lambda: DICTIONARY,
    "Arrow table": lambda: pa.table({"lab": pa.chunked_array([DICTIONARY[:5], DICTIONARY[5:]])}),
    "NumPy's StringDType": lambda: LABS.astype(str).astype(np.dtypes.StringDType()),
    "bytes": lambda: LABS.astype(bytes),
    "xarray": lambda: xr.DataArray(LABS.astype(str)),
    "xarray's category": lambda: pd.DataFrame({"lab": pd.Categorical(LABS)}).to_xarray(),
    "Polars' category": lambda: polars_series(LABS.astype(str), lambda pl: pl.Categorical),
    "Polars' enum": lambda: polars_series(LABS.astype(str), lambda pl: pl.Enum(list("210"))),
    "sparse indicators": lambda: sp.csr_array(np.eye(3)[LABS]),
}
NUMBERS = {
    "nullable": lambda: pd.Series(LABS, dtype="Int64"),
    "pandas, Arrow": lambda: pd.Series(LABS, dtype=pd.ArrowDtype(pa.int8())),
    "Arrow": lambda: pa.array(LABS),
    "bfloat16": lambda: LABS.astype(pytest.importorskip("ml_dtypes").bfloat16),
    "PyTorch, bfloat16": lambda: torch_tensor(LABS, "bfloat16"),
    "PyTorch, gradients": lambda: torch_tensor(LABS, "float32", requires_grad=True),
    "PyTorch, sparse": lambda: torch_tensor(LABS, "float64", requires_grad=True).to_sparse(),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_categories_of_every_kind_are_batches(kind):
    offsets = np.array([0.0, 9, 2])[LABS, None]  # no line fits them
    assert np.ptp(as_covariates(offsets + np.arange(3), BATCHES[kind]()), axis=0).max() < 1e-6
    assert len(as_annotations(VALUES, BATCHES[kind]())[0]) == N


@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_of_every_kind_are_lines(kind):
    assert_same(as_covariates(VALUES, NUMBERS[kind]()), as_covariates(VALUES, LABS))
    assert_same(as_annotations(VALUES, NUMBERS[kind]()), as_annotations(VALUES, LABS))


@pytest.mark.parametrize("dtype", [int, float])
def test_a_gap_in_an_unused_row_changes_no_batch(dtype):
    labs = pd.Series(pd.Categorical.from_codes([*LABS, -1], np.arange(3, dtype=dtype)))
    model = fit(data(TEXT), labs.set_axis([*TEXT, "dropped"]), normalize=None)
    tcc.save(model, file := io.BytesIO())
    expected = model.score(data(TEXT), covariates=LABS.astype(str))
    for each in model, tcc.load(file), pickle.loads(pickle.dumps(model)):
        for new in LABS, LABS * 1.0, pd.Categorical(LABS), DICTIONARY:
            assert each.score(data(TEXT), covariates=new) == pytest.approx(expected)
