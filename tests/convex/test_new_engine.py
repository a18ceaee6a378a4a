"""A new engine needs only the methods that docs/contributing.md names."""

import numpy as np
import pytest
import reference

import tensorcocluster as tcc
from tensorcocluster._convex.engines import tensorly
from tensorcocluster._convex.engines.base import Checkerbox, Engine, standard_data
from tensorcocluster._core.arrays import expand, unfold
from tensorcocluster._core.partition import block_sums


class Plain(Engine):
    """For complete data under the squared loss and q = 2, always in double precision."""

    @staticmethod
    def has_kernels_for(norm, loss):
        return norm.q == 2 and loss.name == "squared"

    def __init__(self, problem, *settings):
        super().__init__(problem, *settings)
        self.X, self.C = standard_data(problem)
        self.Ds = [graph.differences() for graph in problem.graphs]
        self.edges, self.previous, self.outside = problem.edge_slices, {}, {}

    def _rows(self, U, j):
        return self.Ds[j] @ unfold(U, j)

    def _folded(self, rows, j):
        return np.moveaxis(rows.reshape(len(rows), *np.delete(self.X.shape, j)), 0, j)

    def _feasible(self, W, j):
        lengths = np.linalg.norm(W, axis=1)
        return W * np.minimum(self.radii[self.edges[j]] / (lengths + 1e-100), 1)[:, None]

    def start(self, centroids, duals):
        units = self.problem.units
        self.Z = {
            j: unfold(duals[j], j) / units.dual_scale if duals else 0 * self._rows(self.X, j)
            for j in self.modes(None)
        }
        return self.X if centroids is None else units.standardise(centroids)

    def to_double_precision(self, U):
        self.dtype = np.dtype(np.float64)
        return U

    def inner(self, a, b):
        return float(np.vdot(a, b))

    def update_duals(self, U, rho, mode=None):
        for j in self.modes(mode):
            steps = rho * self.steps[self.edges[j]]
            W = self.Z[j] + steps[:, None] * self._rows(U, j)
            self.outside[j] = (np.linalg.norm(W, axis=1) - self.radii[self.edges[j]]) / steps
            self.Z[j] = self._feasible(W, j)

    def separations(self):
        return np.concatenate([self.outside[j] for j in self.modes(None)])

    def adjoint(self, mode=None):
        return sum(self._folded(self.Ds[j].T @ self.Z[j], j) for j in self.modes(mode))

    def extrapolate(self, momentum, mode=None):
        for j in self.modes(mode):
            Z = self.Z[j]
            self.Z[j], self.previous[j] = Z + momentum * (Z - self.previous.get(j, Z)), Z

    def copy_duals(self):
        return np.concatenate([Z.ravel() for Z in self.Z.values()])

    def restore_duals(self, Z):
        for j, old in self.Z.items():
            self.Z[j], Z = Z[: old.size].reshape(old.shape), Z[old.size :]

    def update_primal(self, U, tau, theta):
        new = (U + tau * (self.X - self.adjoint())) / (1 + tau)
        return new, new + theta * (new - U), self.inner(new - U, new - U)

    def checkerbox(self, U, labels):
        means = block_sums(U, labels) / block_sums(np.ones(U.shape), labels)
        return self.evaluate(labels, self.problem.units.restore(means))

    def evaluate(self, labels, blocks):
        U = expand(self.problem.units.standardise(blocks), labels)
        lengths = [np.linalg.norm(self._rows(U, j), axis=1) for j in self.modes(None)]
        loss = self.inner(self.X - U, self.X - U) / 2
        return Checkerbox(labels, blocks, loss, float(self.radii @ np.concatenate(lengths)))

    def dual_bound(self):
        P = sum(self._folded(self.Ds[j].T @ self._feasible(Z, j), j) for j, Z in self.Z.items())
        return self.inner(P, self.X - P / 2)

    def read_duals(self):
        scale = self.problem.units.dual_scale
        return [self._folded(self._feasible(Z, j) * scale, j) for j, Z in self.Z.items()]


X, WEIGHTS = reference.small_problem((9, 7, 4))
OPTIONS = {"weights": WEIGHTS, "engine": "tensorly"}


@pytest.fixture(autouse=True)
def in_place_of_the_tensorly_engine(monkeypatch):
    monkeypatch.setattr(tensorly, "TensorLyEngine", Plain)


@pytest.mark.parametrize("solver", ["auto", "admm", "generalized_admm", "davis_yin", "cobra"])
def test_every_solver_closes_the_gap_on_it(solver):
    solution = tcc.solve(X, 1.7, solver=solver, **OPTIONS)
    reached = reference.objective(X, solution.centroids, 1.7, WEIGHTS, 2)
    assert reached - reference.dual_objective(X, solution.duals, WEIGHTS) <= 2e-6 * reached


def test_it_proves_labels_searches_for_counts_and_traces_a_path():
    solution = tcc.solve(X, 1.7, prove_labels=True, **OPTIONS)
    assert solution.labels_proved and reference.proves_labels(X, solution, WEIGHTS)
    boxes, truth = reference.distinct_boxes((20, 12), (3, 2), noise=0.1)
    assert reference.same_partitions(tcc.solve_for(boxes, (3, 2), engine="tensorly").labels, truth)
    assert tcc.solve_path(X, **OPTIONS)[-1].n_clusters == (1, 1, 1)
