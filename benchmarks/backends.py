"""PyTorch and JAX on the CPU, and NumPy on the TensorLy engine, beside the Numba engine."""

import importlib
import importlib.util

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
    for convert in backends.values():
        harness.capped(convert(X), 20.0, weights=weights, engine="tensorly")  # JAX compiles here
        seconds = harness.timed_solve(convert(X), 20.0, weights=weights, engine="tensorly")[1]
        cells.append(f"{seconds:.3g} s ({seconds / compiled:.0f}×)")
    return harness.shape_name(shape), f"{compiled:.3g} s", *cells


def main():
    lengths, backends = [5] if harness.arguments(__doc__).quick else [30, 80], converters()
    rows = (measure((n,) * 3, backends) for n in lengths)
    harness.table("A float32 solve", ["shape", "Numba engine", *backends], rows)


if __name__ == "__main__":
    main()
