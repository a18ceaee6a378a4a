"""An independent statement of the problem. Nothing here imports tensorcocluster."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist


def unfold(T, mode):
    return np.moveaxis(T, mode, 0).reshape(T.shape[mode], -1)


def edges(W):
    W = W.toarray() if sp.issparse(W) else np.asarray(W)
    heads, tails = np.nonzero(np.triu(W, 1))
    return heads, tails, W[heads, tails]


def huber(residuals, delta):
    sizes = np.abs(residuals)
    slopes = np.minimum(sizes, delta)
    return slopes * (sizes - slopes / 2)


def objective(X, U, lam, weights, q=2, delta=np.inf, entry_weights=1.0):
    X, U = np.asarray(X, float), np.asarray(U, float)
    total = np.nansum(entry_weights * huber(X - U, delta))
    for mode, W in enumerate(weights):
        if W is not None:
            heads, tails, w = edges(W)
            rows = unfold(U, mode)
            total += lam * w @ np.linalg.norm(rows[heads] - rows[tails], q, axis=1)
    return total


def dual_objective(X, duals, weights, delta=np.inf, entry_weights=1.0):
    X = np.where(np.asarray(entry_weights) > 0, np.asarray(X, float), np.nan)
    X, P = X - np.nanmean(X), np.zeros(X.shape)
    for mode, Z in enumerate(duals):
        if Z is not None:
            heads, tails, _ = edges(weights[mode])
            identity = np.eye(X.shape[mode])
            P += np.moveaxis(np.tensordot(identity[heads] - identity[tails], Z, (0, mode)), 0, mode)
    lowest, highest = np.nanmin(X), np.nanmax(X)
    with np.errstate(all="ignore"):
        slopes = P / entry_weights
    is_flat = np.isnan(X) | (np.abs(slopes) > delta)
    U = np.where(is_flat, np.where(P > 0, lowest, highest), np.clip(X - slopes, lowest, highest))
    return np.nansum(entry_weights * huber(X - U, delta)) + np.sum(P * U)


def optimum(X, lam, weights, q=2, delta=np.inf, entry_weights=1.0):
    """Return F at Clarabel's solution: an upper bound on the optimum, good to about 1e-8."""
    import cvxpy as cp

    u, index, seen = cp.Variable(X.size), np.arange(X.size).reshape(X.shape), ~np.isnan(X)
    residuals, c = u[index[seen]] - X[seen], np.broadcast_to(entry_weights, X.shape)[seen]
    total = c @ (cp.square(residuals) if delta == np.inf else cp.huber(residuals, delta)) / 2
    for mode, W in enumerate(weights):
        rows = unfold(index, mode)
        for i, k, w in zip(*edges(W), strict=True) if W is not None else ():
            total += lam * w * cp.norm(u[rows[i]] - u[rows[k]], q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY's notes on how it models a general q
        gaps = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
        try:
            cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL, **gaps)
        except cp.SolverError:  # on a few problems its long steps stall short of that gap
            cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL, max_step_fraction=0.8, **gaps)
    return objective(X, u.value.reshape(X.shape), lam, weights, q, delta, entry_weights)


def plain_sweep(graph, norm, radii, Z, V, tau, relaxation):
    """V holds the slices of the graph's mode along its first axis."""
    factors = graph.sizes**-0.5
    for edge, (i, k) in enumerate(zip(graph.heads, graph.tails, strict=True)):
        step = relaxation / (tau * (factors[i] ** 2 + factors[k] ** 2))
        w = Z[edge] + step * np.ravel(factors[i] * V[i] - factors[k] * V[k])
        change = norm.project(w[None], radii[edge : edge + 1])[0] - Z[edge]
        Z[edge] += change
        V[i] -= tau * factors[i] * change.reshape(V[i].shape)
        V[k] += tau * factors[k] * change.reshape(V[k].shape)


def ebic(X, solution, delta=np.inf, entry_weights=1.0):
    residuals = np.clip(np.asarray(X, float) - np.asarray(solution.centroids), -delta, delta)
    n, blocks = np.sum(~np.isnan(residuals)), np.prod(solution.n_clusters)
    if blocks > n / 2:
        return np.inf
    return n * np.log(np.nansum(entry_weights * residuals**2) / n) + 2 * blocks * np.log(n)


def graph(kind, n, rng):
    if kind is None:
        return None
    linked = {
        "chain": np.eye(n, k=1),
        "complete": np.triu(np.ones((n, n)), 1),
        "disconnected": np.eye(n, k=2),
        "random": np.triu(rng.random((n, n)) < 3 / n, 1) | np.eye(n, k=1, dtype=bool),
    }[kind]
    upper = linked * rng.uniform(0.3, 1.5, (n, n))
    return upper + upper.T


def distinct_boxes(shape, counts, noise=1.0, seed=0):
    """Return a checkerbox and its labels. No two clusters are close, as they may be by chance."""
    rng, counts = np.random.default_rng(seed), np.broadcast_to(counts, len(shape))
    for _ in range(10_000):
        means = rng.normal(size=counts)
        rows = [unfold(means, mode) for mode in range(len(shape))]
        if all((pdist(each) ** 2 > 1.5 * each.shape[1]).all() for each in rows):
            break
    else:
        raise ValueError(f"{counts} clusters have no room to be distinct.")
    # Each cluster's first slice comes in order, as in the labels of a fit.
    labels = [
        np.r_[:count, rng.permutation(np.arange(count, n) % count)]
        for n, count in zip(shape, counts, strict=True)
    ]
    return means[np.ix_(*labels)] + noise * rng.normal(size=shape), labels


def families():
    """Return rows of twelve subtypes, and those. A subtype's far family is its number modulo 3."""
    rng, subtypes = np.random.default_rng(0), np.arange(360) % 12
    means = 6 * rng.normal(size=(3, 30))[subtypes % 3] + 0.9 * rng.normal(size=(12, 30))[subtypes]
    return means + rng.normal(size=means.shape), subtypes


def small_problem(shape, kinds=None, seed=0, missing=0.0):
    """Return noisy data with two loose groups a mode, and weights for it."""
    rng = np.random.default_rng(seed)
    groups = [np.arange(n) * 2 // n for n in shape]
    X = 2 * rng.normal(size=(2,) * len(shape))[np.ix_(*groups)] + 0.5 * rng.normal(size=shape)
    X[rng.random(shape) < missing] = np.nan
    X.flat[0] = 1.0
    kinds = kinds or ["random"] * len(shape)
    return X, [graph(kind, n, rng) for kind, n in zip(kinds, shape, strict=True)]


def same_partition(a, b):
    pairs = set(zip(np.asarray(a).tolist(), np.asarray(b).tolist(), strict=True))
    return len(pairs) == len(set(np.asarray(a).tolist())) == len(set(np.asarray(b).tolist()))


def same_partitions(a, b):
    return all(same_partition(*pair) for pair in zip(a, b, strict=True))


def data_folder():
    if not os.environ.get("TENSORCOCLUSTER_DATA"):
        pytest.skip("TENSORCOCLUSTER_DATA is not set")
    return Path(os.environ["TENSORCOCLUSTER_DATA"])


def real_matrix(name):
    """Return a reference matrix as a DataFrame, and its published weights."""
    import pandas as pd

    frame, weights = pd.read_csv(data_folder() / f"{name}.csv", index_col=0), []
    for mode, n in enumerate(frame.shape):
        table = pd.read_csv(data_folder() / f"{name}.mode{mode}.edges.csv")
        upper = sp.coo_array((table.weight, (table.i, table.j)), shape=(n, n))
        weights.append((upper + upper.T).tocsr())
    return frame, weights


def averaged(T, labels, modes):
    """Replace each entry by the mean over its clusters in some modes."""
    for mode in modes:
        together = np.equal.outer(labels[mode], labels[mode])
        T = np.moveaxis(np.tensordot(together / together.sum(1), T, (1, mode)), 0, mode)
    return T


def proves_labels(X, solution, weights, entry_weights=1.0):
    """Check `solution.proof` as docs/method.md describes, with dense matrices and no rounding."""
    (centre, means, duals), labels = solution.proof, solution.labels
    X, U = np.asarray(X, float) - centre, means[np.ix_(*labels)]
    c, modes = np.broadcast_to(entry_weights, X.shape), range(X.ndim)
    lams = np.broadcast_to(solution.lam, X.ndim)
    R, square, graphs = c * (U - X), 0.0, {}
    for mode in (j for j in modes if weights[j] is not None):
        heads, tails, w = edges(weights[mode])
        D, radii = np.eye(X.shape[mode])[heads] - np.eye(X.shape[mode])[tails], lams[mode] * w
        d, Z = D @ unfold(U, mode), unfold(duals[mode], mode).copy()
        lengths, between = np.linalg.norm(d, axis=1), labels[mode][heads] != labels[mode][tails]
        slack = radii - np.linalg.norm(Z, axis=1)
        assert (slack >= -1e-12 * radii).all()
        z = unfold(averaged(duals[mode], labels, set(modes) - {mode}), mode)[between]
        z = z if lams[mode] else d[between]
        z = z / np.linalg.norm(z, axis=1, keepdims=True)
        turns = np.sum((z - d[between] / lengths[between, None]) ** 2, axis=1)
        square += np.sum((radii * lengths)[between] * turns)
        Z[between] = radii[between, None] * z
        R = R + np.moveaxis((D.T @ Z).reshape(np.moveaxis(X, mode, 0).shape), 0, mode)
        graphs[mode] = heads, tails, radii, lengths, between, slack
    epsilon = np.sqrt(square + np.sum(averaged(R, labels, modes) ** 2 / averaged(c, labels, modes)))
    for mode, (heads, tails, radii, lengths, between, slack) in graphs.items():
        own, rows = labels[mode], unfold(U, mode)
        sizes, is_other = np.bincount(own), np.not_equal.outer(own, own)
        reach = epsilon * np.sqrt(np.add.outer(1 / sizes[own], 1 / sizes[own]) / c.min())
        if not (np.linalg.norm(rows[:, None] - rows, axis=2) > reach)[is_other].all():
            return False
        part = averaged(R, labels, range(mode)) - averaged(R, labels, range(mode + 1))
        flows = np.bincount(own, np.linalg.norm(unfold(part, mode), axis=1)) / 2
        flows += np.sqrt(sizes) * (np.sqrt(c.max()) - np.sqrt(c.min())) * epsilon / 2
        stiffness = (radii / np.where(between, lengths - reach[heads, tails], np.inf)).tolist()
        ends = own[np.concatenate([heads, tails])]
        flows += epsilon * np.sqrt(np.bincount(ends, stiffness * 2, len(sizes)))
        firm = ~between & (slack > flows[own[heads]])
        linked = sp.coo_array((np.ones(firm.sum()), (heads[firm], tails[firm])), (len(own),) * 2)
        if connected_components(linked.toarray(), directed=False)[0] != len(sizes):
            return False
    return True
