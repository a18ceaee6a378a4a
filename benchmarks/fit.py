"""The automatic fit by stage, beside k-means and Leiden, and on other kinds of input."""

import itertools
import time
from unittest import mock

import dask.array as da
import harness
import known
import numpy as np
import peers
import scipy.sparse as sp
from distributed import Client, LocalCluster
from sklearn.decomposition import TruncatedSVD
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc
from tensorcocluster._convex.solve.progress import StageBar

STAGES = ["normalise", "embed", "grow and choose", "refine", "certify"]
MOST_LEIDEN_ROWS = 100_000  # its exact neighbours take time that grows with the square


def fit(X):
    return tcc.ConvexCoClustering(progress=False).fit(X)


def by_stage(X):
    marks = []
    with mock.patch.object(StageBar, "begin", lambda *_: marks.append(time.perf_counter())):
        model = fit(X)
    return model, [b - a for a, b in itertools.pairwise([*marks, time.perf_counter()])]


def kmeans(X, counts):
    return [peers.kmeans(peers.slices(X, mode), k) for mode, k in enumerate(counts)]


def long_rows(lengths):
    for n in lengths:
        X, (truth, _) = tcc.datasets.make_checkerbox((n, 20), (8, 4), noise=0.7, random_state=0)
        (model, stages), seconds = harness.timed(lambda X=X: by_stage(X))
        means, means_seconds = harness.timed(lambda X=X: kmeans(X, (8, 4)))
        leiden = ["", ""]
        if n <= MOST_LEIDEN_ROWS:
            found, leiden[0] = harness.timed(lambda X=X: peers.leiden(X, 0.5))
            leiden[1] = adjusted_rand_score(truth, found)
        yield (
            n, *stages, seconds, adjusted_rand_score(truth, model.labels_),
            harness.peak_bytes(lambda X=X: fit(X)) / X.nbytes,
            means_seconds, adjusted_rand_score(truth, means[0]), *leiden,
        )  # fmt: skip


def shipped_rows(count):
    for name, X, *_ in itertools.islice(known.shipped(), count):
        model, seconds = harness.timed(lambda X=X: fit(X))
        theirs = harness.timed(lambda X=X, counts=model.n_clusters_: kmeans(X, counts))[1]
        yield f"{name}, {harness.shape_name(X.shape)}", seconds, theirs, seconds / theirs


def input_rows(side, sparse_shape):
    def row(name, X, other, beside):
        seconds, theirs = harness.timed(lambda: fit(X))[1], harness.timed(beside)[1]
        return f"{harness.shape_name(X.shape)}, {name}", seconds, other, theirs, seconds / theirs

    rng = np.random.default_rng(0)
    X = tcc.datasets.make_checkerbox((side,) * 3, (4, 5, 6), noise=4, random_state=0)[0]
    gaps = np.where(rng.random(X.shape) < 0.2, np.nan, X)
    yield row("20% missing", gaps, "complete", lambda: fit(X))
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        chunked = da.from_delayed(client.scatter(X), X.shape, X.dtype).rechunk(side // 4).persist()
        fit(chunked[:8])
        yield row("on two Dask workers", chunked, "NumPy", lambda: fit(X))
    S = known.planted_sparse(*sparse_shape, lift=3.85)[0]
    name = f"sparse, in {harness.peak_bytes(lambda: fit(S)) / (12 * S.nnz):.1f} times its bytes"
    yield row(name, S, "`TruncatedSVD(30)`", lambda: TruncatedSVD(30).fit_transform(S))


def events(shape, count):
    """Counts with five groups along each mode, half of them in the blocks of the diagonal."""
    rng = np.random.default_rng(0)
    shared, is_shared = rng.integers(5, size=count), rng.random(count) < 0.5
    groups = [np.where(is_shared, shared, rng.integers(5, size=count)) for _ in shape]
    places = [5 * rng.integers(n // 5, size=count) + g for n, g in zip(shape, groups, strict=True)]
    return sp.coo_array((np.ones(count), tuple(own.astype(np.int32) for own in places)), shape)


def event_rows(sizes):
    for shape, count in sizes:
        X, matrix = events(shape, count), events(shape[:2], count)
        model, seconds = harness.timed(lambda X=X: fit(X))
        theirs = harness.timed(lambda matrix=matrix: fit(matrix))[1]
        score = min(adjusted_rand_score(np.arange(len(own)) % 5, own) for own in model.mode_labels_)
        copies = harness.peak_bytes(lambda X=X: fit(X)) / (20 * count)
        yield harness.shape_name(shape), count, score, copies, seconds, theirs, seconds / theirs


def main():
    quick = harness.arguments(__doc__).quick
    fit(tcc.datasets.make_checkerbox((400, 30), 3, random_state=0)[0])
    columns = ["rows", *STAGES, "fit, s", "score", "memory / X", "k-means, s", "score"]
    lengths = [1000] if quick else [1000, 10_000, 100_000, 1_000_000]
    harness.table("20 columns", [*columns, "Leiden, s", "score"], long_rows(lengths))
    columns = ["data", "fit, s", "k-means, s", "ratio"]
    harness.table("Real data", columns, shipped_rows(1 if quick else None))
    rows = input_rows(16, (600, 400)) if quick else input_rows(200, (100_000, 20_000))
    harness.table("Other input", ["X", "fit, s", "beside", "s", "ratio"], rows)
    columns = ["shape", "events", "score", "memory / X", "fit, s", "a matrix, s", "ratio"]
    sizes = [((10_000, 2000, 1000), 10**6), ((100_000, 20_000, 1000), 10**7)]
    rows = event_rows([((600, 300, 60), 30_000)] if quick else sizes)
    harness.table("Sparse tensors", columns, rows)


if __name__ == "__main__":
    main()
