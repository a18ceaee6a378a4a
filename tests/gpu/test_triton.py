"""Whole calls with engine="triton"."""

import _thread
import sys

import numpy as np
import pytest
import reference

import tensorcocluster as tcc
from tensorcocluster._convex.options import Options
from tensorcocluster._convex.solve.prepared import prepare
from tensorcocluster._core.arrays import to_host
from tensorcocluster._input.data import read_data

X, WEIGHTS = reference.small_problem((6, 3), ["chain", None])
TRITON = {"weights": WEIGHTS, "engine": "triton"}


def assert_proved(solution, X, weights, q=2, delta=np.inf):
    duals = [None if Z is None else to_host(Z) for Z in solution.duals]
    reached = reference.objective(X, to_host(solution.centroids), solution.lam, weights, q, delta)
    assert solution.converged and solution.objective == pytest.approx(reached, rel=1e-10)
    assert reached - reference.dual_objective(X, duals, weights, delta) <= 2e-6 * reached
    for mode, Z in enumerate(duals):
        if Z is not None:
            dual_norm = {1: np.inf, 2: 2, np.inf: 1}[q]
            lengths = np.linalg.norm(reference.unfold(Z, mode), dual_norm, axis=1)
            assert (lengths <= solution.lam * reference.edges(weights[mode])[2] * (1 + 1e-6)).all()


def test_a_solve_is_proved_stays_on_the_gpu_and_warm_starts(triton, on_gpu):
    given, seen = on_gpu(X.astype(np.float32)), []
    solution = tcc.solve(given, 1.0, callback=seen.append, **TRITON)
    assert_proved(solution, to_host(given), WEIGHTS)
    assert solution.centroids.is_cuda and solution.duals[0].dtype == given.dtype
    assert seen[-1].gap == solution.gap and np.array_equal(to_host(given), X.astype(np.float32))
    assert tcc.solve(given, 1.0, warm_start=solution, **TRITON).n_iter < solution.n_iter


@pytest.mark.slow
def test_the_labels_are_proved(triton, on_gpu):
    single = X.astype(np.float32)
    solution = tcc.solve(on_gpu(single), 1.0, prove_labels=True, **TRITON)
    assert 1 < solution.n_clusters[0] < 6 and solution.centroids.is_cuda
    assert reference.proves_labels(single, solution, WEIGHTS)


@pytest.mark.slow
def test_a_flat_loss_is_polished_in_double_precision(triton, on_gpu):
    holed = np.where(np.arange(X.size).reshape(X.shape) == 4, np.nan, X)
    solution = tcc.solve(on_gpu(holed), 2.0, loss="huber", delta=0.5, **TRITON)
    assert_proved(solution, holed, WEIGHTS, delta=0.5)


@pytest.mark.slow
def test_a_path_contracts_on_the_gpu(triton, on_gpu, monkeypatch):
    from tensorcocluster._convex.engines.triton import TritonEngine

    shapes, start = [], TritonEngine.start
    monkeypatch.setattr(
        TritonEngine, "start", lambda own, *a: shapes.append(own.X.shape) or start(own, *a)
    )
    lams = [1.5, 3.0, 6.0]
    path = tcc.solve_path(on_gpu(X), lams, exact=False, **TRITON)
    assert shapes[-1][0] < shapes[0][0]
    for point, expected in zip(path, tcc.solve_path(X, lams, weights=WEIGHTS), strict=True):
        assert point.centroids.is_cuda and point.n_clusters == expected.n_clusters
        assert point.objective == pytest.approx(expected.objective, rel=2e-6)


def test_the_host_waits_once_for_many_steps_and_ctrl_c_ends_them(triton, pretended, on_gpu):
    with prepare(read_data(on_gpu(X)), WEIGHTS, 2, Options(engine="triton")).loop() as loop:
        loop.engine.set_radii(loop.problem.radii(1.0))
        pretended.fetched.clear()
        loop._new_solver(loop.U).advance(5)
    assert pretended.fetched == [5] and pretended.n_replays == 4
    with pytest.raises(KeyboardInterrupt):
        tcc.solve(on_gpu(X), 1.0, tol=0, callback=lambda _: _thread.interrupt_main(), **TRITON)


@pytest.mark.parametrize("library", ["numpy", "jax.numpy"])
def test_other_arrays_come_back_in_their_own_type(library):
    pytest.importorskip("torch"), pytest.importorskip("triton")
    given = pytest.importorskip(library).asarray(X.astype(np.float32))
    values = prepare(read_data(given), WEIGHTS, 2, Options(engine="triton")).problem.values
    if library != "numpy" and values.__dlpack_device__() == given.__dlpack_device__():
        assert values.data_ptr() == given.unsafe_buffer_pointer()
    solution = tcc.solve(given, 9.0, tol=1e-2, **TRITON)
    assert type(solution.centroids) is type(solution.duals[0]) is type(given)
    assert solution.objective == pytest.approx(tcc.solve(X, 9.0, weights=WEIGHTS).objective, 1e-2)


def test_another_norm_goes_to_the_default_engine(triton, on_gpu):
    found, expected = (
        tcc.solve(on_gpu(X), 1.0, q=3, **TRITON),
        tcc.solve(X, 1.0, q=3, weights=WEIGHTS),
    )
    assert found.centroids.is_cuda and found.objective == pytest.approx(expected.objective, 2e-6)


def test_a_graph_of_very_many_colours_gets_the_plain_step(triton, on_gpu):
    from tensorcocluster._convex.engines.triton import TritonEngine

    def sweeper(n):
        data, weights = read_data(on_gpu(np.arange(n) / n)), [np.ones((n, n))]
        return TritonEngine.sweeper(prepare(data, weights, 2, Options(engine="triton")).problem)

    assert sweeper(50) is not None and sweeper(600) is None


def test_a_machine_without_a_gpu_refuses_at_once_and_opens_a_saved_model(monkeypatch, tmp_path):
    torch, _ = pytest.importorskip("torch"), pytest.importorskip("triton")
    monkeypatch.setattr("tensorcocluster._convex.engines.triton.launching.IS_INTERPRETED", False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match=r"engine='triton' needs a CUDA GPU.*engine='auto'"):
        tcc.solve(X, 1.0, engine="triton")
    with pytest.warns(UserWarning, match="engine"):
        tcc.save(tcc.ConvexCoClustering(engine="triton").fit(X), tmp_path / "model.tcc")
    assert tcc.load(tmp_path / "model.tcc").path_[-1].n_clusters == (1, 1)


def test_a_missing_triton_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.raises(ImportError, match=r'engine=.triton. needs.*"triton" extra'):
        tcc.solve(X, 1.0, engine="triton")


@pytest.mark.needs_gpu
@pytest.mark.parametrize("engine", ["triton", "tensorly"])
@pytest.mark.parametrize(("q", "lam"), [(1, 0.01), (2, 0.5), (np.inf, 20.0)])
@pytest.mark.parametrize("shape", [(30_000, 5), (90, 70, 61)])
def test_a_real_gpu_gives_the_same_bits_on_any_stream(triton, on_gpu, shape, q, lam, engine):
    torch = pytest.importorskip("torch")
    X = tcc.datasets.make_checkerbox(shape, 3, random_state=0)[0].astype(np.float32)
    options = {"weights": tcc.fusion_weights(X), "q": q}
    first = tcc.solve(on_gpu(X), lam, engine=engine, **options)
    with torch.cuda.stream(torch.cuda.Stream()):
        second = tcc.solve(on_gpu(X), lam, engine=engine, **options)
        assert torch.equal(first.centroids, second.centroids)
    assert first.objective == pytest.approx(tcc.solve(X, lam, **options).objective, rel=2e-6)


@pytest.mark.needs_gpu
def test_a_tensor_on_a_second_gpu_is_solved_there(triton):
    torch = pytest.importorskip("torch")
    if torch.cuda.device_count() < 2:
        pytest.skip("there is one GPU")
    solution = tcc.solve(torch.tensor(X, device="cuda:1"), 1.0, **TRITON)
    assert_proved(solution, X, WEIGHTS)
    assert solution.centroids.device.index == 1 and torch.cuda.current_device() == 0
