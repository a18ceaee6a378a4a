"""PyTorch and JAX tensors, solved where they lie and checked against the Numba engine."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import reference
import scipy.sparse as sp
import tensorly
from lams import clear_of_fusions

import tensorcocluster as tcc
from tensorcocluster._convex.engines import tensorly as engine_module
from tensorcocluster._convex.engines.numba import threads
from tensorcocluster._convex.options import read_options
from tensorcocluster._convex.solve.prepared import prepare
from tensorcocluster._input.data import read_data


@pytest.fixture(params=["numpy", "torch", "jax"])
def convert(request):
    if request.param == "numpy":
        return np.asarray
    module = pytest.importorskip(request.param)
    return module.as_tensor if request.param == "torch" else module.numpy.asarray


def assert_like(found, given):
    assert (type(found), found.dtype, found.device) == (type(given), given.dtype, given.device)


@pytest.mark.parametrize(
    ("solver", "accelerate", "q", "missing"),
    [
        *[("auto", True, q, missing) for q in (1, 2, np.inf) for missing in (0.0, 0.2)],
        ("auto", True, 3, 0.0),
        *[
            (name, missing > 0, 2, missing)
            for name in ("admm", "generalized_admm", "davis_yin", "cobra")
            for missing in (0.0, 0.2)
        ],
    ],
)
def test_the_engine_agrees_with_numba(convert, solver, accelerate, q, missing):
    X, weights = reference.small_problem((5, 4, 3), ["chain", "complete", None], missing=missing)
    given = convert(X)  # JAX narrows it to float32
    X = np.asarray(given)
    options = {"weights": weights, "solver": solver, "accelerate": accelerate, "q": q}
    lam = clear_of_fusions(X, 1.0, weights=weights, q=q)
    found, expected = (
        tcc.solve(given, lam, engine="tensorly", **options),
        tcc.solve(X, lam, **options),
    )
    assert_like(found.centroids, given)
    assert_like(found.duals[0], given)
    assert all(isinstance(labels, np.ndarray) for labels in found.labels)
    assert found.n_clusters == expected.n_clusters
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    assert found.objective == pytest.approx(
        reference.objective(X, np.asarray(found.centroids), lam, weights, q), rel=1e-10
    )


def test_paths_the_estimator_warm_starts_and_saving(convert, tmp_path):
    X, truth = tcc.datasets.make_checkerbox((12, 9, 6), (3, 2, 2), noise=0.3, random_state=0)
    X[0, 0, 0] = np.nan
    given = convert(X.astype(np.float32))
    model = tcc.ConvexCoClustering(engine="tensorly", selection="holdout").fit(given)
    assert reference.same_partitions(model.mode_labels_, truth)
    assert_like(model.centroids_, given)
    path = tcc.solve_path(given, [0.01, 3, 1e4], engine="tensorly")
    assert reference.same_partition(path.cut(0, 3), truth[0])
    assert_like(path[1].centroids, given)
    by_numba = tcc.solve(given, 3, engine="numba")
    assert_like(by_numba.centroids, given)
    assert tcc.solve(given, 3, warm_start=by_numba, engine="tensorly").n_iter <= by_numba.n_iter
    tcc.save(model, tmp_path / "model.tcc")
    assert np.array_equal(tcc.load(tmp_path / "model.tcc").centroids_, np.asarray(model.centroids_))


def test_a_tensor_on_the_cpu_takes_the_compiled_engine_without_a_copy(convert):
    X, weights = reference.small_problem((9, 8, 7))
    given = convert(X.astype(np.float32))
    prepared = prepare(read_data(given), weights, 2, read_options(given, q=2))
    assert prepared.options.engine == "numba"
    assert np.shares_memory(prepared.problem.values, np.asarray(given))
    found, expected = (tcc.solve(each, 2.0, weights=weights) for each in (given, np.asarray(given)))
    assert_like(found.centroids, given)
    assert_like(found.duals[0], given)
    assert np.array_equal(found.centroids, expected.centroids)


@pytest.mark.slow
def test_only_a_number_an_edge_reaches_the_host(convert, monkeypatch):
    X, weights = reference.small_problem((9, 8, 7))
    sizes, to_host = [], engine_module.to_host
    monkeypatch.setattr(
        engine_module, "to_host", lambda a: sizes.append(np.prod(a.shape)) or to_host(a)
    )
    solution = tcc.solve(convert(X), 2.0, weights=weights, engine="tensorly")
    assert len(sizes) == 3 * len(solution.history)
    assert max(sizes) == max(len(reference.edges(W)[0]) for W in weights)


@pytest.mark.parametrize("q", [2, np.inf])
def test_modes_side_by_side_give_the_same_answer_and_leave_no_thread(q, monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_SHARE", 1)
    X, weights = reference.small_problem((9, 8, 7))
    before, counts = threading.active_count(), []
    options = {"weights": weights, "q": q, "engine": "tensorly"}
    one = tcc.solve(X, 2.0, n_threads=1, **options)
    two = tcc.solve(
        X, 2.0, n_threads=2, callback=lambda _: counts.append(threading.active_count()), **options
    )
    assert np.array_equal(one.centroids, two.centroids)
    assert max(counts) > threading.active_count() <= before


def test_torch_tensors_with_gradients_and_other_types():
    torch = pytest.importorskip("torch")
    X, weights = reference.small_problem((6, 5))
    expected = tcc.solve(np.round(X), 1.0, weights=weights).objective
    whole = torch.as_tensor(np.round(X))
    for given in (
        whole.clone().requires_grad_(),
        whole.int(),
        whole.bfloat16(),
        whole.T.contiguous().T,
    ):
        with torch.no_grad():
            found = tcc.solve(given, 1.0, weights=[torch.as_tensor(W) for W in weights])
        assert found.objective == pytest.approx(expected, rel=1e-6)
    assert tensorly.get_backend() == "numpy"


def test_jax_settings_and_the_tensorly_backend_are_left_alone():
    pytest.importorskip("jax")
    program = """
import jax, tensorly, tensorcocluster as tcc
X = jax.numpy.arange(12.0).reshape(4, 3)
assert tcc.solve(X, 1.0, engine="tensorly").centroids.dtype == "float32"
assert tcc.solve(X, 1.0).centroids.dtype == "float32"
assert not jax.config.jax_enable_x64 and tensorly.get_backend() == "numpy"
jax.config.update("jax_enable_x64", True)
assert tcc.solve(X.astype("float64"), 1.0).centroids.dtype == "float64"
assert jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_weights_in_bfloat16():
    torch, (X, weights) = pytest.importorskip("torch"), reference.small_problem((7, 6))
    coarse = [torch.as_tensor(sp.csr_array(W).toarray()).bfloat16() for W in weights]
    found, expected = (tcc.solve(X, 1.0, weights=w) for w in (coarse, [W.float() for W in coarse]))
    assert found.objective == expected.objective
