"""`operators.fuse`: what its gradients cost and how exact they are, and what a batch saves."""

import harness
import numpy as np
import scipy.sparse as sp
import torch
from sklearn.datasets import make_moons
from tensorly.datasets import load_covid19_serology

import tensorcocluster as tcc
from tensorcocluster import operators as op

# The shares of the longest mode's slices that are left as clusters.
SHARES = 0.95, 0.7, 0.2, 0.03


def chain(n):
    return sp.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1]).tocsr()


def edges(weights, lam):
    pairs = [(None, None) if W is None else op.difference_matrix(W) for W in weights]
    return [D for D, _ in pairs], [None if w is None else lam * w for _, w in pairs]


def lams_for(X, weights, q, shares):
    path = tcc.solve_path(X, weights=weights, q=q)
    counts = path.n_clusters[:, np.argmax(X.shape)]
    return [path.lams[np.argmax(counts <= max(share * max(X.shape), 2))] for share in shares]


def single_problems(quick):
    if quick:
        yield "planted", *harness.checkerbox((12, 8)), 2
        return
    for name in "presidential_speech", "tcga_breast":
        if found := harness.real_matrix(name):
            yield name, found[0].to_numpy(), found[1], 2
    serology = np.asarray(load_covid19_serology().tensor)
    for q in 2, 1:
        yield "serology", serology, tcc.fusion_weights(serology), q
    moons = make_moons(10_000, noise=0.1, random_state=0)[0]
    yield "moons", moons, tcc.fusion_weights(moons, modes=0), 2
    walk = np.random.default_rng(0).normal(size=(1000, 5)).cumsum(axis=0)
    yield "a random walk on a chain", walk, [chain(1000), None], 2


def gradient_row(X, weights, lam, q, seconds):
    """The gradient is that of ⟨G, U⟩ for a G of white noise."""
    Ds, radii = edges(weights, lam)
    T, *radii = (a if a is None else torch.tensor(a, requires_grad=True) for a in (X, *radii))
    G = torch.tensor(np.random.default_rng(0).normal(size=X.shape))

    def gradients(**options):
        U = op.fuse(T, Ds, radii, q=q, **options)
        of_X, *of_radii = torch.autograd.grad(U, [T, *(r for r in radii if r is not None)], G)
        return of_X, torch.cat(of_radii)

    exact = gradients(tol=1e-12)
    solution, solving = harness.timed_solve(X, lam, seconds, weights=weights, q=q)
    found, both = harness.timed(gradients, seconds)
    errors = [
        max(float((a - b).norm() / b.norm()) for a, b in zip(each, exact, strict=True))
        for each in (found, gradients(tol=1e-9))
    ]
    return solution.n_clusters, solving, both / solving, *(f"{error:.0e}" for error in errors)


def gradient_rows(quick):
    for name, X, weights, q in single_problems(quick):
        for lam in lams_for(X, weights, q, SHARES[1:2] if quick else SHARES):
            yield name, q, *gradient_row(X, weights, lam, q, 0.0 if quick else 0.5)


def batch_row(count, shape, q, missing, seconds):
    X, weights = harness.checkerbox(shape, noise=0.5)
    weights = [chain(len(X))] if X.ndim == 1 else weights
    rng, (lam,) = np.random.default_rng(0), lams_for(X, weights, q, [0.4])
    batch = X + 0.3 * rng.normal(size=(count, *shape))
    batch[rng.random(batch.shape) < missing] = np.nan
    (Ds, radii), G = edges(weights, lam), torch.tensor(rng.normal(size=batch.shape))
    calls = [
        lambda: [tcc.solve(each, lam, weights=weights, q=q) for each in batch],
        lambda: op.fuse(batch, Ds, radii, q=q),
        lambda: op.fuse(torch.tensor(batch, requires_grad=True), Ds, radii, q=q).backward(G),
    ][: 3 if q <= 2 else 2]
    calls[-1]()
    loop, *others = (harness.timed(call, seconds)[1] for call in calls)
    name = harness.shape_name(shape) if X.ndim > 1 else f"a chain of {len(X):,}"
    return name, q, f"{missing:.0%}", loop, *[*(each / loop for each in others), ""][:2]


def main():
    quick = harness.arguments(__doc__).quick
    torch.set_num_threads(1)  # its idle threads spin on the cores that a solve needs
    harness.table(
        "One problem. An error is relative to the gradients at `tol=1e-12`, and is the larger of "
        "those for X and for the radii",
        ["data", "q", "clusters", "`solve`, s", "forward and backward, in solves", "error",
         "error at `tol=1e-9`"],
        gradient_rows(quick),
    )  # fmt: skip
    shapes = [(16, 16), (8, 8, 8), (32, 32), (64, 64), (100,), (1000,)]
    cases = [(shape, 2, 0) for shape in shapes]
    cases += [((16, 16), 1, 0), ((16, 16), np.inf, 0), ((16, 16), 2, 0.1)]
    count, cases, seconds = (8, cases[:1], 0.0) if quick else (256, cases, 1.0)
    harness.table(
        f"A batch of {count} planted problems",
        ["each", "q", "missing", "a loop over `solve`, s", "`fuse`, in loops", "with backward"],
        (batch_row(count, *case, seconds) for case in cases),
    )


if __name__ == "__main__":
    main()
