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
import xarray as xr
from matplotlib.figure import Figure

import tensorcocluster as tcc

ROWS, COLUMNS = np.arange(24) % 3, np.arange(9) % 3
COUNTS = np.random.default_rng(0).poisson(30 * (ROWS[:, None] == COLUMNS)) * 1.0
FRAME = pd.DataFrame(COUNTS, np.arange(24)[::-1] ** 2).add_prefix("gene").rename_axis("cell")
OVERLAPPING = pd.IntervalIndex.from_arrays(range(9), range(3, 12))


def cells(X):
    return anndata.AnnData(X, FRAME[[]].rename(str), FRAME.T[[]])


def backed(X, folder):
    cells(X).write_h5ad(folder / "cells.h5ad")
    return anndata.read_h5ad(folder / "cells.h5ad", backed="r")


def parquet(frame):
    frame.to_parquet(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def sparse_chunks(X):
    return da.from_array(X, (10, 9)).map_blocks(sp.csr_matrix)


CONTAINERS = {
    "lists": lambda _: COUNTS.tolist(),
    "integers": lambda _: COUNTS.astype(np.uint8),
    "masked": lambda _: np.ma.masked_invalid(COUNTS),
    "sparse matrix": lambda _: sp.csc_matrix(COUNTS),
    "sparse array": lambda _: sp.coo_array(COUNTS),
    "pandas": lambda _: FRAME,
    "pandas, nullable": lambda _: FRAME.astype("Int64"),
    "pandas, Arrow": lambda _: FRAME.astype("int64[pyarrow]"),
    "pandas, intervals": lambda _: FRAME.set_axis(OVERLAPPING, axis=1),
    "list of Series": lambda _: [row for _, row in FRAME.iterrows()],
    "Polars": lambda _: pl.from_pandas(FRAME),
    "Arrow table": lambda _: pq.read_table(parquet(FRAME.astype("Int64"))),
    "Arrow batch": lambda _: pa.RecordBatch.from_pandas(FRAME),
    "AnnData": lambda _: cells(COUNTS),
    "AnnData, sparse": lambda _: cells(sp.csr_matrix(COUNTS)),
    "AnnData, backed": lambda folder: backed(COUNTS, folder),
    "AnnData, backed and sparse": lambda folder: backed(sp.csr_matrix(COUNTS), folder),
    "AnnData, lazy": lambda _: cells(sparse_chunks(COUNTS)),
    "xarray": lambda _: xr.DataArray(COUNTS, dims=["cell", "gene"]),
    "xarray on Dask": lambda _: xr.DataArray(da.from_array(COUNTS, 12)),
    "Dask": lambda _: da.from_array(COUNTS, 12),
    "Dask, sparse": lambda _: sparse_chunks(COUNTS),
    "PyTorch": lambda _: pytest.importorskip("torch").as_tensor(COUNTS),
    "PyTorch, sparse": lambda _: pytest.importorskip("torch").as_tensor(COUNTS).to_sparse(),
    "JAX": lambda _: pytest.importorskip("jax.numpy").asarray(COUNTS),
}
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


def solves(X):
    weights = tcc.fusion_weights(X)
    for found, expected in zip(weights, tcc.fusion_weights(COUNTS), strict=True):
        assert found.shape == expected.shape
    np.testing.assert_allclose(entries(X), COUNTS, atol=1e-5)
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
    entry_point(CONTAINERS[container](tmp_path))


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
        pa.record_batch({"site": SITES["site"].tolist()}),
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
