"""Each way to hold a whole tensor, beside plain NumPy."""

import functools

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import tensorly as tl

from tensorcocluster._core.tensors import SlabTensor, SparseMatrix, slabs, sparse
from tensorcocluster._core.tensors.sampling import ranked_slices

close = functools.partial(np.testing.assert_allclose, atol=1e-11)


@pytest.fixture(autouse=True)
def many_pieces(monkeypatch):
    for name in ("_LOCAL_ENTRIES", "_FEWEST_REMOTE_ENTRIES", "_THINNEST", "_ADDED_AT_ONCE"):
        monkeypatch.setattr(slabs, name, 2)
    monkeypatch.setattr(sparse, "_RUN", 9)


def held(kind, has_gaps):
    rng, shape = np.random.default_rng(0), (6, 11) if kind == "sparse" else (4, 11, 3)
    X = rng.normal(size=shape) * (rng.random(shape) < 0.4)
    X[rng.random(shape) < 0.15 * has_gaps] = np.nan
    if kind == "sparse":
        return X / 2 + 3, SparseMatrix.of(sp.csr_array(X / 2), 1).shifted(3.0)
    array = da.from_array(X, chunks=2) if kind == "dask" else X
    return X, SlabTensor.of(array, 1, is_complete=not has_gaps)


def rows_of(tensor, mode):
    return tl.unfold(tensor.part([np.arange(n) for n in tensor.shape]), mode)


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("kind", ["numpy", "dask", "sparse"])
class TestWholeTensors:
    def test_products(self, kind, mode):
        (X, tensor), rng = held(kind, False), np.random.default_rng(1)
        T = tl.unfold(X, mode)
        left, right = (rng.normal(size=(n, 2)) for n in T.shape)
        close(tensor.combined(mode, left), T.T @ left)
        close(tensor.times(mode, right), T @ right)
        close(tensor.gram(mode), T.T @ T if mode else T @ T.T)
        close(tensor.gram_times(mode, left), T @ T.T @ left)
        chosen = (T - T.mean(axis=0))[[3, 0]]
        close(tensor.gram_among(mode, np.array([3, 0])), chosen @ chosen.T)
        close(rows_of(tensor.centred().squared(), mode), (T - T.mean()) ** 2)
        bases = [rng.normal(size=(n, 2)) for n in X.shape]
        reduced = tl.tenalg.multi_mode_dot(X, bases, skip=mode, transpose=True)
        close(tensor.project(mode, bases), tl.unfold(reduced, mode))

    @pytest.mark.parametrize("has_gaps", [False, True])
    def test_observed_entries(self, kind, mode, has_gaps):
        (X, tensor), rng = held(kind, has_gaps), np.random.default_rng(1)
        T = tl.unfold(X, mode)
        seen, weights = ~np.isnan(T), rng.random(len(T))
        for power in (0, 1, 2):
            close(tensor.sums(power)[mode], np.nansum(T**power * seen, axis=1))
        factors = [rng.random(n) for n in X.shape]
        weighted = tl.unfold(X * functools.reduce(np.multiply.outer, factors), mode)
        close(tensor.sums(1, factors)[mode], np.nansum(weighted, axis=1))
        centre = weights @ np.nan_to_num(T) / np.maximum(weights @ seen, 1e-300)
        close(tensor.deviations(mode, weights), np.nansum((T - centre) ** 2, axis=1))
        drawn = tensor.drawn_in(mode, weights, factors[mode])
        close(rows_of(drawn, mode), centre + (T - centre) * factors[mode][:, None])
        left, right = (rng.normal(size=(n, 2)) for n in T.shape)
        close(rows_of(tensor.observed(), mode), seen)
        close(rows_of(tensor.residual(mode, left, right), mode), np.nan_to_num(T - left @ right.T))
        close(rows_of(tensor.filled(mode, left, right), mode), np.where(seen, T, left @ right.T))


def test_the_order_of_a_doubly_centred_matrix_does_not_rest_on_rounding():
    X = np.random.default_rng(0).normal(size=(40, 30))
    by_rows, by_columns = X - X.mean(axis=1, keepdims=True), X - X.mean(axis=0)
    both = by_rows - by_rows.mean(axis=0), by_columns - by_columns.mean(axis=1, keepdims=True)
    tensors = [SlabTensor.of(each, 0) for each in both]
    np.testing.assert_equal(*(ranked_slices(each, each.sums(0)) for each in tensors))
