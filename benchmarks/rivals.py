"""The default beside CVXPY with Clarabel and the paper's plain Generalized ADMM, all to 1e-6."""

import cvxpy as cp
import harness
import numpy as np
import scipy.sparse as sp

_LARGEST_FOR_CVXPY = 10_000


def by_cvxpy(X, lam, weights):
    u, index = cp.Variable(X.size), np.arange(X.size).reshape(X.shape)
    total = cp.sum_squares(u - X.ravel()) / 2
    for mode, W in enumerate(weights):
        edges, rows = sp.triu(W).tocoo(), np.moveaxis(index, mode, 0).reshape(X.shape[mode], -1)
        total += lam * edges.data @ cp.norm(u[rows[edges.row]] - u[rows[edges.col]], 2, axis=1)
    return cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL, tol_gap_rel=1e-6, tol_gap_abs=1e-6)


def measure(name, X, lam, weights, max_iter):
    ours, seconds = harness.timed_solve(X, lam, weights=weights)
    plain, plain_seconds = harness.timed_solve(
        X, lam, weights=weights, solver="generalized_admm", rho=1, accelerate=False,
        engine="tensorly", max_iter=max_iter,
    )  # fmt: skip
    cells = [
        f"{plain_seconds:.3g} s ({plain_seconds / seconds:.0f}×)"
        + ("" if plain.converged else ", stopped"),
        "not run",
    ]
    if X.size <= _LARGEST_FOR_CVXPY:
        objective, taken = harness.timed(lambda: by_cvxpy(X, lam, weights))
        if abs(objective / ours.objective - 1) > 2e-6:
            raise SystemExit(f"{name}: Clarabel reached {objective}, and we {ours.objective}")
        cells[1] = f"{taken:.3g} s ({taken / seconds:.0f}×)"
    return name, f"{seconds:.3g} s", *cells


def main():
    quick = harness.arguments(__doc__).quick
    shape = (6, 5, 4) if quick else (16, 16, 16)
    X, weights = harness.checkerbox(shape)
    problems = [
        *(() if quick else harness.paper_problems(quick)),
        (harness.shape_name(shape), X, 8.0, weights),
    ]
    columns = [
        "problem",
        "default",
        "plain Generalized ADMM, TensorLy engine",
        "CVXPY with Clarabel",
    ]
    harness.table(__doc__, columns, (measure(*problem, 10_000) for problem in problems))


if __name__ == "__main__":
    main()
