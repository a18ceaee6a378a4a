"""Every solver against CVXPY with Clarabel, and the default against certified optima."""

import csv
import functools

import numpy as np
import pytest
import reference

import tensorcocluster as tcc

SOLVERS = [("auto", True)] + [
    (name, accelerate)
    for name in ("admm", "generalized_admm", "davis_yin", "cobra")
    for accelerate in (False, True)
]
PROBLEMS = {
    "order 1": ((9,), ["chain"]),
    "order 2": ((6, 5), ["complete", "chain"]),
    "order 3": ((5, 4, 3), ["disconnected", None, "complete"]),
    "order 4": ((3, 4, 2, 3), ["chain", "disconnected", "complete", "chain"]),
    "order 5": ((2, 3, 2, 3, 2), [None, "complete", "chain", "chain", "chain"]),
}


@functools.cache
def solved_by_cvxpy(name, q, missing):
    X, weights = reference.small_problem(*PROBLEMS[name], missing=missing)
    if missing:
        X[-1] = np.nan
    lam = 0.5 * (X.size / max(X.shape)) ** (0.5 - 1 / q)
    return X, lam, weights, reference.optimum(X, lam, weights, q)


def check_against_cvxpy(name, q, missing, **options):
    X, lam, weights, optimum = solved_by_cvxpy(name, q, missing)
    solution = tcc.solve(X, lam, weights=weights, q=q, **options)
    reached = reference.objective(X, solution.centroids, lam, weights, q)
    assert solution.converged
    assert solution.objective == pytest.approx(reached, rel=1e-11)
    assert reached == pytest.approx(optimum, rel=1.01e-6)
    assert (reached - optimum) / reached <= solution.gap + 1e-12


@pytest.mark.parametrize(("solver", "accelerate"), SOLVERS)
@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("q", [1, 2, np.inf])
@pytest.mark.parametrize("name", PROBLEMS)
def test_solvers_agree_with_cvxpy(name, q, missing, solver, accelerate):
    check_against_cvxpy(name, q, missing, solver=solver, accelerate=accelerate)


@pytest.mark.parametrize(("solver", "accelerate"), SOLVERS)
@pytest.mark.parametrize(("name", "q", "missing"), [("order 2", 1.5, 0.0), ("order 1", 3, 0.2)])
@pytest.mark.slow
def test_general_q_agrees_with_cvxpy(name, q, missing, solver, accelerate):
    check_against_cvxpy(name, q, missing, solver=solver, accelerate=accelerate)


@pytest.mark.parametrize("q", [1.05, 3, 20])
def test_extreme_q_agrees_with_cvxpy(q):
    check_against_cvxpy("order 3", q, 0.0)


@pytest.mark.parametrize("seed", [37, 60])
def test_momentum_does_not_make_the_filled_entries_cycle(seed):
    X, weights = reference.small_problem(*PROBLEMS["order 2"], seed, missing=0.2)
    X[-1], lam = np.nan, 0.5 / 5**0.5
    solution = tcc.solve(X, lam, weights=weights, q=1, solver="davis_yin", accelerate=True)
    assert solution.objective == pytest.approx(reference.optimum(X, lam, weights, 1), rel=1.01e-6)


@functools.cache
def slow_to_solve(missing):
    """On smaller or denser graphs, COBRA can finish within a dozen iterations."""
    X, weights = reference.small_problem((16, 14), ["chain", "chain"], missing=missing)
    if missing:
        X[-1] = np.nan
    return X, 3.0, weights, reference.optimum(X, 3.0, weights)


@pytest.mark.parametrize("max_iter", [1, 3, 12])
@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize(("solver", "accelerate"), SOLVERS)
def test_an_early_gap_is_no_less_than_the_true_distance(solver, accelerate, missing, max_iter):
    X, lam, weights, optimum = slow_to_solve(missing)
    with pytest.warns(tcc.ConvergenceWarning, match=f"after {max_iter} iterations.*gap"):
        solution = tcc.solve(
            X,
            lam,
            weights=weights,
            solver=solver,
            accelerate=accelerate,
            max_iter=max_iter,
            tol=1e-14,
        )
    assert not solution.converged
    assert (solution.objective - optimum) / solution.objective <= solution.gap


@pytest.mark.parametrize("q", [1, 2, 3, np.inf])
@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize("shape", [(7, 6, 5), (3, 40)])
def test_the_returned_duals_prove_the_gap(shape, missing, q):
    X, weights = reference.small_problem(shape, missing=missing)
    solution = tcc.solve(X, 0.7, weights=weights, q=q)
    conjugate = np.inf if q == 1 else 1 / (1 - 1 / q)
    for mode, Z in enumerate(solution.duals):
        lengths = np.linalg.norm(reference.unfold(Z, mode), conjugate, axis=1)
        assert (lengths <= 0.7 * reference.edges(weights[mode])[2] * (1 + 1e-12)).all()
    bound = reference.dual_objective(X, solution.duals, weights)
    assert 1 - bound / solution.objective == pytest.approx(solution.gap, abs=1e-12)


def test_two_points_have_a_closed_form():
    X, weights = np.array([[0.0, 0.0], [3.0, 4.0]]), [1 - np.eye(2), None]
    solution = tcc.solve(X, 1.0, weights=weights, tol=1e-12)
    np.testing.assert_allclose(solution.centroids, [[0.6, 0.8], [2.4, 3.2]], atol=1e-5)
    assert tcc.solve(X, 2.51, weights=weights).n_clusters == (1, 2)


@pytest.mark.parametrize("name", ["presidential_speech", "lung", "tcga_breast"])
def test_the_default_reaches_the_certified_optima(name):
    frame, weights = reference.real_matrix(name)
    with open(reference.data_folder() / "optima.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["data"] == name]
    assert rows
    for row in rows:
        solution = tcc.solve(frame, float(row["lam"]), weights=weights)
        assert solution.objective == pytest.approx(float(row["objective"]), rel=1e-6)
        if row["stable"] == "yes":
            assert solution.n_clusters == tuple(map(int, row["clusters"].split()))
