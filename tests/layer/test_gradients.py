"""The gradients of `operators.fuse`, against closed forms, identities and finite differences."""

import itertools

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from layers import batches, difference_matrices, noisy_copies

import tensorcocluster as tcc
from tensorcocluster import operators as op
from tensorcocluster._convex.layer import gradient, haar, hessian
from tensorcocluster._convex.layer.members import Members
from tensorcocluster._convex.problem.norms import make_norm
from tensorcocluster._core.graph import Graph

torch = pytest.importorskip("torch")
PAIR = [[[1, -1]], None]


def gradients(X, Ds, radii, G, **options):
    """Return U, and the gradients of ⟨G, U⟩ for X and for each mode's radii."""
    T, *leaves = (
        a if a is None else torch.tensor(np.asarray(a, float), requires_grad=True)
        for a in (X, *radii)
    )
    U = op.fuse(T, Ds, leaves, **{"tol": 1e-12} | options)
    U.backward(torch.tensor(np.asarray(G, float)))
    return U.detach().numpy(), T.grad.numpy(), [r if r is None else r.grad.numpy() for r in leaves]


@pytest.mark.parametrize("radius", [0.0, 0.8, 100.0])
@pytest.mark.parametrize("q", [1, 2])
def test_two_slices_are_their_mean_and_the_prox_of_their_difference(q, radius):
    X, G = np.array([[3.0, 1.0, -2.0], [0.0, 0.5, 2.0]]), np.arange(6.0).reshape(2, 3) ** 2
    T = torch.tensor(X, requires_grad=True)
    r = torch.tensor(radius, dtype=torch.float64, requires_grad=True)
    half = (T[0] - T[1]) / 2
    half = half * torch.relu(1 - r / (half.abs() if q == 1 else half.norm()))
    torch.stack([T.mean(0) + half, T.mean(0) - half]).backward(torch.tensor(G))
    _, of_X, (of_radius, _) = gradients(X, PAIR, [radius, None], G, q=q)
    np.testing.assert_allclose(of_X, T.grad, atol=1e-4)
    assert of_radius == pytest.approx(r.grad.item(), abs=1e-4)


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize(("q", "lam"), [(1, 0.15), (2, 0.7)])
@pytest.mark.parametrize("shape", [(30,), (9, 7), (6, 5, 4)])
def test_central_differences_of_solve(shape, q, lam, missing):
    """Most members must agree. One that is within a step of a fusion need not."""
    X, weights = reference.small_problem(shape, missing=missing)
    members, rng, h = noisy_copies(X, 7), np.random.default_rng(2), 1e-4
    G, moves = rng.normal(size=(2, *members.shape))
    changes = [W * reference.graph("complete", len(W), rng) ** 3 for W in weights]
    Ds, radii = difference_matrices(weights, np.full((len(members), 1), lam))
    _, of_X, of_radii = gradients(members, Ds, radii, G, q=q)
    assert not of_X[np.isnan(members)].any()

    def value(b, move, change):
        changed = [W + change * each for W, each in zip(weights, changes, strict=True)]
        moved = members[b] + move * moves[b]
        return np.vdot(G[b], tcc.solve(moved, lam, weights=changed, q=q, tol=1e-13).centroids)

    errors = []
    by_edge = [lam * R[np.nonzero(np.triu(W))] for R, W in zip(changes, weights, strict=True)]
    for b in range(len(members)):
        found = np.vdot(of_X[b], moves[b]), sum(map(np.vdot, [g[b] for g in of_radii], by_edge))
        expected = [value(b, *step) - value(b, *-step) for step in h * np.eye(2)]
        errors.append(np.abs(found - np.divide(expected, 2 * h)).max())
    assert np.median(errors) < 0.01


@given(batches(), st.sampled_from([1, 2]))
def test_scaling_or_shifting_everything_does_the_same_to_u(case, q):
    members, weights, lams = case
    G = np.random.default_rng(0).normal(size=members.shape) * ~np.isnan(members)
    Ds, radii = difference_matrices(weights, lams[:, None])
    U, of_X, of_radii = gradients(members, Ds, radii, G, q=q)
    axes = tuple(range(1, G.ndim))
    scaling = np.nansum(of_X * members, axes)
    scaling += sum((g * r).sum(1) for g, r in zip(of_radii, radii, strict=True) if r is not None)
    np.testing.assert_allclose(scaling, (G * U).sum(axes), atol=2e-3)
    np.testing.assert_allclose(of_X.sum(axes), G.sum(axes), atol=2e-3)


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_problem_and_of_g_cancel(q, scale):
    X, weights = reference.small_problem((9, 7))
    G, (Ds, radii) = noisy_copies(0 * X, 1)[0], difference_matrices(weights, 0.4)
    _, of_X, of_radii = gradients(X, Ds, radii, G, q=q)
    _, scaled, scaled_radii = gradients(X * scale, Ds, [r * scale for r in radii], G / scale, q=q)
    np.testing.assert_allclose(scaled * scale, of_X, atol=1e-3)
    np.testing.assert_allclose(scaled_radii[0] * scale, of_radii[0], atol=1e-3)


@pytest.mark.parametrize("q", [1, 2])
def test_equal_slices_move_together_only_if_a_positive_radius_joins_them(q):
    X, G = np.ones((2, 2, 3)), np.arange(12.0).reshape(2, 2, 3)
    _, of_X, (of_radii, _) = gradients(X, PAIR, [[[0.0], [1.0]], None], G, q=q)
    np.testing.assert_allclose(of_X, [G[0], np.tile(G[1].mean(axis=0), (2, 1))])
    assert not of_radii.any()


@pytest.mark.parametrize("q", [1, 2])
def test_an_entry_that_the_problem_leaves_open_passes_no_gradient(q):
    """The middle slice may lie anywhere between the others, which the last edge also joins."""
    X, D = np.array([[0.0, 0.0], [np.nan] * 2, [6.0, 8.0]]), [[1, -1, 0], [0, 1, -1], [1, 0, -1]]
    G = np.array([[1.0, -2.0], [5.0, 7.0], [3.0, 1.0]])
    found, expected = (
        gradients(X, [D, None], [np.ones(3), None], each, q=q) for each in (G, G * (X == X))
    )
    np.testing.assert_allclose(found[1], expected[1], atol=1e-6)
    np.testing.assert_allclose(found[2][0], expected[2][0], atol=1e-6)


@pytest.mark.parametrize("q", [1, 2])
def test_a_gradient_that_is_not_finite_stays_so_and_in_its_member(q):
    X, weights = reference.small_problem((9, 7))
    members = noisy_copies(X, 5)
    G = np.ones_like(members)
    G[1, 0, 0], G[2] = np.inf, 0
    of_X = gradients(members, *difference_matrices(weights, 0.4), G, q=q)[1]
    assert np.isnan(of_X[1]).all() and not of_X[2].any()
    np.testing.assert_allclose(of_X[[0, 3, 4]], 1, atol=1e-4)


def test_nearly_fused_slices_take_few_steps_and_too_few_warn(monkeypatch):
    """Slices come in pairs that are a millionth apart. The reference is the dense Hessian."""
    rng = np.random.default_rng(0)
    U = np.kron(rng.normal(size=(12, 10)), np.ones((2, 2))) + 1e-6 * rng.normal(size=(24, 20))
    graphs = [Graph.chain(n) for n in U.shape]
    members = Members(U[None], graphs, [np.ones((1, n - 1)) for n in U.shape], make_norm(2))
    G = rng.normal(size=(1, *U.shape))
    monkeypatch.setattr(hessian, "_MOST_STEPS", 150)
    found = gradient.gradients(members, 1e-8, G, U[None])
    H = np.eye(U.size)
    for mode in range(2):
        for pair in itertools.pairwise(reference.unfold(np.arange(U.size).reshape(U.shape), mode)):
            A = np.subtract(*np.eye(U.size)[list(pair)])
            d = A @ U.ravel()
            H += A.T @ (np.eye(len(d)) - np.outer(d, d) / (d @ d)) @ A / np.linalg.norm(d)
    assert found.is_solved.all()
    np.testing.assert_allclose(found.of_X.ravel(), np.linalg.solve(H, G.ravel()), atol=3e-3)
    monkeypatch.setattr(hessian, "_MOST_STEPS", 0)
    with pytest.warns(tcc.ConvergenceWarning, match="inexact gradient"):
        gradients(np.eye(2), PAIR, [0.1, None], np.eye(2))


def test_a_gap_on_a_very_stiff_edge_follows_its_neighbour():
    X, U = np.array([[[0.0, 1.0], [2.0, np.nan]]]), np.array([[[1.0, 1.0], [1.0 + 1e-6, 1.0]]])
    graphs, radii = [Graph.chain(2), Graph.unclustered(2)], [np.ones((1, 1)), np.ones((1, 0))]
    found = gradient.gradients(Members(X, graphs, radii, make_norm(2)), 1e-12, np.isnan(X) * 1.0, U)
    np.testing.assert_allclose(found.of_X[0], [[0, 1], [0, 0]], atol=1e-2)


@given(st.integers(2, 12), st.integers(0, 2**32 - 1))
def test_the_haar_basis_is_orthonormal_and_knows_the_laplacians_diagonal(n, seed):
    rng = np.random.default_rng(seed)
    ends, masses = rng.integers(n, size=(2, 2 * n)), rng.integers(1, 5, n).astype(float)
    graph = Graph.from_pairs(n, *ends, 10 ** rng.uniform(-2, 4, 2 * n), masses)
    basis, Q = haar.haar_basis(graph, np.zeros(n, np.int64)), np.eye(n)
    for a, b, cosine, sine in zip(*basis[:4], strict=True):
        Q[[a, b]] = np.array([[cosine, sine], [sine, -cosine]]) @ Q[[a, b]]
    np.testing.assert_allclose(Q @ Q.T, np.eye(n), atol=1e-12)
    expected = np.diag(Q @ graph.laplacian(graph.weights) @ Q.T)
    np.testing.assert_allclose(basis.diagonal, expected, atol=1e-8)
