"""These tests use a CUDA GPU if there is one. If not, they use a pretended one and Triton's
interpreter, and those marked `needs_gpu` skip."""

import importlib.util
import os

import pytest

HAS_GPU = bool(importlib.util.find_spec("torch")) and __import__("torch").cuda.is_available()
if not HAS_GPU:
    os.environ["TRITON_INTERPRET"] = "1"  # which Triton reads as it is imported


def pytest_runtest_setup(item):
    if item.get_closest_marker("needs_gpu") and not HAS_GPU:
        pytest.skip("there is no CUDA GPU")


@pytest.fixture
def pretended(monkeypatch):
    """Make "cuda" a pretended GPU for this test, and return that."""
    pytest.importorskip("torch")
    from pretended_gpu import PretendedGPU

    if HAS_GPU:
        pytest.skip("it watches a pretended GPU, and there is a real one")
    with PretendedGPU(monkeypatch) as gpu:
        yield gpu


@pytest.fixture
def on_gpu(request):
    """Return a function that puts an array on the GPU, be it real or pretended."""
    torch = pytest.importorskip("torch")
    if not HAS_GPU:
        request.getfixturevalue("pretended")
    return lambda array: torch.tensor(array, device="cuda")


@pytest.fixture
def triton(request, monkeypatch, on_gpu):
    """Skip without Triton. On a pretended GPU, interpret its kernels and capture them as graphs."""
    pytest.importorskip("triton")
    if not HAS_GPU:
        from triton.runtime.interpreter import InterpretedFunction

        from tensorcocluster._convex.engines.triton import engine, launching

        run = request.getfixturevalue("pretended").launching(InterpretedFunction.run)
        monkeypatch.setattr(InterpretedFunction, "run", run)
        for module in engine, launching:
            monkeypatch.setattr(module, "IS_INTERPRETED", False)
