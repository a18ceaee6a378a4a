"""PyTorch and JAX on the CPU, by default and on the TensorLy engine, beside NumPy."""

import importlib
import importlib.util
import itertools

import harness
import numpy as np


def converters():
    found = {"NumPy": np.asarray}
    if importlib.util.find_spec("torch"):
        found["PyTorch"] = importlib.import_module("torch").as_tensor
    if importlib.util.find_spec("jax"):
        found["JAX"] = importlib.import_module("jax.numpy").asarray
    return found


def measure(shape, backends):
    X, weights = harness.checkerbox(shape)
    X, cells = X.astype(np.float32), []
    compiled = harness.timed_solve(X, 20.0, weights=weights)[1]
    for convert, engine in itertools.product(backends.values(), ["auto", "tensorly"]):
        given, options = convert(X), {"weights": weights, "engine": engine}
        harness.capped(given, 20.0, **options)  # JAX compiles here
        cells.append(harness.timed_solve(given, 20.0, **options)[1] / compiled)
    return harness.shape_name(shape), compiled, *cells[1:]


def side_by_side(shape):
    """NumPy on the TensorLy engine, which updates the modes' duals on separate threads."""
    X, weights = harness.checkerbox(shape)
    X, options = X.astype(np.float32), {"weights": weights, "engine": "tensorly"}
    one, two = (harness.timed_solve(X, 20.0, n_threads=n, **options)[1] for n in (1, 2))
    return harness.shape_name(shape), one, two, one / two


def main():
    lengths, backends = [5] if harness.arguments(__doc__).quick else [30, 80], converters()
    rows = (measure((n,) * 3, backends) for n in lengths)
    columns = [f"{name}{engine}" for name in backends for engine in ("", ", TensorLy")]
    harness.table("A float32 solve", ["shape", "NumPy, s", *columns[1:]], rows)
    rows = (side_by_side((n,) * 3) for n in lengths)
    harness.table("Modes side by side", ["shape", "one thread, s", "two, s", "speed-up"], rows)


if __name__ == "__main__":
    main()
