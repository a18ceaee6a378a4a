"""The operators under the transformations of PyTorch and JAX."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from layers import difference_matrices, noisy_copies

import tensorcocluster as tcc
from tensorcocluster import operators as op

X, WEIGHTS = reference.small_problem((7, 6))
DS, UNIT_RADII = difference_matrices(WEIGHTS, 1.0)
MEMBERS, LAMS = noisy_copies(X, 5), np.linspace(0.2, 0.6, 5)
NORMS = [1, 1.5, 2, 3, np.inf]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        yield jax


@pytest.fixture(params=["torch", "jax"])
def library(request):
    """Return a library's `asarray`, `grad` and `vmap`. For JAX, `grad` is compiled too."""
    module = request.getfixturevalue(request.param)
    if request.param == "torch":
        return module.tensor, module.func.grad, module.vmap
    return module.numpy.asarray, lambda *a: module.jit(module.grad(*a)), module.vmap


def loss(array, q):
    def function(T, lam):
        U = op.fuse(T, DS, [lam * array(w) for w in UNIT_RADII], q=q, tol=1e-12)
        return (U * U * U).sum()

    return function


@pytest.mark.parametrize("q", [1, 2])
def test_gradients_and_vmap_compose_in_either_order(library, torch, q):
    T, lams = (torch.tensor(each, requires_grad=True) for each in (MEMBERS, LAMS))
    sum(map(loss(torch.tensor, q), T, lams)).backward()
    array, grad, vmap = library
    function, given = loss(array, q), (array(MEMBERS), array(LAMS))
    for found in (
        vmap(grad(function, (0, 1)))(*given),
        grad(lambda *both: vmap(function)(*both).sum(), (0, 1))(*given),
    ):
        np.testing.assert_allclose(found[0], T.grad, rtol=1e-3, atol=1e-2)
        np.testing.assert_allclose(found[1], lams.grad, rtol=1e-3)


def test_vmap_over_any_axis_or_only_the_radii(library):
    array, _, vmap = library

    def fused(T, lam):
        return op.fuse(T, DS, [lam * array(w) for w in UNIT_RADII], tol=1e-10)

    expected = [tcc.solve(X, lam, weights=WEIGHTS, tol=1e-10).centroids for lam in LAMS]
    np.testing.assert_allclose(vmap(lambda lam: fused(X, lam))(array(LAMS)), expected, atol=1e-3)
    last = array(np.broadcast_to(X[..., None], (2, *X.shape, 5)))
    found = vmap(vmap(fused, (2, 0)), (0, None))(last, array(LAMS))
    np.testing.assert_allclose(found, [expected] * 2, atol=1e-3)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_the_jacobian_is_symmetric_with_eigenvalues_from_0_to_1(name, request):
    module = request.getfixturevalue(name)
    jacrev, array = (
        (module.func.jacrev, module.tensor) if name == "torch" else (module.jacrev, np.array)
    )
    J = jacrev(lambda T: op.fuse(T, DS, UNIT_RADII, tol=1e-12))(array(X))
    J = np.asarray(J).reshape(X.size, X.size)
    np.testing.assert_allclose(J, J.T, atol=1e-4)
    blocks = np.prod(tcc.solve(X, 1.0, weights=WEIGHTS, tol=1e-12).n_clusters)
    eigenvalues = np.linalg.eigvalsh(J)
    assert np.abs(eigenvalues[:-blocks]).max(initial=0) < 1e-4
    assert eigenvalues[-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("q", [1.5, np.inf])
def test_another_q_has_values_and_refuses_gradients(library, q):
    array, grad, vmap = library
    assert np.isfinite(
        np.asarray(vmap(lambda T: op.fuse(T, DS, UNIT_RADII, q=q))(array(X[None])))
    ).all()
    with pytest.raises(ValueError, match=r"no gradient for q=.*Use q=1 or q=2"):
        grad(lambda T: op.fuse(T, DS, UNIT_RADII, q=q).sum())(array(X))


def test_a_second_derivative_is_refused(library):
    array, grad, _ = library
    first = grad(lambda T: loss(array, 2)(T, 0.5))
    with pytest.raises(NotImplementedError, match="no second derivative"):
        grad(lambda T: (first(T) ** 2).sum())(array(X))


def test_pytorch_may_change_the_result_in_place(torch):
    T = torch.tensor(X, requires_grad=True)
    op.fuse(T, DS, UNIT_RADII).mul_(3).sum().backward()
    np.testing.assert_allclose(T.grad, 3, atol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # PyTorch's own, at any graph break
def test_torch_compile_runs_fuse_between_its_graphs(torch):
    T = torch.tensor(X, requires_grad=True)
    torch.compile(lambda T: op.fuse(2 * T, DS, UNIT_RADII).sum(), backend="eager")(T).backward()
    np.testing.assert_allclose(T.grad, 2, atol=0.02)


def test_jax_needs_the_graph_fixed(jax):
    Ds = [jax.numpy.asarray(D.toarray().astype(int)) for D in DS]
    assert np.array_equal(jax.jit(lambda T: op.fuse(T, Ds, [1, 1]))(X), op.fuse(X, DS, [1, 1]))
    with pytest.raises(TypeError, match=r"Ds\[0\] is traced.*Close over it"):
        jax.jit(lambda Ds: op.fuse(X, Ds, [1, 1]))(Ds)


@pytest.mark.parametrize("name", ["bfloat16", "float16", "float32"])
def test_pytorch_keeps_its_precision_under_autocast(torch, name):
    T = torch.tensor(MEMBERS).to(getattr(torch, name)).requires_grad_()
    lam = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    with torch.autocast("cpu"):
        U = op.fuse(T, DS, [lam, 0.5])
    U.sum().backward()
    assert U.dtype == T.grad.dtype == T.dtype and lam.grad.dtype == torch.float64
    np.testing.assert_allclose(T.grad.double(), 1, atol=0.02)
    expected = op.fuse(T.detach().double(), DS, [0.5, 0.5])
    np.testing.assert_allclose(U.detach().double(), expected, atol=0.04)


def test_jax_keeps_double_precision_when_it_calls_back_on_another_thread(jax):
    """A long computation runs on one, where the `enable_x64` of this thread is not in force."""

    def fused(T, M):
        return op.fuse(T + 0 * (M @ M)[0, 0], DS, UNIT_RADII)

    found = jax.jit(fused)(X, np.ones((900, 900)))
    assert np.array_equal(found, op.fuse(X, DS, UNIT_RADII))


def test_jax_warns_and_refuses_from_within_jit(jax):
    fused = jax.jit(lambda T, lam: op.fuse(T, DS, [lam, lam]))
    with pytest.warns(tcc.ConvergenceWarning, match="fuse stopped"):
        fused((X + 1e6).astype(np.float32), 0.5).block_until_ready()
    with pytest.raises(Exception, match=r"radii\[0\] has negative"):
        fused(X, -1.0).block_until_ready()


def test_radii_with_gradients_must_be_in_the_library_of_x(jax, torch):
    with pytest.raises(TypeError, match=r"radii\[0\] belongs to torch"):
        op.fuse(jax.numpy.asarray(X), DS, [torch.ones((), requires_grad=True), 1.0])


def test_the_examples_of_the_manual_run_in_torch_and_jax(torch):
    pytest.importorskip("jax")
    page = (Path(__file__).parents[2] / "docs/layer.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["lam"].grad < 0  # more fusion shrinks U


def test_sharded_jax_arrays():
    pytest.importorskip("jax")
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    program = Path(__file__).with_name("sharded.py")
    subprocess.run([sys.executable, program], check=True, timeout=300, env=os.environ | flags)


@pytest.mark.parametrize(
    ("call", "lost"),
    [
        (lambda leaf: tcc.solve(leaf(X), 0.5), "X"),
        (lambda leaf: tcc.solve(X, leaf(0.5)), "lam"),
        (lambda leaf: tcc.solve(X, leaf([0.5, 0.5])), "lam"),
        (lambda leaf: tcc.solve(X, 0.5, weights={0: leaf(WEIGHTS[0])}), "weights"),
        (lambda leaf: tcc.solve(X, 0.5, entry_weights=leaf(X * X)), "entry_weights"),
        (lambda leaf: tcc.solve_path(leaf(X), [0.5]), "X"),
        (lambda leaf: tcc.solve_for(leaf(X), 1, weights=WEIGHTS), "X"),
    ],
)
def test_a_solve_names_fuse_where_it_would_lose_a_gradient(call, lost, library, torch):
    def leaf(values):
        return torch.tensor(values, requires_grad=True)

    with pytest.warns(UserWarning, match=f"No gradient will reach {lost},.*operators.fuse"):
        call(leaf)
    with torch.no_grad():
        call(leaf)
    array, _, vmap = library
    with pytest.raises(TypeError, match=f"{lost}.* is traced.*operators.fuse"):
        vmap(lambda one: call(lambda values: one * array(values)))(array([1.0]))


@pytest.mark.parametrize("q", NORMS)
def test_prox_has_the_gradient_of_central_differences(library, q):
    array, grad, vmap = library
    V, G, move = np.random.default_rng(0).normal(size=(3, 4, 5))
    V[:2] = 0  # which stays zero under a positive threshold, and moves freely without one
    thresholds, change, h = np.array([1.0, 0.0, 0.9, np.inf]), np.array([1.0, 0.0, -0.7, 0.0]), 1e-6

    def function(V, thresholds):
        return (op.prox(V, thresholds, 0, q) * array(G)).sum()

    of_V, of_thresholds = vmap(grad(function, (0, 1)))(array(V[None]), array(thresholds[None]))
    ends = [op.prox(V + s * move, thresholds + s * change, 0, q) for s in (h, -h)]
    found = (np.asarray(of_V[0]) * move).sum(axis=1) + np.asarray(of_thresholds[0]) * change
    np.testing.assert_allclose(found, (G * (ends[0] - ends[1])).sum(axis=1) / (2 * h), atol=1e-4)


@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_a_threshold_of_zero_has_its_derivative_from_the_right(library, q):
    array, grad, _ = library
    found = grad(lambda t: (op.prox(X, t, 0, q) ** 2).sum())(array(np.float64(0.0)))
    assert float(found) == pytest.approx(-2 * np.linalg.norm(X, q, axis=1).sum())


@pytest.mark.parametrize("q", NORMS)
def test_autograd_gives_prox_no_gradient_at_a_zero_slice(torch, q):
    V = torch.tensor([[0.0, 0.0], [3.0, 4.0]], requires_grad=True)
    threshold = torch.tensor(1.0, requires_grad=True)
    op.prox(V, threshold, 0, q).sum().backward()
    assert not V.grad[0].any() and V.grad[1].isfinite().all() and threshold.grad < 0


def test_sylvester_has_a_gradient_for_rho(library):
    array, grad, _ = library
    sylvester = op.Sylvester(DS)
    found = grad(lambda rho: (sylvester.solve(X, rho) ** 2).sum())(array(np.float64(2.0)))
    ends = [(sylvester.solve(X, rho) ** 2).sum() for rho in (2.001, 1.999)]
    assert float(found) == pytest.approx((ends[0] - ends[1]) / 0.002, rel=1e-4)


def test_a_step_of_admm_under_vmap(library):
    array, _, vmap = library
    sylvester = op.Sylvester(DS)

    def step(U):
        V = op.prox(op.differences(U, DS[1], 1), UNIT_RADII[1], 1)
        return sylvester.solve(U + op.adjoint(V, DS[1], 1), 2.0)

    np.testing.assert_allclose(vmap(step)(array(MEMBERS)), list(map(step, MEMBERS)), atol=1e-10)


@pytest.mark.parametrize("q", [1, 2, np.inf])
def test_a_traced_threshold_that_is_negative_gives_nan(library, q):
    array, _, vmap = library
    found = np.asarray(vmap(lambda t: op.prox(X, t, 0, q))(array([1.0, -1.0])))
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()


def test_jax_jit_with_fixed_thresholds_in_single_precision():
    jax = pytest.importorskip("jax")
    thresholds = jax.numpy.ones(len(X))
    for q in NORMS:
        found = jax.jit(lambda V, q=q: op.prox(V, thresholds, 0, q))(X)
        np.testing.assert_allclose(found, op.prox(X, 1.0, 0, q), atol=1e-5)


@pytest.mark.parametrize("setting", ["autocast", "medium"])
def test_sylvester_keeps_its_digits_where_pytorch_multiplies_coarsely(torch, setting):
    X, weights = reference.small_problem((96, 80))
    sylvester = op.Sylvester(difference_matrices(weights, 1.0)[0])
    B = torch.tensor(X, dtype=torch.float32, requires_grad=True)
    torch.set_float32_matmul_precision("medium" if setting == "medium" else "highest")
    try:
        with torch.autocast("cpu", enabled=setting == "autocast"):
            U = sylvester.solve(B, 2.0)
        U.backward(B.detach())
    finally:
        torch.set_float32_matmul_precision("highest")
    assert U.dtype == torch.float32
    np.testing.assert_allclose([U.detach(), B.grad], [sylvester.solve(X, 2.0)] * 2, atol=2e-5)
