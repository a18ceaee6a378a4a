"""A λ for each mode is one λ on weights that are scaled by mode."""

import io

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr

import tensorcocluster as tcc

# The long last mode makes the engines put the modes in another order.
X, WEIGHTS = reference.small_problem((3, 4, 14))
LAMS = (0.8, 0.0, 2.5)


def scaled(lams):
    return [lam * W for lam, W in zip(lams, WEIGHTS, strict=True)]


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in ("auto", "admm", "generalized_admm", "davis_yin", "cobra")),
        {"engine": "tensorly"},
        {"engine": "dask"},
        {"q": 1},
        {"q": np.inf},
        {"loss": "huber", "delta": 0.4},
    ],
    ids=str,
)
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_the_duals_prove_the_optimum(options, missing):
    values = np.where(np.random.default_rng(0).random(X.shape) < missing, np.nan, X)
    solution, weights = tcc.solve(values, LAMS, weights=WEIGHTS, **options), scaled(LAMS)
    q, delta = options.get("q", 2), options.get("delta", np.inf)
    reached = reference.objective(values, solution.centroids, 1.0, weights, q, delta)
    assert solution.lam == LAMS and solution.objective == pytest.approx(reached)
    assert reference.dual_objective(values, solution.duals, WEIGHTS, delta) > reached * (1 - 2e-6)
    for mode, Z in enumerate(solution.duals):
        lengths = np.linalg.norm(reference.unfold(Z, mode), {1: np.inf, 2: 2}.get(q, 1), axis=1)
        assert (lengths <= LAMS[mode] * reference.edges(WEIGHTS[mode])[2] * (1 + 1e-9)).all()


def test_a_warm_start_from_other_lams_reaches_the_same_optimum():
    start = tcc.solve(X, (0.0, 3.0, np.inf), weights=WEIGHTS)
    assert start.n_clusters[2] == 1
    solution = tcc.solve(X, LAMS, weights=WEIGHTS, warm_start=start)
    assert solution.objective == pytest.approx(reference.optimum(X, 1.0, scaled(LAMS)), rel=2e-6)


@pytest.mark.parametrize(
    "lam",
    [[0.8, None, 2.5], np.array(LAMS), {"c": 2.5, 0: 0.8}, pd.Series({"c": 2.5, "a": 0.8})],
    ids=["list", "array", "dict", "series"],
)
def test_every_form_is_read_and_saved_as_a_tuple(lam):
    solution = tcc.solve(xr.DataArray(X, dims=list("abc")), lam, weights=WEIGHTS)
    tcc.save(solution, file := io.BytesIO())
    assert solution.lam == tcc.load(file).lam == LAMS and "lam=(0.8, 0, 2.5)" in repr(solution)


@pytest.mark.parametrize(
    ("lam", "error", "message"),
    [
        ([1, 2], ValueError, "lam has 2 values, but X has 3 modes.*solve_path"),
        ((1, -2, 1), ValueError, r"lam\[1\] must be at least 0.*negative"),
        ({2: np.nan}, ValueError, r"lam\[2\].*NaN"),
        ({"gene": 1}, ValueError, "lam names the mode 'gene'"),
        (np.ones((3, 2)), TypeError, r"lam\[0\] must be a real number"),
    ],
)
def test_bad_lams_are_named(lam, error, message):
    with pytest.raises(error, match=message):
        tcc.solve(X, lam, weights=WEIGHTS)


def test_a_lam_for_a_mode_without_weights_says_so():
    with pytest.warns(UserWarning, match=r"lam\[0\]=0.8 has no effect"):
        tcc.solve(X, LAMS, weights=[None, None, WEIGHTS[2]])
