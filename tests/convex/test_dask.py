"""The Dask engine, on the local scheduler and on worker processes bound to the loopback address."""

import os
import signal
import threading
import time

import dask.array as da
import numpy as np
import pytest
import reference
import xarray as xr
from distributed import Client, LocalCluster
from lams import clear_of_fusions

import tensorcocluster as tcc
from tensorcocluster._convex.engines.base import WorkerLostError
from tensorcocluster._convex.engines.dask import DaskEngine, worker
from tensorcocluster._convex.engines.dask.executors import ClusterExecutor


def start_cluster(**options):
    return LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1",
        dashboard_address="127.0.0.1:0", silence_logs=50, **options,
    )  # fmt: skip


@pytest.fixture(scope="module")
def cluster():
    with start_cluster(memory_limit="2GB") as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def assert_same(X, chunks, lam, weights, **options):
    expected = tcc.solve(X, lam, weights=weights, **options)
    found = tcc.solve(da.from_array(X, chunks), lam, weights=weights, n_threads=3, **options)
    assert found.converged
    assert isinstance(found.centroids, da.Array)
    assert found.centroids.dtype == X.dtype
    assert all(map(np.array_equal, found.labels, expected.labels))
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)
    reached = reference.objective(X, found.centroids.compute(), lam, weights, options.get("q", 2))
    assert reached == pytest.approx(found.objective, rel=1e-10)
    return found


def slabs_left():
    from tensorcocluster._convex.engines.dask.worker import _SLABS

    return len(_SLABS)


@pytest.mark.parametrize("solver", ["auto", "generalized_admm", "davis_yin"])
@pytest.mark.parametrize(("q", "missing", "lam"), [(2, 0.0, 3.0), (2, 0.2, 3.0), (1, 0.0, 0.8)])
def test_solvers_equal_the_numba_engine(solver, q, missing, lam):
    X, weights = reference.small_problem((9, 7, 6), missing=missing)
    found = assert_same(X, (4, 3, 5), lam, weights, solver=solver, q=q)
    bound = reference.dual_objective(X, [Z.compute() for Z in found.duals], weights)
    assert 1 - bound / found.objective == pytest.approx(found.gap, abs=1e-9)
    assert not slabs_left()


@pytest.mark.parametrize(
    ("shape", "chunks", "kinds"),
    [
        ((11,), 3, None),
        ((2, 20), (1, 7), None),
        ((8, 6), -1, [None, "chain"]),
        ((8, 3, 4, 3), ((1, 5, 2), 2, 1, 3), ["disconnected", None, "complete", "chain"]),
    ],
)
@pytest.mark.parametrize("lam", [0.0, 0.05, 4.0])
def test_any_order_and_chunking(shape, chunks, kinds, lam):
    X, weights = reference.small_problem(shape, kinds)
    assert_same(X, chunks, clear_of_fusions(X, lam, weights=weights), weights)


def test_single_precision_a_tight_tolerance_and_a_warm_start():
    X, weights = reference.small_problem((9, 7, 6))
    assert_same(X.astype(np.float32), 4, 3.0, weights)
    first = assert_same(X, 4, 3.0, weights, tol=1e-10)
    again = tcc.solve(da.from_array(X, 5), 3.0, weights=weights, warm_start=first)
    assert again.n_iter == 10


def test_weights_paths_and_the_estimator():
    X, truth = tcc.datasets.make_checkerbox((14, 10, 8), (3, 2, 2), noise=0.5, random_state=0)
    X[0, 0, :3] = np.nan
    named = xr.DataArray(da.from_array(X, (5, 6, 8)), dims=("a", "b", "c"))
    for found, expected in zip(tcc.fusion_weights(named), tcc.fusion_weights(X), strict=True):
        np.testing.assert_allclose(found.toarray(), expected.toarray())
    path = tcc.solve_path(named, [0.01, 3, 1e4])
    assert np.array_equal(path.linkage("a"), tcc.solve_path(X, path.lams).linkage(0))
    model = tcc.ConvexCoClustering(selection="holdout").fit(named)
    assert reference.same_partitions(model.mode_labels_, truth)
    assert isinstance(model.centroids_.data, da.Array)


def test_a_numpy_array_may_ask_for_the_engine():
    X, weights = reference.small_problem((9, 7))
    found = tcc.solve(X, 2.0, weights=weights, engine="dask")
    assert isinstance(found.centroids, np.ndarray)
    assert found.n_clusters == tcc.solve(X, 2.0, weights=weights).n_clusters


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "admm"}, "admm"),
        ({"solver": "cobra"}, "cobra"),
        ({"q": np.inf}, "q=inf"),
        ({"engine": "numba"}, "numba"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"{name}.*Dask"):
        tcc.solve(da.ones((4, 4)), 1.0, **options)


def test_clustrviz_weights_do_not_gather_the_array():
    with pytest.raises(ValueError, match=r"clustrviz.*gather"):
        tcc.fusion_weights(da.ones((4, 4)), method="clustrviz")


def test_worker_processes_equal_the_numba_engine(client):
    X, truth = tcc.datasets.make_checkerbox((16, 10, 8), (3, 2, 2), noise=0.5, random_state=0)
    weights, held = tcc.fusion_weights(da.from_array(X, 6)), []

    def look_at_the_workers(progress):
        shapes = client.run(lambda: [s.values.shape for s in worker._SLABS.values()])
        held.append((sorted(shapes.values()), slabs_left()))

    assert_same(X, (5, 4, 8), 3.0, weights)
    X[::3, ::2, 0] = np.nan
    found = tcc.solve(da.from_array(X, 6), 3.0, weights=weights, callback=look_at_the_workers)
    assert reference.same_partitions(found.labels, truth)
    assert held[0] == ([[(8, 10, 8)], [(8, 10, 8)]], 0)
    assert set(client.run(lambda: len(worker._SLABS)).values()) == {0}

    chain = [reference.graph("chain", 500, np.random.default_rng(0))] * 3
    with pytest.raises(MemoryError, match=r"GB of memory on each of 2 Dask workers.*Add workers"):
        tcc.solve(da.zeros((500,) * 3, chunks=100), 1.0, weights=chain)


def slabs_on(client):
    return sum(client.run(lambda: len(worker._SLABS)).values())


@pytest.mark.parametrize("delay", [None, 0.03])
def test_a_solve_outlives_a_killed_worker(client, delay, caplog):
    """The worker dies between two rounds, or in the middle of the iterations."""
    X, weights = reference.small_problem((16, 10, 8))
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill(progress):
        if victims:
            timer = threading.Timer(delay or 0, os.kill, (victims.pop(), signal.SIGKILL))
            timer.start()
            if delay is None:
                timer.join()

    with pytest.warns(UserWarning, match="worker has died.*goes on"):
        found = tcc.solve(da.from_array(X, 6), 3.0, weights=weights, callback=kill)
    assert found.converged and (np.diff(found.history["iteration"]) > 0).all()
    assert found.objective == pytest.approx(tcc.solve(X, 3.0, weights=weights).objective, rel=1e-6)
    bound = reference.dual_objective(X, [Z.compute() for Z in found.duals], weights)
    assert 1 - bound / found.objective == pytest.approx(found.gap, abs=1e-9)
    assert not [r for r in caplog.records if r.exc_info and r.name.startswith("asyncio")]
    assert not slabs_on(client)


def test_what_is_salvaged_is_a_warm_start(monkeypatch):
    X, weights = reference.small_problem((16, 10, 8))
    plain, release = tcc.solve(X, 3.0, weights=weights, engine="dask"), DaskEngine.release_duals

    def fail_once(engine):
        monkeypatch.setattr(DaskEngine, "release_duals", release)
        raise WorkerLostError

    monkeypatch.setattr(DaskEngine, "release_duals", fail_once)
    with pytest.warns(UserWarning, match="worker has died"):
        again = tcc.solve(X, 3.0, weights=weights, engine="dask")
    cold, resumed = again.history[[0, len(plain.history)]]
    assert resumed["iteration"] - plain.n_iter == cold["iteration"]
    assert again.converged and resumed["gap"] < 1e-3 * cold["gap"]


def test_workers_are_held_and_may_be_busy_when_the_solve_ends(client, monkeypatch):
    (X, weights), offered, busy = reference.small_problem((16, 10, 8)), [], []
    export = DaskEngine._exported

    def look(progress):
        offered.extend(client.sync(client.scheduler.workers_to_close, n=2))

    def crowded_export(engine, *arguments):
        if not busy:
            busy.append(
                client.submit(time.sleep, 2, workers=engine.executor.addresses[:1], pure=False)
            )
        return export(engine, *arguments)

    monkeypatch.setattr(DaskEngine, "_exported", crowded_export)
    assert_same(X, 6, 30.0, weights)
    tcc.solve(da.from_array(X, 6), 30.0, weights=weights, callback=look)
    assert busy and not offered
    wait_until(lambda: client.sync(client.scheduler.workers_to_close, n=2))


def test_ctrl_c_while_slabs_load_leaves_nothing(client, monkeypatch):
    X, weights = reference.small_problem((16, 10, 8))
    slow = da.from_array(X, 8).map_blocks(lambda block: time.sleep(0.3) or block, dtype=X.dtype)

    def interrupt(executor, handles):
        time.sleep(0.1)
        raise KeyboardInterrupt

    monkeypatch.setattr(ClusterExecutor, "gather", interrupt)
    with pytest.raises(KeyboardInterrupt) as kept_like_a_shell_does:
        tcc.solve(slow, 3.0, weights=weights)
    wait_until(
        lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())
    )
    assert kept_like_a_shell_does.tb and not slabs_on(client)
