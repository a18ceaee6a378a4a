"""What `solve` promises beside the optimum."""

import _thread
import io
import sys
import threading
import warnings

import numpy as np
import pytest
import reference
import scipy.sparse as sp

import tensorcocluster as tcc
from tensorcocluster._convex.engines.numba import threads
from tensorcocluster._convex.solve import progress


@pytest.fixture
def problem():
    return reference.small_problem((12, 9, 7))


def test_a_warm_start_saves_iterations_and_is_not_changed(problem):
    X, weights = problem
    cold = tcc.solve(X, 2.0, weights=weights)
    before = [Z.copy() for Z in cold.duals]
    warm = tcc.solve(X, 2.0, weights=weights, warm_start=cold)
    assert warm.n_iter < cold.n_iter
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert all(map(np.array_equal, before, cold.duals))


def test_a_warm_start_may_come_from_other_weights_or_a_path(problem):
    X, weights = problem
    expected = tcc.solve(X, 2.0, weights=weights).objective
    for start in (tcc.solve(X, 1.0), tcc.solve_path(X, [1.0], weights=weights)[0]):
        found = tcc.solve(X, 2.0, weights=weights, warm_start=start)
        assert found.objective == pytest.approx(expected, rel=1e-6)


def test_the_callback_sees_the_history_and_can_stop(problem):
    X, weights = problem
    seen = []
    solution = tcc.solve(X, 2.0, weights=weights, callback=seen.append)
    assert [tuple(record) for record in seen] == solution.history.tolist()
    assert (seen[-1].iteration, seen[-1].gap) == (solution.n_iter, solution.gap)
    with pytest.warns(tcc.ConvergenceWarning) as caught:
        stopped = tcc.solve(X, 2.0, weights=weights, callback=lambda record: True)
    assert len(stopped.history) == 1
    assert caught[0].filename == __file__


def test_the_bar_shows_only_in_a_terminal_or_on_request(problem, monkeypatch):
    X, weights = problem
    tcc.solve(X, 2.0, weights=weights)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    for is_terminal, asked, shown in [
        (False, None, False),
        (True, None, True),
        (True, False, False),
        (False, True, True),
    ]:
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", stream)
        tcc.solve(X, 2.0, weights=weights, progress=asked)
        assert ("co-clustering" in stream.getvalue()) == shown


def test_an_interrupt_stops_the_solve_and_its_threads(problem, monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_SHARE", 1)
    X, weights = problem
    with pytest.raises(KeyboardInterrupt):
        tcc.solve(
            X, 2.0, weights=weights, tol=0, max_iter=10**9, n_threads=2,
            callback=lambda record: _thread.interrupt_main(),
        )  # fmt: skip
    assert not any(isinstance(thread, threads._Helper) for thread in threading.enumerate())


@pytest.mark.parametrize("solver", ["auto", "admm", "generalized_admm", "davis_yin", "cobra"])
def test_float32_stays_float32_with_a_true_certificate(problem, solver):
    X, weights = problem
    X = (X + 100).astype(np.float32)
    solution = tcc.solve(X, 2.0, weights=weights, solver=solver)
    optimum = tcc.solve(X.astype(float), 2.0, weights=weights, tol=1e-12).objective
    reached = reference.objective(X, solution.centroids, 2.0, weights)
    assert {solution.centroids.dtype, solution.duals[0].dtype} == {np.dtype(np.float32)}
    assert reached == pytest.approx(solution.objective, rel=1e-11)
    assert (reached - optimum) / reached <= solution.gap <= 1e-6


def test_a_precision_that_cannot_hold_the_answer_says_so(problem):
    X, weights = problem
    with pytest.warns(tcc.ConvergenceWarning, match="subtract the mean"):
        solution = tcc.solve((X + 1e6).astype(np.float32), 0.5, weights=weights)
    assert solution.n_iter < 2000


@pytest.mark.parametrize("lam", [1e-300, 1e-12, 1e300, np.inf])
@pytest.mark.parametrize("q", [1, 2])
def test_extreme_penalties(problem, lam, q):
    X, weights = problem
    solution = tcc.solve(X, lam, weights=weights, q=q)
    np.testing.assert_allclose(
        solution.centroids, X if lam < 1 else X.mean(), atol=3e-3 if lam > 1 else 1e-9
    )


@pytest.mark.parametrize("solver", ["admm", "generalized_admm"])
def test_rho_1_without_acceleration_is_the_papers_iteration(solver):
    """The paper's three updates, with V kept, on dense matrices."""
    X, weights = reference.small_problem((6, 5))
    (D, w), (E, v) = [
        (np.eye(len(W))[heads] - np.eye(len(W))[tails], amounts)
        for W in weights
        for heads, tails, amounts in [reference.edges(W)]
    ]
    A = np.vstack(
        [
            np.kron(D, np.eye(5)),
            np.kron(np.eye(6), E).reshape(6, -1, 30).swapaxes(0, 1).reshape(-1, 30),
        ]
    )
    groups = np.concatenate(
        [np.repeat(np.arange(len(w)), 5), len(w) + np.repeat(np.arange(len(v)), 6)]
    )
    radii, alpha = 0.01 * np.concatenate([w, v]), np.linalg.norm(A, 2) ** 2
    x, z = X.ravel(), np.zeros(len(A))
    u = x
    for _ in range(4):
        W = A @ u + z
        V = W * np.maximum(1 - radii / np.sqrt(np.bincount(groups, W**2)), 0)[groups]
        z = W - V
        if solver == "admm":
            u = np.linalg.solve(np.eye(30) + A.T @ A, x + A.T @ (V - z))
        else:
            u = (alpha * u + x + A.T @ (V - z - A @ u)) / (1 + alpha)
    with pytest.warns(tcc.ConvergenceWarning):
        found = tcc.solve(
            X, 0.01, weights=weights, solver=solver, rho=1, accelerate=False, max_iter=4, tol=0
        )
    np.testing.assert_allclose(found.centroids.ravel(), u, atol=1e-10)


@pytest.mark.parametrize(("accelerate", "bound"), [(True, "0.125"), (False, "0.25")])
def test_an_unsafe_rho_is_refused_with_its_bound(accelerate, bound):
    X, weights = np.arange(16.0).reshape(4, 4), [1 - np.eye(4)] * 2  # ‖A‖² = 4 + 4
    options = {"weights": weights, "solver": "davis_yin", "accelerate": accelerate}
    with pytest.raises(ValueError, match=f"rho=0.3.*{bound}"):
        tcc.solve(X, 1.0, rho=0.3, **options)
    assert tcc.solve(X, 1.0, rho=0.99 * float(bound), **options).converged


CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"lam": -1}, ValueError, "lam.*negative"),
        ({"lam": np.nan}, ValueError, "lam.*NaN"),
        ({"lam": "1"}, TypeError, "lam.*real number"),
        ({"q": 0.5}, ValueError, "q must be at least 1"),
        ({"rho": 0}, ValueError, "rho.*above 0"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"n_threads": 1.5}, TypeError, "n_threads"),
        ({"solver": "newton"}, ValueError, "solver.*'admm'"),
        ({"engine": "gpu"}, ValueError, "engine.*'numba'"),
        ({"callback": 3}, TypeError, "callback"),
        ({"warm_start": np.ones((4, 3))}, TypeError, "warm_start"),
        ({"weights": [CHAIN]}, ValueError, "weights.*each of the 2 modes"),
        ({"weights": sp.csr_array(CHAIN)}, ValueError, "weights must be a list"),
        ({"weights": [None, CHAIN]}, ValueError, r"weights\[1\].*shape.*fit mode 0"),
        ({"weights": [np.triu(CHAIN), None]}, ValueError, r"weights\[0\].*not symmetric"),
        ({"weights": [sp.coo_array(CHAIN + np.triu(CHAIN)), None]}, ValueError, "not symmetric"),
        ({"weights": [-CHAIN, None]}, ValueError, r"weights\[0\].*negative"),
        ({"weights": [CHAIN * np.nan, None]}, ValueError, r"weights\[0\].*NaN"),
        ({"weights": {2: CHAIN}}, ValueError, "weights names the mode 2"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        tcc.solve(**{"X": np.arange(12.0).reshape(4, 3), "lam": 1.0, **arguments})


def test_weights_in_any_sparse_form_are_used_as_given_and_left_alone():
    X, dense = np.arange(12.0).reshape(4, 3), CHAIN + np.diag([5.0, 0, 0, 0])
    repeated = sp.csr_array(
        ([0.5, 0.5, 1, 1, 1, 1, 1, 0], [1, 1, 2, 0, 1, 3, 2, 0], [0, 2, 4, 6, 8])
    )
    expected = tcc.solve(X, 1.0, weights=[CHAIN, None]).objective
    for form in (
        dense,
        dense.tolist(),
        CHAIN > 0,
        repeated,
        sp.lil_matrix(dense),
        sp.csc_array(dense),
    ):
        assert tcc.solve(X, 1.0, weights=[form, None]).objective == expected
    assert repeated.nnz == 8


@pytest.mark.parametrize(
    ("answer", "stops"),
    [(True, True), (np.True_, True), (np.array([True]), True), (np.False_, False), (7, False)],
)
def test_a_callback_stops_the_solve_by_any_true_boolean(answer, stops):
    X, weights = reference.small_problem((12, 9))
    with warnings.catch_warnings(action="ignore", category=tcc.ConvergenceWarning):
        solution = tcc.solve(X, 1.0, weights=weights, tol=1e-12, callback=lambda _: answer)
    assert (len(solution.history) == 1) == stops
