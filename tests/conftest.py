import functools
import inspect
import os
import random
import signal
import sys
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# scikit-learn 1.6 cannot list its estimator checks without this.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
# The tests run in parallel, where BLAS's own threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell that runs the tests in the background has them ignore Ctrl-C, which some of them send.
signal.signal(signal.SIGINT, signal.default_int_handler)

import numpy as np  # noqa: E402
from hypothesis import settings  # noqa: E402

TESTS = Path(__file__).parent
SHIFT = "TENSORCOCLUSTER_SEED_SHIFT"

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


def _with_shifted_seed(function, shift):
    """Wrap a maker of random data, so that a seed that a test passes to it is shifted."""

    @functools.wraps(function)
    def shifted(*arguments, **keywords):
        if Path(inspect.currentframe().f_back.f_code.co_filename).is_relative_to(TESTS):
            if isinstance(keywords.get("random_state"), int):
                keywords["random_state"] += shift
            elif function.__name__ == "default_rng" and arguments:
                arguments = (np.add(arguments[0], shift, dtype=object),)
        return function(*arguments, **keywords)

    return shifted


def pytest_configure(config):
    """The exploring profile plants other data too. Parallel workers inherit its shift."""
    if config.getoption("hypothesis_profile") == "explore":
        os.environ.setdefault(SHIFT, str(random.randrange(1000, 10**6)))
    if shift := int(os.environ.get(SHIFT, 0)):
        import sklearn.datasets

        import tensorcocluster.datasets

        for module, name in [
            (np.random, "default_rng"),
            (tensorcocluster.datasets, "make_checkerbox"),
            (sklearn.datasets, "make_circles"),
            (sklearn.datasets, "make_moons"),
        ]:
            setattr(module, name, _with_shifted_seed(getattr(module, name), shift))


def pytest_terminal_summary(terminalreporter):
    if shift := os.environ.get(SHIFT):
        terminalreporter.write_line(f"To plant the same data again, set {SHIFT}={shift}.")


def _is_slow(test):
    """A test is slow if it is marked so, starts a browser, or has JAX or Dask in its id."""
    uses_jax_or_dask = any(word in test.nodeid for word in ("jax", "dask", "from_array"))
    return uses_jax_or_dask or test.get_closest_marker("slow") or "browser" in test.fixturenames


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=list(filter(_is_slow, items)))
        items[:] = [test for test in items if not _is_slow(test)]
