"""Solves on a CUDA GPU by engine, and the whole job on real data beside the host's answer."""

import sys

import harness
import numpy as np
import torch
from tensorly.datasets import load_covid19_serology, load_indian_pines

import tensorcocluster as tcc

# A shape, the modes to cluster, and a λ at which part of the slices are fused.
PLANTED = [
    ((100,) * 3, None, 0.5),
    ((200,) * 3, None, 0.5),
    ((400,) * 3, None, 0.5),
    ((3000,) * 2, None, 1.0),
    ((53,) * 4, None, 0.4),
    ((100_000, 20), 0, 5.0),
    ((1_000_000, 20), 0, 5.0),
]


class Device:
    """The GPU. To check that this script runs, the host and one engine stand in for it."""

    def __init__(self):
        self.is_gpu = torch.cuda.is_available()
        self.name = torch.cuda.get_device_name() if self.is_gpu else "the host"
        self.engines = ["triton", "tensorly"] if self.is_gpu else ["tensorly"]
        if not self.is_gpu:
            torch.set_num_threads(1)  # on a busy machine, its threads wait long for each other

    def put(self, array):
        return torch.tensor(array, device="cuda" if self.is_gpu else "cpu")

    def timed(self, function, *arguments, **keywords):
        """Return a call's result and its seconds, after one call that compiles."""

        def finished():
            result = function(*arguments, **keywords)
            if self.is_gpu:
                torch.cuda.synchronize()
            return result

        if not self.is_gpu:
            return harness.timed(finished, 0.0)
        finished()
        return harness.timed(finished)


def planted(device, shape):
    X = tcc.datasets.make_checkerbox(shape, 6, noise=2.0, random_state=0)[0]
    return device.put(X.astype(np.float32))


def solves(device, name, X, lam, **options):
    """The last cell is the time to read and write the duals once in each of the iterations."""
    cells = []
    for engine in reversed(device.engines):
        solution, seconds = device.timed(tcc.solve, X, lam, engine=engine, **options)
        cells = [seconds, solution.n_iter, *cells]
    duals = X.new_zeros(sum(Z.numel() for Z in solution.duals if Z is not None))
    return name, *cells, solution.n_iter * device.timed(duals.mul_, 1)[1]


def solve_rows(device, cases, varied):
    for shape, modes, lam in cases:
        X, name = planted(device, shape), harness.shape_name(shape)
        weights = tcc.fusion_weights(X, modes=modes)
        yield solves(device, name, X, lam, weights=weights)
        if shape == varied:
            is_missing = device.put(np.random.default_rng(0).random(shape) < 0.2)
            holed = torch.where(is_missing, np.nan, X)
            yield solves(device, f"{name}, 20% missing", holed, 0.8 * lam, weights=weights)
            yield solves(device, f"{name}, q = 1", X, lam / shape[0], weights=weights, q=1)


def job_rows(device, length):
    X = planted(device, (length,) * 3)
    for name, function, *counts in (
        ("solve_path", tcc.solve_path),
        ("solve_for", tcc.solve_for, [6] * 3),
    ):
        times = (device.timed(function, X, *counts, engine=e)[1] for e in device.engines)
        yield f"{name}, {harness.shape_name(X.shape)}", *times
    X = planted(device, (2 * length,) * 3)
    seconds = device.timed(tcc.fusion_weights, X)[1]
    yield f"fusion_weights, {harness.shape_name(X.shape)}", *[seconds] * len(device.engines)


def layer_rows(device, shapes):
    for shape in shapes:
        X = planted(device, shape[1:])
        pairs = map(tcc.operators.difference_matrix, tcc.fusion_weights(X))
        Ds, radii = zip(*pairs, strict=True)
        batch = (X + 0.3 * torch.randn(shape, device=X.device)).requires_grad_()
        U, forward = device.timed(tcc.operators.fuse, batch, Ds, radii)
        backward = device.timed(U.backward, torch.randn_like(U), retain_graph=True)[1]
        yield shape[0], harness.shape_name(X.shape), forward, backward


def real_data():
    yield "serology", load_covid19_serology().tensor
    if found := harness.real_matrix("tcga_breast"):
        yield "tcga_breast", found[0].to_numpy()
    yield "Indian Pines", load_indian_pines().tensor


def whole_job(X, **options):
    """Find weights, trace the path, and solve afresh at its point of the least eBIC."""
    weights = tcc.fusion_weights(X)
    path = tcc.solve_path(X, weights=weights, **options)
    lam = path.lams[np.argmin(path.ebic)]
    return weights, path, tcc.solve(X, lam, weights=weights, **options)


def beside_the_host(X, weights, path, solution):
    """Return how far the weights and the objectives are from the host's, and both counts."""
    own = tcc.fusion_weights(X)
    own_path = tcc.solve_path(X, path.lams, weights=own)
    own_solution = tcc.solve(X, solution.lam, weights=own)
    pairs = zip([*path, solution], [*own_path, own_solution], strict=True)
    assert solution.converged and all(point.converged for point in path)
    return (
        max(float(abs(a - b).max() / b.max()) for a, b in zip(weights, own, strict=True)),
        max(abs(a.objective / b.objective - 1) for a, b in pairs),
        solution.n_clusters,
        own_solution.n_clusters,
    )


def real_rows(device, sets):
    for name, X in sets:
        X = np.asarray(X, np.float32)
        results, seconds = device.timed(whole_job, device.put(X), engine=device.engines[0])
        yield name, seconds, len(results[1]), *beside_the_host(X, *results)


def main():
    quick, device = harness.arguments(__doc__).quick, Device()
    if not (quick or device.is_gpu):
        sys.exit("PyTorch finds no CUDA GPU.")
    cases, varied = ([((6, 6), None, 1.0)], (6, 6)) if quick else (PLANTED, (200,) * 3)
    columns = [cell for engine in device.engines for cell in (f"{engine}, s", "iterations")]
    title = f"A float32 solve on {device.name}"
    harness.table(
        title, ["problem", *columns, "moving the duals, s"], solve_rows(device, cases, varied)
    )
    harness.table("Other calls", ["call", *columns[::2]], job_rows(device, 6 if quick else 100))
    shapes = [(4, 6, 6)] if quick else [(256, 16, 16), (4096, 16, 16), (1, 100, 100, 100)]
    columns = ["problems", "each", "forward, s", "backward, s"]
    harness.table("`fuse`", columns, layer_rows(device, shapes))
    sets = [("planted", np.eye(4).repeat(2, 0))] if quick else real_data()
    columns = [
        "data",
        "s",
        "points",
        "weights differ",
        "objectives differ",
        "clusters",
        "the host's",
    ]
    harness.table("Weights, a path and a solve", columns, real_rows(device, sets))


if __name__ == "__main__":
    main()
