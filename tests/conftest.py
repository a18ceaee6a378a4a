import os
import signal
import sys

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# scikit-learn 1.6 cannot list its estimator checks without this.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
# The tests run in parallel, where BLAS's own threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell that runs the tests in the background has them ignore Ctrl-C, which some of them send.
signal.signal(signal.SIGINT, signal.default_int_handler)

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("explore", derandomize=False, deadline=None, max_examples=500)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests")


def _is_slow(test):
    """A test is slow if it is marked so, starts a browser, or has JAX or Dask in its id."""
    uses_jax_or_dask = any(word in test.nodeid for word in ("jax", "dask", "from_array"))
    return uses_jax_or_dask or test.get_closest_marker("slow") or "browser" in test.fixturenames


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=list(filter(_is_slow, items)))
        items[:] = [test for test in items if not _is_slow(test)]
