"""The operators on sharded JAX arrays. `test_transformations.py` runs this with two devices."""

import jax
import numpy as np

from tensorcocluster import operators as op

X = np.random.default_rng(0).normal(size=(4, 6, 2)).astype(np.float32)
D = op.difference_matrix(1 - np.eye(4))[0]
CHAIN = op.difference_matrix(np.eye(6, k=1) + np.eye(6, k=-1))[0]


def step(U):
    V = op.prox(op.differences(U, D, 0), np.linspace(0, 3, 6), 0, np.inf)
    return op.Sylvester([D, CHAIN, None]).solve(op.project(U, 2.0, 0) + op.adjoint(V, D, 0), 1.0)


def fused(U):
    return op.fuse(U, [CHAIN, None], [0.5, None])


def gradient(U):
    return jax.grad(lambda U: (fused(U) ** 3).sum())(U)


for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
    mesh = jax.make_mesh((2,), ("slices",), (kind,))
    sharded = jax.device_put(X, jax.NamedSharding(mesh, jax.P("slices")))
    with jax.set_mesh(mesh):
        results = [(f, g(sharded)) for f in (step, fused, gradient) for g in (f, jax.jit(f))]
    results += [(f, g(sharded)) for f in (step, fused) for g in (f, jax.jit(f))]
    for function, found in results:
        np.testing.assert_allclose(found, function(X), atol=1e-3)
