"""Data with known clusters: labelled sets, and one generator for each awkward kind."""

import os
from pathlib import Path
from typing import NamedTuple

import harness
import numpy as np
import pandas as pd
import scipy.sparse as sp
import tensorly.datasets
from sklearn import datasets
from sklearn.preprocessing import scale

import tensorcocluster as tcc


class Case(NamedTuple):
    name: str
    X: np.ndarray
    mode: int
    truth: np.ndarray
    """−1 for a slice without a label."""
    raw: np.ndarray | None = None


def shipped():
    """Labelled data that scikit-learn and TensorLy ship, and two of the reference matrices."""
    for name in ("iris", "wine", "breast_cancer"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield Case(name, X if name == "iris" else scale(X), 0, y)
    digits = datasets.load_digits()
    yield Case("digits", digits.images, 0, digits.target)
    pines, rng = tensorly.datasets.load_indian_pines(), np.random.default_rng(0)
    spectra, crops = pines.tensor.reshape(-1, 200), pines.ticks[0].ravel()
    classes = [rng.choice(np.flatnonzero(crops == c), 120, replace=False) for c in (2, 6, 8, 14)]
    chosen = np.concatenate(classes)
    yield Case("Indian Pines, four classes", spectra[chosen], 0, crops[chosen])
    for name, mode in (("lung", 1), ("tcga_breast", 0)):
        if found := harness.real_matrix(name):
            yield Case(name, found[0].to_numpy(), mode, found[0].axes[mode].to_numpy())


def labelled(folders=("labelled", "labelled_more", "labelled_wide")):
    """Return the labelled sets by group. The default folders are those of the design."""
    if not (root := os.environ.get("TENSORCOCLUSTER_DATA")):
        print("The labelled sets are skipped: TENSORCOCLUSTER_DATA is not set.")
        return {}
    groups = {}
    for folder in (Path(root) / name for name in folders):
        for row in pd.read_csv(folder / "index.csv").itertuples():
            stem, _, further = row.name.partition(":")
            with np.load(folder / f"{stem}.npz") as arrays:
                mode, labels = int(further or arrays["mode"]), f"labels_{further}".rstrip("_")
                case = Case(row.name, arrays["X"], mode, arrays[labels], arrays.get("raw"))
            groups.setdefault("shapes" if row.kind == "shape" else "real", []).append(case)
    return groups


def _correlated(rng, n, p):
    return rng.multivariate_normal(np.zeros(p), 0.7 ** np.abs(np.subtract(*np.ogrid[:p, :p])), n)


def _noise(rng):
    for shape in [(200, 50), (30, 300), (900, 6), (20, 18, 16)]:
        scales = rng.lognormal(0, 0.7, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
        normal = rng.normal(size=shape)
        for X in (normal, normal * scales, rng.standard_cauchy(shape), rng.poisson(0.7, shape)):
            yield X, np.zeros(shape[0], int)
    for shape in [(30, 20), (20, 20, 20), (14, 12, 12, 11)] * 6:
        yield rng.normal(size=shape), np.zeros(shape[0], int)


def _faint(rng):
    for shape, counts, noise in [
        ((120, 100), (4, 3), 3),
        ((40, 40, 40), (3, 4, 5), 8),
        ((16, 14, 12, 12), (2, 3, 2, 2), 8),
    ] * 3:
        X, truth = tcc.datasets.make_checkerbox(shape, counts, noise=noise, random_state=rng)
        yield X, truth[0]


def _rare(rng):
    for n, p, size in [(200, 20, 3), (400, 20, 4), (1000, 200, 4), (20_000, 30, 6)]:
        truth = np.r_[[3] * size, np.arange(n - size) % 3]
        means = 12 * np.linalg.qr(rng.normal(size=(p, 4)))[0].T[truth]
        yield means + (_correlated(rng, n, p) if n == 400 else rng.normal(size=(n, p))), truth


def _many(rng):
    truth = np.arange(800) % 100
    for noise in (rng.normal(size=(800, 40)), _correlated(rng, 800, 40)):
        yield 4 * rng.normal(size=(100, 40))[truth] + noise, truth
    yield 10 * np.eye(25)[truth % 25] + rng.normal(size=(800, 25)), truth % 25


def _gaps(rng):
    truth = np.arange(400) % 4
    for width in (1, 10):
        X = 10.0 * np.repeat(np.column_stack([truth // 2, truth % 2]), width, axis=1)
        X += 0.5 * rng.normal(size=X.shape)
        X[:120, width:] = np.nan
        yield X, truth
    i, j = np.indices((90, 30))
    for is_missing in ((i < 45) & (j < 20), i // 30 == j // 10, j > 8 + i * 7 % 31):
        X = 4 * ((i + 2 * j) % 3) + rng.normal(size=i.shape)
        yield np.where(is_missing, np.nan, X), i[:, 0] % 3
    truth, visits = np.arange(160) % 4, np.arange(9)[:, None]
    steps = np.where(visits < 4, truth[:, None, None] // 2, truth[:, None, None] % 2)
    X = 1.5 * steps * [1, -1, 1, -1, 1, -1] + rng.normal(size=(160, 9, 6))
    yield np.where(visits < rng.integers(5, 10, (160, 1, 1)), X, np.nan), truth


def _curves(rng):
    for n, seed in zip((150, 200, 300, 500), rng.integers(999, size=4), strict=True):
        yield datasets.make_moons(n, noise=0.06, random_state=seed)
        yield datasets.make_circles(n, noise=0.05, factor=0.5, random_state=seed)


def _other_noise(rng):
    truth = np.arange(150) % 3
    board = 4.0 * (truth[:, None] == np.arange(60) % 3)
    stray = np.r_[1e6 * rng.normal(size=(1, 60)), rng.normal(size=(149, 60))]
    for X in (board + rng.standard_t(2, board.shape), rng.poisson(2 + 4 * board)):
        yield X, truth
    yield board + stray, np.r_[3, truth[1:]]
    yield board + np.c_[1e6 * rng.normal(size=150), rng.normal(size=(150, 59))], truth
    yield (
        board + rng.normal(size=(150, 2)) @ rng.normal(size=(2, 60)) / 2 + stray.clip(-9, 9),
        truth,
    )


def planted_sparse(n, p, lift):
    """1% of the entries are stored, `lift` times as densely in eight blocks as elsewhere."""
    rng = np.random.default_rng(0)
    i, j = (
        rng.integers(k, size=int(n * p * 0.08 * lift / (lift + 7)), dtype=np.int32) for k in (n, p)
    )
    kept = (i % 8 == j % 8) | (rng.random(len(i)) < 1 / lift)
    return sp.csr_array((np.ones(kept.sum()), (i[kept], j[kept])), shape=(n, p)), np.arange(n) % 8


KINDS = {
    "noise": _noise,
    "faint": _faint,
    "rare": _rare,
    "many": _many,
    "gaps": _gaps,
    "curves": _curves,
    "other noise": _other_noise,
}


def generated(kind):
    return [Case(kind, X, 0, truth) for X, truth in KINDS[kind](np.random.default_rng(11))]
