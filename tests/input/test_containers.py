"""Every container that we accept, at every entry point that takes data."""

import io

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import reference
import scipy.sparse as sp
import sparse
import xarray as xr
from matplotlib.figure import Figure

import tensorcocluster as tcc
from tensorcocluster._input.data import read_data

ROWS, COLUMNS = np.arange(24) % 3, np.arange(9) % 3
COUNTS = np.random.default_rng(0).poisson(30 * (ROWS[:, None] == COLUMNS)) * 1.0
FRAME = pd.DataFrame(COUNTS, np.arange(24)[::-1] ** 2).add_prefix("gene").rename_axis("cell")
OVERLAPPING = pd.IntervalIndex.from_arrays(range(9), range(3, 12))


def cells(X, frame):
    return anndata.AnnData(X, frame[[]].rename(str), frame.T[[]].rename(str))


def backed(X, frame, folder):
    cells(X, frame).write_h5ad(folder / "cells.h5ad")
    return anndata.read_h5ad(folder / "cells.h5ad", backed="r")


def parquet(frame):
    frame.to_parquet(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def sparse_chunks(X):
    return da.from_array(X, (10, 9)).map_blocks(sp.csr_matrix)


def torch_tensor(frame):
    return pytest.importorskip("torch").tensor(frame.to_numpy())


def named_array(X, frame):
    return xr.DataArray(X, [frame.index.to_numpy(), frame.columns.to_numpy()], ["row", "column"])


# Each takes a DataFrame and a folder.
CONTAINERS = {
    "lists": lambda f, _: f.to_numpy().tolist(),
    "integers": lambda f, _: f.to_numpy().astype(np.uint8),
    "bfloat16": lambda f, _: f.to_numpy().astype(pytest.importorskip("ml_dtypes").bfloat16),
    "masked": lambda f, _: np.ma.masked_invalid(f.to_numpy()),
    "sparse matrix": lambda f, _: sp.csc_matrix(f.to_numpy()),
    "sparse array": lambda f, _: sp.coo_array(f.to_numpy()),
    "pydata": lambda f, _: sparse.COO(f.to_numpy()),
    "pydata, compressed": lambda f, _: sparse.GCXS(f.to_numpy()),
    "pandas": lambda f, _: f,
    "pandas, nullable": lambda f, _: f.astype("Int64"),
    "pandas, Arrow": lambda f, _: f.astype("int64[pyarrow]"),
    "pandas, intervals": lambda f, _: f.set_axis(OVERLAPPING, axis=1),
    "list of Series": lambda f, _: [row for _, row in f.iterrows()],
    "Polars": lambda f, _: pl.from_pandas(f),
    "Arrow table": lambda f, _: pq.read_table(parquet(f.astype("Int64"))),
    "Arrow batch": lambda f, _: pa.RecordBatch.from_pandas(f),
    "AnnData": lambda f, _: cells(f.to_numpy(), f),
    "AnnData, sparse": lambda f, _: cells(sp.csr_matrix(f.to_numpy()), f),
    "AnnData, backed": lambda f, folder: backed(f.to_numpy(), f, folder),
    "AnnData, backed and sparse": lambda f, folder: backed(sp.csr_matrix(f.to_numpy()), f, folder),
    "AnnData, lazy": lambda f, _: cells(sparse_chunks(f.to_numpy()), f),
    "xarray": lambda f, _: xr.DataArray(f.to_numpy(), dims=["cell", "gene"]),
    "xarray, named": lambda f, _: named_array(f.to_numpy(), f),
    "xarray, named and sparse": lambda f, _: named_array(sparse.COO(f.to_numpy()), f),
    "xarray on Dask": lambda f, _: xr.DataArray(da.from_array(f.to_numpy(), 12)),
    "Dask": lambda f, _: da.from_array(f.to_numpy(), 12),
    "Dask, sparse": lambda f, _: sparse_chunks(f.to_numpy()),
    "PyTorch": lambda f, _: torch_tensor(f),
    "PyTorch, sparse": lambda f, _: torch_tensor(f).to_sparse(),
    "JAX": lambda f, _: pytest.importorskip("jax.numpy").asarray(f.to_numpy()),
}
NAMED = ("pandas", "list of", "Polars", "Arrow", "AnnData", "xarray, named")
VECTORS = {
    "pandas": pd.Series,
    "Polars": pl.Series,
    "Arrow": pa.array,
    "Arrow, chunked": lambda values: pa.chunked_array([values[:5], values[5:]]),
}


def fit(X, **options):
    return tcc.ConvexCoClustering(**options).fit(X)


def entries(X):
    return np.asarray(tcc.solve(X, 0.0).centroids)


def fits(X):
    model = fit(X)
    assert reference.same_partitions(model.mode_labels_, (ROWS, COLUMNS))
    assert "3 × 3 clusters" in str(model.summary()) and len(model.slice_table(1)) == 9
    assert tcc.plot.heatmap(model, fig=Figure()).axes
    assert np.array_equal(model.predict(X), model.labels_)


def predicts(X):
    model = fit(COUNTS[::-1] + (COUNTS[::-1] > 0))
    assert np.array_equal(model.predict(X), model.labels_[::-1])
    assert model.score(X) == pytest.approx(model.score(COUNTS), rel=1e-5)


def is_lazy(X):
    return isinstance(read_data(X).values, da.Array)


def solves(X):
    weights = tcc.fusion_weights(X)
    for found, expected in zip(weights, tcc.fusion_weights(COUNTS), strict=True):
        assert found.shape == expected.shape
    np.testing.assert_allclose(entries(X), COUNTS, atol=1e-5)
    assert is_lazy(X) or tcc.solve(X, 100.0, weights=weights, prove_labels=True).labels_proved
    assert tcc.solve_path(X, [0.0], weights=weights)[0].block_means.shape[1] == 9


def standardises(X):
    expected = (COUNTS - COUNTS.mean(axis=0)) / COUNTS.std(axis=0)
    np.testing.assert_allclose(entries(tcc.normalize(X, "standard")), expected, atol=1e-5)


def evens_counts(X):
    result = tcc.normalize(X, "counts")
    found = entries(result)
    np.testing.assert_allclose(found - found.mean(0), tcc.normalize(COUNTS, "counts"), atol=1e-5)
    assert type(result) is type(X) or isinstance(X, list)


@pytest.mark.parametrize("entry_point", [fits, predicts, solves, standardises, evens_counts])
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_at_every_entry_point(container, entry_point, tmp_path):
    entry_point(CONTAINERS[container](FRAME, tmp_path))


def shuffled_if_named(container, frame, folder, rows):
    """Only a container that keeps names can come in another order."""
    order = np.random.default_rng(0).permutation(9)
    if container.startswith(NAMED):
        frame = frame.iloc[order if rows else slice(None), order]
    return CONTAINERS[container](frame, folder)


@pytest.mark.parametrize("container", [name for name in CONTAINERS if "intervals" not in name])
def test_every_container_as_a_graph(container, tmp_path):
    upper = np.diag(np.arange(1.0, 9), 1) + np.eye(9, k=3)
    W = upper + upper.T
    graph = shuffled_if_named(
        container, pd.DataFrame(W, FRAME.columns, FRAME.columns), tmp_path, rows=True
    )
    found = tcc.solve(FRAME, 2.0, weights={1: graph})
    assert found.objective == pytest.approx(
        reference.objective(COUNTS, found.centroids, 2, [None, W])
    )
    assert tcc.solve_path(FRAME, [2.0], weights=[None, graph])[0].n_clusters == found.n_clusters
    edges = tcc.fusion_weights(FRAME, connectivity={1: graph})[1]
    assert np.array_equal(edges.toarray() > 0, W > 0)
    for options in {"connectivity": {1: graph}}, {"weights": [None, graph], "lam": 2.0}:
        tcc.save(model := fit(FRAME, **options), file := io.BytesIO())
        for each in model, tcc.load(file).fit(FRAME):
            assert np.array_equal(each.weights_[1].toarray() > 0, W > 0)


@pytest.mark.parametrize("container", [name for name in CONTAINERS if "intervals" not in name])
def test_every_container_as_entry_weights(container, tmp_path):
    X = FRAME.rename(str)
    c = pd.DataFrame(np.random.default_rng(0).integers(4, size=X.shape) * 1.0, X.index, X.columns)
    given, weights = shuffled_if_named(container, c, tmp_path, rows=False), tcc.fusion_weights(X)
    for found in (
        tcc.solve(X, 2.0, weights=weights, entry_weights=given),
        tcc.solve_path(X, [2.0], weights=weights, entry_weights=given)[0],
    ):
        value = reference.objective(X, found.centroids, 2, weights, entry_weights=c.to_numpy())
        assert found.objective == pytest.approx(value)


@pytest.mark.parametrize("argument", ["weights", "connectivity"])
def test_a_graph_whose_names_differ(argument):
    names = FRAME.columns
    graph = pd.DataFrame(np.eye(9, k=1) + np.eye(9, k=-1), names, names)
    for wrong, message in [
        (graph.rename(index={"gene3": "Gene3"}), "lacks 'gene3', and has 'Gene3'"),
        (xr.DataArray(graph.iloc[1:, 1:]), "lacks 'gene0'"),
        (graph.iloc[[0, *range(9)], [0, *range(9)]], "some repeat"),
    ]:
        with pytest.raises(ValueError, match=rf"{argument}\[1\] .*{message}"):
            fit(FRAME, **{argument: {1: wrong}})
    with pytest.warns(UserWarning, match="share none, so they are matched by position"):
        fit(
            FRAME + np.arange(9),
            **{argument: {1: graph.rename(index=str.upper, columns=str.upper)}},
        )


@pytest.mark.parametrize("container", VECTORS)
def test_every_vector_at_every_entry_point(container):
    values = ROWS * 2**58 + np.arange(24) * 2**50 + 1  # beyond what a double holds exactly
    X = VECTORS[container](values)
    assert reference.same_partition(fit(X).labels_, ROWS)
    assert np.array_equal(fit(values).predict(X), fit(values).labels_)
    np.testing.assert_allclose(entries(X), values)
    standard = tcc.normalize(X, "standard")
    assert type(standard) is type(VECTORS[container](values * 1.0))
    np.testing.assert_allclose(entries(standard), tcc.normalize(values, "standard"))


SITES = pd.DataFrame({"site": ["north", "south", None] * 8}, FRAME.index)


@pytest.mark.parametrize(
    "given",
    [
        SITES[::-1],
        pl.from_pandas(SITES),
        pl.from_pandas(SITES)["site"],
        pa.table(SITES[::-1]),
        pa.record_batch({"site": pa.array(SITES["site"])}),
        pa.array(SITES["site"]),
    ],
    ids=lambda given: type(given).__module__,
)
def test_every_table_as_annotations(given):
    found, expected = (
        tcc.plot.heatmap(fit(FRAME), annotations={0: each}, fig=Figure()) for each in (given, SITES)
    )
    for a, b in zip(found.axes, expected.axes, strict=True):
        assert all(map(np.array_equal, *([i.get_array() for i in ax.images] for ax in (a, b))))


def test_the_index_of_a_parquet_file_names_the_rows():
    table = pq.read_table(parquet(FRAME))
    assert fit(table).named_labels()[0].index.identical(FRAME.index)
    pd.testing.assert_frame_equal(
        tcc.normalize(table, "standard").to_pandas(), tcc.normalize(FRAME, "standard")
    )
    with pytest.warns(UserWarning, match="'__index_level_0__' is an index"):
        fit(pl.read_parquet(parquet(FRAME.rename_axis(None))))


@pytest.mark.parametrize(
    "index",
    [OVERLAPPING, pd.MultiIndex.from_arrays([OVERLAPPING, COLUMNS])],
    ids=["flat", "nested"],
)
def test_overlapping_intervals_are_matched_by_name(index):
    frame = FRAME.set_axis(index, axis=1)
    model, turned = fit(frame), frame.iloc[:, ::-1]
    assert np.array_equal(model.predict(turned), model.labels_)
    np.testing.assert_allclose(entries([frame, turned]), [COUNTS, COUNTS], atol=1e-12)
    chain = pd.DataFrame(np.diag(np.arange(1.0, 9), 1), index, index)
    weights = {1: (chain + chain.to_numpy().T).iloc[::-1, ::-1]}
    assert fit(frame, lam=1, weights=weights).weights_[1][0, 1] == 1
    names = pd.Series(COLUMNS, index)[::-1]
    assert tcc.plot.heatmap(model, annotations={1: names}, fig=Figure()).legends


def test_normalising_keeps_each_kind_of_gap():
    cells = {"a": [1.0, None, 3, 4, np.nan, 9], "b": [2, 5, None, 0, 7, 1]}
    for X in pl.DataFrame(cells, strict=False), pa.table(cells), pa.record_batch(cells):
        found = pa.table(tcc.normalize(X, "standard"))
        assert (found["a"].null_count, found["b"].null_count) == (1, 1)
        assert np.isnan(found["a"][4].as_py())
    assert tcc.normalize(pl.Series(cells["b"]), "standard").null_count() == 1
    assert tcc.normalize(pa.array(cells["a"]), "standard").null_count == 1
    masked = np.ma.masked_equal(COUNTS, COUNTS.max())
    assert np.array_equal(tcc.normalize(masked, "standard").mask, masked.mask)


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
@pytest.mark.parametrize("X", [COUNTS, np.stack([COUNTS, COUNTS])], ids=["matrix", "tensor"])
def test_normalising_keeps_a_sparse_layout(X):
    expected = tcc.normalize(X, "log")
    for given in sparse.COO(X), sparse.DOK.from_numpy(X), sparse.GCXS(X, compressed_axes=[0]):
        found = tcc.normalize(given, "log")
        assert type(found) is type(given)
        np.testing.assert_allclose(found.todense(), expected)
    torch = pytest.importorskip("torch")
    for layout in "coo", "csr", "csc", "bsr":
        blocks = (2, 3) if layout == "bsr" else None
        given = torch.tensor(X).to_sparse(
            layout=getattr(torch, f"sparse_{layout}"), blocksize=blocks
        )
        found = tcc.normalize(given, "log")
        assert found.layout == given.layout
        np.testing.assert_allclose(found.to_dense(), expected)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_narrow_floats_in_a_table_become_float32(dtype):
    frame = FRAME.astype(dtype)
    table = pa.table(frame)
    sparse_columns = FRAME.astype(pd.SparseDtype(np.float32, 0))
    with_arrow_types = table.to_pandas(types_mapper=pd.ArrowDtype)
    for X in (
        frame,
        table,
        table["gene0"],
        pl.from_arrow(table.drop_columns("cell")),
        with_arrow_types,
        sparse_columns,
    ):
        assert entries(X).dtype == np.float32


def test_new_slices_without_the_fitted_names_get_a_warning():
    model = fit(FRAME)
    for call in model.predict, model.score:
        with pytest.warns(UserWarning, match="no names along 'mode_1'"):
            call(COUNTS)
    fit(pd.DataFrame(COUNTS, FRAME.index)).predict(COUNTS)


@pytest.mark.parametrize(
    "steps", [None, "codes", "pearson", "counts", "log", "winsorize", "standard", "levels"]
)
@pytest.mark.parametrize("X", [COUNTS, np.stack([COUNTS, COUNTS + 1], 2)], ids=["matrix", "tensor"])
def test_one_empty_slice_is_rejected_as_it_is_among_others(X, steps):
    model, empty = fit(X, normalize=steps), np.full_like(X[:1], np.nan)
    for reject in True, False:
        among_others = model.predict(np.concatenate([empty, X]), reject=reject)[0]
        assert model.predict(empty, reject=reject).tolist() == [among_others]
        assert (among_others == -1) == reject


def test_a_fitted_jax_array_may_be_donated():
    X = pytest.importorskip("jax.numpy").asarray(COUNTS)
    models = fit(X), fit(X, lam=0)
    X.delete()
    for model in models:
        assert np.array_equal(model.predict(COUNTS), model.labels_)
        assert np.isfinite(np.asarray(model.centroids_)).all()
