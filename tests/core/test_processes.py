"""Threads, forks, memory caps and what gets imported."""

import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tensorcocluster as tcc
from tensorcocluster._core import memory as _memory

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork or RLIMIT_AS")


def run(program, folder, **environment):
    (folder / "program.py").write_text(program)
    done = subprocess.run(
        [sys.executable, "program.py"], cwd=folder, env=os.environ | environment,
        capture_output=True, text=True, timeout=400,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done


def test_calls_from_several_threads():
    tensors = [tcc.datasets.make_checkerbox((15, 12, 8), 2, random_state=s)[0] for s in range(6)]

    def fit(X):
        return tcc.ConvexCoClustering().fit(X).centroids_

    with ThreadPoolExecutor(3) as pool:
        assert all(map(np.array_equal, pool.map(fit, tensors), map(fit, tensors)))


@linux_only
def test_forked_and_spawned_workers_after_a_threaded_solve(tmp_path):
    program = """
import multiprocessing, tensorcocluster as tcc

def work(_=None):
    X, _ = tcc.datasets.make_checkerbox((80, 70, 60), 2, random_state=0)
    return tcc.solve(X, 5.0, n_threads=2).objective

if __name__ == "__main__":
    expected = work()
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(2) as pool:
            assert pool.map(work, range(2)) == [expected] * 2
"""
    run(program, tmp_path)


def test_a_solve_imports_no_slow_library_nor_the_automatic_fit_and_prints_nothing(tmp_path):
    program = """
import sys, numpy, tensorcocluster as tcc
tcc.solve(numpy.arange(12.0).reshape(4, 3), 1.0)
heavy = {"torch", "jax", "dask", "pandas", "xarray", "matplotlib", "plotly", "sklearn", "tensorly"}
heavy |= {"narwhals", "polars", "pyarrow", "anndata", "tensorcocluster._auto"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    run(program, tmp_path)  # fills the cache of compiled kernels
    done = run(program, tmp_path)
    assert (done.stdout, done.stderr) == ("", "")


@linux_only
@pytest.mark.parametrize(
    ("line", "folder", "limit", "stat"),
    [
        ("0::/slurm/job/step", "slurm/job", "memory.max", "anon 100000000\nfile 900000000"),
        ("4:cpu,memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss 100000000"),
    ],
)
def test_a_jobs_limit_counts_and_mapped_files_do_not(
    line, folder, limit, stat, tmp_path, monkeypatch
):
    (tmp_path / folder).mkdir(parents=True)
    for name, text in {
        "own": line,
        f"{folder}/{limit}": "1000000000",
        f"{folder}/memory.stat": stat,
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_CGROUP", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    assert _memory.available_bytes() == 900_000_000
    with pytest.raises(MemoryError, match="TENSORCOCLUSTER_MEMORY_CHECK=0"):
        _memory.require_memory(1e9, "It", "")
    monkeypatch.setenv("TENSORCOCLUSTER_MEMORY_CHECK", "0")
    _memory.require_memory(1e9, "It", "")


def test_a_sharded_jax_array(tmp_path):
    pytest.importorskip("jax")
    program = """
import jax, numpy, tensorcocluster as tcc
from jax.sharding import Mesh, NamedSharding, PartitionSpec
X, _ = tcc.datasets.make_checkerbox((8, 6), 2, noise=0.1, random_state=0)
sharded = jax.device_put(X, NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec("x")))
assert len(sharded.devices()) == 2
assert tcc.solve(sharded, 0.5).n_clusters == tcc.ConvexCoClustering().fit(sharded).n_clusters_
"""
    run(program, tmp_path, XLA_FLAGS="--xla_force_host_platform_device_count=2")


@linux_only
@pytest.mark.slow
def test_under_a_memory_cap_what_fits_is_solved_and_what_does_not_is_refused(tmp_path):
    program = """
import resource, numpy, psutil, pytest, tensorcocluster as tcc
X, _ = tcc.datasets.make_checkerbox((100, 100, 100), 2, random_state=0)
large = numpy.tile(X, (3, 3, 3))
weights = tcc.fusion_weights(X)
tcc.ConvexCoClustering().fit(X[:20, :20, :20])
cap = psutil.Process().memory_info().vms + 600_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
assert tcc.solve(X, 20.0, weights=weights).converged
with pytest.raises(MemoryError, match="needs about 1.[0-9]+ GB.*fewer edges"):
    tcc.solve(X, 20.0, weights=[1 - numpy.eye(100)] * 3)
for call in (tcc.fusion_weights, tcc.solve_path, tcc.ConvexCoClustering().fit):
    with pytest.raises(MemoryError, match="needs about"):
        call(large)
"""
    run(program, tmp_path)


@pytest.mark.parametrize("package", ["_auto", "_convex.solve"])
def test_the_kernels_that_a_helper_compiles_can_be_called(package):
    """Its failure would only slow the first call, in silence."""
    runpy.run_module(f"tensorcocluster.{package}.late_kernels", run_name="__main__")
