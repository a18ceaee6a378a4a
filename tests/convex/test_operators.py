"""The public operators, against their defining identities and TensorLy's dense mode product."""

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from tensorly.tenalg import mode_dot
from test_identities import norms, problems, seeds, shapes

import tensorcocluster as tcc
from tensorcocluster import operators as op

complete_problems = problems(missing=[0.0])
T = np.random.default_rng(0).normal(size=(4, 3, 2))
CHAIN = np.eye(3, k=1) + np.eye(3, k=-1)
D = np.array([[1, -1, 0], [0, 1, -1]])


def matrices(weights):
    return [None if W is None else op.difference_matrix(W)[0] for W in weights]


def mode_product(tensor, matrix, mode):
    return mode_dot(tensor[..., None], matrix.toarray(), mode)[..., 0]  # it takes no vector


@given(complete_problems)
def test_the_difference_matrix_gives_the_weighted_laplacian(case):
    for W in (sp.csr_array(W).toarray() for W in case[1] if W is not None):
        D, w = op.difference_matrix(W)
        np.testing.assert_allclose((D.T * w @ D).toarray(), np.diag(W.sum(axis=1)) - W)


@given(complete_problems, seeds)
def test_differences_and_adjoint_are_mode_products_and_adjoint_to_each_other(case, seed):
    U, weights = case
    for mode, D in enumerate(matrices(weights)):
        if D is not None:
            DU = op.differences(U, D, mode)
            Z = np.random.default_rng(seed).normal(size=DU.shape)
            P = op.adjoint(Z, D, mode - U.ndim)
            np.testing.assert_allclose(DU, mode_product(U, D, mode), atol=1e-12)
            np.testing.assert_allclose(P, mode_product(Z, D.T, mode), atol=1e-12)
            assert np.vdot(DU, Z) == pytest.approx(np.vdot(U, P))


@given(complete_problems, st.just(0.0) | st.floats(0.01, 100))
def test_the_sylvester_residual(case, rho):
    B, Ds = case[0], matrices(case[1])
    U = op.Sylvester(Ds).solve(B, rho)
    terms = (mode_product(U, D.T @ D, j) for j, D in enumerate(Ds) if D is not None)
    np.testing.assert_allclose(U + rho * sum(terms), B, atol=1e-9)


@given(shapes | st.tuples(st.just(8), st.integers(1, 40)), norms, seeds)
def test_moreaus_decomposition(shape, q, seed):
    """W = V + Z with Z in the dual ball and ⟨Z, V⟩ = radius ‖V‖ defines prox and projection."""
    rng = np.random.default_rng(seed)
    W, mode = rng.normal(size=shape), rng.integers(len(shape))
    W[..., ::3] = 0
    radii = 10 ** rng.uniform(-2, 2, shape[mode])
    Z, V = (reference.unfold(each(W, radii, mode, q), mode) for each in (op.project, op.prox))
    np.testing.assert_allclose(V + Z, reference.unfold(W, mode), atol=1e-12)
    dual = np.inf if q == 1 else 1 / (1 - 1 / q)
    assert (np.linalg.norm(Z, dual, axis=1) <= radii * (1 + 1e-9)).all()
    support = radii * np.linalg.norm(V, q, axis=1)
    np.testing.assert_allclose((Z * V).sum(axis=1), support, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("q", [1, 1.5, 2, 3, np.inf])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 1e10])
def test_radii_of_zero_and_infinity(q, dtype, size):
    Z = (size * T).astype(dtype)
    projected = op.project(Z, [0, np.inf, 0], 1, q)
    np.testing.assert_allclose(projected[:, ::2], 0, atol=1e-6 * size)
    assert np.array_equal(projected[:, 1], Z[:, 1])


@pytest.mark.parametrize(("operator", "mode"), [(op.differences, 1), (op.adjoint, 2)])
def test_pytorch_differentiates_the_linear_operators_twice(operator, mode):
    torch = pytest.importorskip("torch")
    given = torch.tensor(T, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda tensor: operator(tensor, D, mode), given)


def test_a_mode_without_edges():
    D, w = op.difference_matrix(np.zeros((3, 3)))
    V = op.prox(op.differences(T, D, 1), w, 1, q=3)
    assert V.shape == (4, 0, 2) and np.array_equal(op.adjoint(V, D, 1), 0 * T)
    for Ds in [None, D, None], [None] * 3:
        np.testing.assert_allclose(op.Sylvester(Ds).solve(T, 2.0), T)


def test_the_edges_are_in_the_order_of_a_solutions_duals():
    X, weights = reference.small_problem((7, 6, 5))
    solution = tcc.solve(X, 1.0, weights=weights, tol=1e-12)
    P = sum(map(op.adjoint, solution.duals, matrices(weights), range(3)))
    np.testing.assert_allclose(X - P, solution.centroids, atol=1e-4)


def test_the_columns_of_a_table_of_weights_follow_its_rows():
    table = pd.DataFrame(CHAIN, list("abc"), list("abc"))[list("cab")]
    assert np.array_equal(op.difference_matrix(table)[0].toarray(), D)


CALLS = [
    lambda T: op.differences(T, D, 1),
    lambda T: op.adjoint(T, D, 2),
    lambda T: op.Sylvester([None, D, [[1, -1]]]).solve(T, 0.7),
    lambda T: op.project(T, abs(T[0, :, 0]), 1),
    *(lambda T, q=q: op.prox(T, [0.5, 1, np.inf], 1, q) for q in (1, 2, 3, np.inf)),
]


@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_every_library_gets_its_own_arrays_back_and_keeps_its_input(library, dtype):
    values = (3 * T).astype(dtype)
    tensor = pytest.importorskip(library).asarray(values.copy())
    for call in CALLS:
        result = call(tensor)
        assert type(result) is type(tensor)
        assert dtype == np.int32 or result.dtype == tensor.dtype
        np.testing.assert_allclose(np.asarray(result), call(values.astype(float)), atol=1e-4)
    assert np.array_equal(np.asarray(tensor), values)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: op.difference_matrix(None), TypeError, "weights is None"),
        (lambda: op.difference_matrix(D), ValueError, "weights has the shape.*square"),
        (lambda: op.difference_matrix(np.triu(CHAIN)), ValueError, "weights is not symmetric"),
        (lambda: op.difference_matrix(-CHAIN), ValueError, "weights has negative"),
        (lambda: op.differences(T, D, 0), ValueError, "U has 4 slices.*3 columns of D"),
        (lambda: op.differences(T, D, 3), ValueError, "mode=3 does not exist"),
        (lambda: op.differences(T, D, "gene"), TypeError, "mode must be an integer"),
        (lambda: op.differences(T, CHAIN, 1), ValueError, "D is not a difference matrix"),
        (lambda: op.differences(T, 2 * D, 1), ValueError, "D is not a difference matrix"),
        (lambda: op.differences(T, op.difference_matrix(CHAIN), 1), TypeError, "D.*a tuple"),
        (lambda: op.differences(T, None, 1), TypeError, "D must be a matrix, not None"),
        (lambda: op.differences(1j * T, D, 1), TypeError, "U must hold real numbers"),
        (lambda: op.differences([[1], [2, 3]], D, 1), ValueError, "U is ragged"),
        (lambda: op.differences(np.ma.masked_less(T, 0), D, 1), ValueError, "U has masked"),
        (lambda: op.differences(sp.eye_array(3), D, 1), TypeError, "U is sparse"),
        (lambda: op.adjoint(T, D, 1), ValueError, "Z has 3 slices.*2 rows of D"),
        (lambda: op.prox(T, [1, 1], 1), ValueError, "thresholds has the shape.*3 slices"),
        (lambda: op.prox(T, 1, 1, q=0.5), ValueError, "q must be at least 1"),
        (lambda: op.project(T, -1, 1), ValueError, "radii has negative"),
        (lambda: op.project(T, [1, np.nan, 1], 1), ValueError, "radii has negative or NaN"),
        (lambda: op.Sylvester(sp.csr_array(D)), TypeError, "Ds must be a list"),
        (lambda: op.Sylvester([CHAIN]), ValueError, r"Ds\[0\] is not a difference matrix"),
        (lambda: op.Sylvester([sp.csr_array((0, 10**6))]), MemoryError, "Laplacians of Ds"),
        (lambda: op.Sylvester([D]).solve(T, 1), ValueError, "B has 3 modes"),
        (lambda: op.Sylvester([D, None, None]).solve(T, 1), ValueError, "B has 4 slices"),
        (lambda: op.Sylvester([None, D, None]).solve(T, -1), ValueError, "rho must be at least"),
        (lambda: op.Sylvester([None, D, None]).solve(T, np.inf), ValueError, "rho is infinite"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_dask_array_is_refused():
    with pytest.raises(TypeError, match="U is a Dask array"):
        op.differences(pytest.importorskip("dask.array").from_array(T), D, 1)


@pytest.mark.parametrize("q", [1, 1.5, 2, np.inf])
@pytest.mark.parametrize("scale", [1e-30, 1e25, 5e37])
def test_a_projection_scales_with_its_slice_in_single_precision(q, scale):
    Z, radii = np.array([[3.0, -4.0], [0.3, 0.4], [3.0, -4.0]]), np.array([2.5, 2.5, 1e-6])
    found = op.project((scale * Z).astype(np.float32), scale * radii, 0, q)
    expected = op.project(Z, radii, 0, q)
    np.testing.assert_allclose(
        found / (scale * radii[:, None]), expected / radii[:, None], atol=1e-5
    )


@pytest.mark.parametrize("q", [1, 1.5, 2, np.inf])
def test_a_nan_reaches_all_that_depends_on_it(q):
    found = op.prox([[np.nan, 0.1], [3.0, 4.0]], 2.5, 0, q)
    assert np.isnan(found).tolist() == [[True, q != 1], [False, False]]
