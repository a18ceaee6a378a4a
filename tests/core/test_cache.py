"""The cache of compiled kernels, and the process that helps to fill it."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from test_processes import linux_only, run

import tensorcocluster as tcc
from tensorcocluster._core.compiled import ahead

IMPORT = """
import numpy
from tensorcocluster._convex.engines.numba.certificate import row_sizes
"""
CALL = """
row_sizes(numpy.array([3, 4], "{}"), 2, 2.0, sizes := numpy.zeros(1))
print(sizes[0])
"""
JOB = IMPORT + CALL.format("f8")


def job(folder, program=JOB, cache=None):
    """Return what it prints, and whether it had to compile."""
    done = run(program, folder, NUMBA_CACHE_DIR=str((cache or folder) / "cache"))
    return float(done.stdout), "compiling" in done.stderr


def copied_package(folder):
    copy = folder / "tensorcocluster"
    shutil.copytree(Path(tcc.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    return copy


@pytest.mark.slow
def test_with_no_writable_cache_it_compiles_says_so_and_solves(tmp_path):
    """Root may write anywhere, so the refusal that Numba would meet is put in by hand."""
    program = """
from numba.core import caching

def refuse(self):
    raise PermissionError

caching._CacheLocator.ensure_cache_path = refuse
import tensorcocluster as tcc
assert tcc.solve([0.0, 1.0], 1.0, weights=[[[0, 1], [1, 0]]]).n_clusters == (1,)
"""
    assert run(program, tmp_path).stderr.count("compiling") == 1


@pytest.mark.slow
def test_a_change_in_a_file_that_a_kernel_imports_compiles_it_again(tmp_path):
    simd = copied_package(tmp_path) / "_core" / "compiled" / "simd.py"
    assert [job(tmp_path), job(tmp_path)] == [(25, True), (25, False)]
    simd.write_text(simd.read_text("utf-8") + "total = largest\n", "utf-8")
    assert job(tmp_path) == (16, True)


@pytest.mark.slow
def test_an_update_under_a_running_process_leaves_no_old_code_for_the_new(tmp_path):
    copied_package(tmp_path)
    update = """
import tensorcocluster
with open("tensorcocluster/_core/compiled/simd.py", "a") as file:
    file.write("total = largest")
"""
    assert job(tmp_path, update + JOB) == (25, True)
    assert job(tmp_path) == (16, True)


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again_and_mended(tmp_path):
    job(tmp_path)
    [file] = tmp_path.glob("cache/*/*")
    whole = file.read_bytes()
    for damaged in b"", whole[:-100], whole[:1000] + b"\xff" * 200 + whole[1200:]:
        file.write_bytes(damaged)
        assert job(tmp_path) == (25, True)
    assert job(tmp_path) == (25, False)


@linux_only
def test_a_full_disk_costs_only_the_cache(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))"
    assert job(tmp_path, limit + JOB) == (25, True)
    assert not list(tmp_path.glob("cache/*/*"))


@pytest.mark.slow
def test_two_writers_keep_each_others_signatures(tmp_path):
    def with_type(kind):
        (tmp_path / kind).mkdir(exist_ok=True)
        return job(tmp_path / kind, IMPORT + CALL.format(kind), tmp_path)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(with_type, ["f4", "f8"])) == [(25, True)] * 2
    assert list(map(with_type, ["f4", "f8"])) == [(25, False)] * 2
    first, second = tmp_path.glob("cache/*/*")
    first.write_bytes(second.read_bytes())
    assert sorted(map(with_type, ["f4", "f8"])) == [(25, False), (25, True)]


@pytest.mark.slow
def test_without_numbas_private_hooks_its_public_cache_serves(tmp_path):
    later_numba = """
from numba.core import caching, compiler, cpu
reduce = compiler.CompileResult._reduce
del compiler.CompileResult._reduce
caching.CompileResultCacheImpl.reduce = lambda self, compiled: reduce(compiled)
del next(kind for kind in cpu.CPUTargetOptions.__mro__ if "_nrt" in vars(kind))._nrt
"""
    assert [job(tmp_path, later_numba + JOB) for _ in range(2)] == [(25, True), (25, False)]


def test_switching_off_the_compiler_is_named(tmp_path):
    program = """
import numpy, pytest, tensorcocluster as tcc
for call in tcc.solve_path, tcc.ConvexCoClustering().fit:
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT is set"):
        call(numpy.eye(9))
"""
    run(program, tmp_path, NUMBA_DISABLE_JIT="1")


def test_the_helper_gets_only_the_strings_of_the_path(monkeypatch):
    paths = []
    monkeypatch.setattr(subprocess, "run", lambda _, env, **rest: paths.append(env["PYTHONPATH"]))
    monkeypatch.setattr(sys, "path", ["kept", Path("ignored"), b"ignored", None])
    ahead._run("module")
    assert paths[0].endswith("kept")


@pytest.mark.parametrize(
    ("executable", "is_frozen", "starts"),
    [("python3.12", False, 1), ("python", True, 0), ("python-tool", False, 0), (None, False, 0)],
)
def test_only_an_interpreter_is_started(executable, is_frozen, starts, monkeypatch):
    started = []
    monkeypatch.setattr(ahead, "_start", started.append)
    monkeypatch.setattr(sys, "executable", executable)
    if is_frozen:
        monkeypatch.setattr(sys, "frozen", True, raising=False)
    with ahead.compiling_ahead("package", cores=2):
        ahead.start_compiling_ahead()
    assert len(started) == starts
