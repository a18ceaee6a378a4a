"""A new loss is one class, as docs/contributing.md says."""

import cvxpy as cp
import numpy as np
import pytest
import reference

import tensorcocluster as tcc
from tensorcocluster._convex.problem.losses import LOSSES, Loss
from tensorcocluster._core.arrays import namespace


class Lopsided(Loss):
    """Huber's loss with the threshold δ for positive residuals, and δ/4 for negative ones."""

    name = "lopsided"

    def _clipped(self, slope):
        return slope.clip(-self.delta / 4, self.delta)

    def value(self, residual):
        slope = self._clipped(residual)
        return slope * (residual - slope / 2)

    def prox(self, U, X, C, P, tau):
        return U + tau * (C * self._clipped((X - U + tau * P) / (1 + tau * C)) - P)

    def conjugate_slope(self, slope):
        return slope + 1e30 * namespace(slope).sign(slope - self._clipped(slope))


def in_library(X, library):
    if library != "jax":
        return pytest.importorskip(library).asarray(X)
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        return jax.numpy.asarray(X)


def optimum(X, lam, weights, delta, entry_weights):
    U, penalty = cp.Variable(X.shape), 0
    for slices, W in zip((U, U.T), weights, strict=True):
        heads, tails, w = reference.edges(W)
        penalty += w @ cp.norm(slices[heads] - slices[tails], axis=1)
    beyond = cp.Variable(X.shape)  # the part of each residual that is beyond its threshold
    losses = cp.square(X - U - beyond) / 2 + cp.maximum(delta * beyond, -delta / 4 * beyond)
    loss = cp.sum(cp.multiply(np.broadcast_to(entry_weights, X.shape), losses))
    return cp.Problem(cp.Minimize(loss + lam * penalty)).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("library", "engine", "solver"),
    [
        ("numpy", "numba", "auto"),
        ("numpy", "numba", "admm"),
        ("numpy", "numba", "generalized_admm"),
        ("torch", "tensorly", "auto"),
        ("jax", "tensorly", "auto"),
        ("dask.array", "dask", "auto"),
    ],
)
def test_a_loss_that_is_one_class_agrees_with_cvxpy(monkeypatch, library, engine, solver):
    monkeypatch.setitem(LOSSES, Lopsided.name, Lopsided)
    X, weights = reference.small_problem((7, 6))
    entry_weights = np.arange(1.0, 8.0)[:, None]
    solution = tcc.solve(
        in_library(X, library),
        1.0,
        weights=weights,
        loss="lopsided",
        delta=0.5,
        entry_weights=entry_weights,
        engine=engine,
        solver=solver,
    )
    assert (solution.loss, solution.delta) == ("lopsided", 0.5)
    expected = optimum(X, 1.0, weights, 0.5, entry_weights)
    assert solution.objective == pytest.approx(expected, rel=2e-6)
