"""Data on a GPU stay there, in the weights and on the TensorLy engine, and must fit there."""

import importlib.util
import io
import sys

import numpy as np
import pretended_cupy
import pytest
import reference
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import tensorcocluster as tcc
from tensorcocluster._convex.engines.tensorly import TensorLyEngine
from tensorcocluster._core import memory, tucker
from tensorcocluster._core.arrays import to_host
from tensorcocluster._core.sparse_product import placed_matrix, sparse_product

X = tcc.datasets.make_checkerbox((18, 12, 10), (3, 2, 2), noise=0.5, random_state=0)[0]
WEIGHTS = tcc.fusion_weights(X)


def assert_same_weights(found, expected):
    for own, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(own.toarray(), wanted.toarray(), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"method": "consensus"}], ids=str)
@pytest.mark.parametrize("shape", [(40, 30), (24, 24, 20), (12, 200, 3)])
def test_weights_are_the_hosts_and_x_stays_on_the_gpu(pretended, on_gpu, shape, options):
    data = tcc.datasets.make_checkerbox(shape, 2, random_state=0)[0].astype(np.float32)
    data[3] *= 40  # a far slice
    data[np.random.default_rng(0).random(shape) < 0.1] = np.nan
    found = tcc.fusion_weights(on_gpu(data), **options)
    assert_same_weights(found, tcc.fusion_weights(data, **options))
    if shape == (24, 24, 20) and not options:  # else its samples or coordinates are about as large
        assert max(pretended.fetched) < data.size / 4


def test_so_they_are_where_a_gram_matrix_would_be_too_large(on_gpu, monkeypatch):
    monkeypatch.setattr(tucker, "_LONGEST_GRAM", 4)
    data = tcc.datasets.make_checkerbox((90, 8, 6), 2, random_state=0)[0]
    assert_same_weights(tcc.fusion_weights(on_gpu(data)), tcc.fusion_weights(data))


@pytest.mark.parametrize("exact", [True, False])
def test_a_path_contracts_and_x_stays_on_the_gpu(pretended, on_gpu, monkeypatch, exact):
    sizes, start = [], TensorLyEngine.start
    monkeypatch.setattr(
        TensorLyEngine, "start", lambda own, *a: sizes.append(own.problem.size) or start(own, *a)
    )
    lams, options = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0], {"weights": WEIGHTS, "exact": exact}
    path = tcc.solve_path(on_gpu(X), lams, **options)
    assert sizes[-1] < X.size / 10 and sorted(pretended.fetched)[-2] < X.size / 4
    for point, expected in zip(path, tcc.solve_path(X, lams, **options), strict=True):
        reached = reference.objective(X, to_host(point.centroids), point.lam, WEIGHTS)
        assert point.objective == pytest.approx(reached, rel=1e-10)
        assert reached == pytest.approx(expected.objective, rel=2e-6)


def test_a_search_exports_its_duals_once(on_gpu, monkeypatch):
    exports, release = [], TensorLyEngine.release_duals
    monkeypatch.setattr(
        TensorLyEngine, "release_duals", lambda own: exports.append(1) or release(own)
    )
    solution = tcc.solve_for(on_gpu(X), (3, 1, 1))
    assert solution.n_clusters == (3, 1, 1) and solution.duals[0].is_cuda and len(exports) == 1


@pytest.mark.parametrize("engine", ["tensorly", "triton"])
def test_what_does_not_fit_on_the_gpu_is_refused(pretended, on_gpu, monkeypatch, engine):
    pytest.importorskip(engine)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    pretended.free_bytes = 3 * X.nbytes
    for weights in WEIGHTS, None:
        with pytest.raises(MemoryError, match=r"of the GPU's memory.*fewer edges.*on the host"):
            tcc.solve(on_gpu(X), 1.0, weights=weights, engine=engine)
    with pytest.raises(MemoryError, match=r"finding its weights.*GPU's memory"):
        tcc.fusion_weights(on_gpu(X))


@given(st.integers(0, 2**32 - 1), st.integers(1, 9), st.integers(0, 80), st.booleans())
def test_gathering_is_the_sparse_product(seed, n, m, fused):
    torch, rng = pytest.importorskip("torch"), np.random.default_rng(seed)
    matrix = rng.normal(size=(n, m)) * (rng.random((n, m)) < rng.random((n, 1)) ** 3)
    rows = torch.tensor(rng.normal(size=(m, 3)))
    found = sparse_product(placed_matrix(sp.csr_array(matrix), rows), rows, fused=fused)
    np.testing.assert_allclose(found, matrix @ rows.numpy(), atol=1e-12)


@pytest.fixture(scope="module")
def cupy():
    if "cupy" in sys.modules or importlib.util.find_spec("cupy"):
        return importlib.import_module("cupy")
    return pretended_cupy.install()


@pytest.mark.parametrize(
    "options", [{}, {"q": np.inf}, {"loss": "huber"}, {"solver": "admm"}], ids=str
)
def test_cupy_arrays_are_solved_and_come_back(cupy, options):
    holed = np.where(X > 3, np.nan, X).astype(np.float32)
    found, expected = (tcc.solve(each, 2.0, **options) for each in (cupy.asarray(holed), holed))
    assert type(found.centroids) is type(found.duals[0]) is cupy.ndarray
    assert found.objective == pytest.approx(expected.objective, rel=2e-6)


def test_cupy_arrays_reach_every_other_entry_point(cupy):
    given = cupy.asarray(X)
    assert tcc.solve_path(given, [0.5, 2, 8, 32]).best().n_clusters == (3, 2, 2)
    found = tcc.solve_for(given, (3, 2, 2), weights=[cupy.asarray(W.toarray()) for W in WEIGHTS])
    assert found.converged and reference.proves_labels(X, found, WEIGHTS)
    model = tcc.ConvexCoClustering().fit(given)
    assert type(model.centroids_) is cupy.ndarray and "3 clusters" in str(model.summary())
    assert np.array_equal(model.predict(given[:4]), model.labels_[:4])
    tcc.save(model, file := io.BytesIO())
    assert np.array_equal(tcc.load(file).centroids_, model.centroids_.get())
    np.testing.assert_allclose(tcc.normalize(given, "levels").get(), tcc.normalize(X, "levels"))
    D, _ = tcc.operators.difference_matrix(WEIGHTS[0])
    Ds = [tcc.operators.difference_matrix(W)[0] for W in WEIGHTS[1:]]
    found, expected = (tcc.operators.fuse(T, Ds, [0.3, 0.3], tol=1e-10) for T in (given, X))
    np.testing.assert_allclose(found.get(), expected, atol=1e-3)
    laplacian = tcc.operators.adjoint(tcc.operators.differences(given, D, 0), D, 0)
    np.testing.assert_allclose(laplacian.get(), np.tensordot((D.T @ D).toarray(), X, 1), atol=1e-9)


def test_cupy_arrays_reach_triton_without_a_copy(cupy):
    pytest.importorskip("torch"), pytest.importorskip("triton")
    from tensorcocluster._convex.engines.triton import TritonEngine

    small, weights = reference.small_problem((4, 3), ["chain", None])
    given = cupy.asarray(small.copy())
    solution = tcc.solve(given, 9.0, weights=weights, engine="triton", tol=1e-2)
    assert type(solution.centroids) is type(solution.duals[0]) is cupy.ndarray
    TritonEngine.placed(given).zero_()
    assert not given.get().any()


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("q", [1, 2])
def test_fuse_and_its_gradients_come_back_on_the_gpu(on_gpu, q, count):
    torch = pytest.importorskip("torch")
    members = X[:, :, 0] + 0.1 * np.random.default_rng(0).normal(size=(count, *X.shape[:2]))
    Ds = [tcc.operators.difference_matrix(W)[0] for W in WEIGHTS[:2]]
    results = []
    for array in on_gpu, torch.tensor:
        T, lam = array(members).requires_grad_(), array(0.2).requires_grad_()
        U = tcc.operators.fuse(T, Ds, [lam, 0.1], q=q, tol=1e-12)
        assert U.device == T.device
        results.append([U.detach(), *torch.autograd.grad((U * U * U).sum(), (T, lam))])
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(to_host(found), expected, rtol=1e-3, atol=1e-2)
