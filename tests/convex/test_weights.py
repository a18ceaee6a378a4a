import tracemalloc

import numpy as np
import pytest
import reference
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from sklearn.datasets import load_iris

import tensorcocluster as tcc
from tensorcocluster._core.neighbours import nearest


def boxes(shape=(30, 20, 12), **options):
    return tcc.datasets.make_checkerbox(shape, 3, random_state=0, **options)


@pytest.mark.parametrize("name", ["presidential_speech", "lung", "tcga_breast"])
def test_clustrviz_reproduces_the_published_graphs(name):
    frame, published = reference.real_matrix(name)
    for found, expected in zip(
        tcc.fusion_weights(frame, method="clustrviz"), published, strict=True
    ):
        np.testing.assert_allclose(found.toarray(), expected.toarray(), rtol=1e-8)


@pytest.mark.parametrize("method", ["auto", "clustrviz"])
@pytest.mark.parametrize("trouble", ["none", "outlier", "missing", "missing slice", "duplicates"])
def test_graphs_are_symmetric_and_connected(method, trouble):
    X, _ = boxes(noise=0.05)
    if trouble == "outlier":
        X[3] *= 1e9
    elif trouble == "missing":
        X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    elif trouble == "missing slice":
        X[:, 4] = np.nan
    elif trouble == "duplicates":
        X[10:] = X[0]
    for W in tcc.fusion_weights(X, method=method):
        assert (W != W.T).nnz == 0
        assert np.isfinite(W.data).all()
        assert W.data.min() > 0
        assert connected_components(W)[0] == 1


@pytest.mark.parametrize(("scale", "shift"), [(1e-150, 0), (1e150, 0), (3.0, 1e6), (-1, 0)])
def test_weights_ignore_units(scale, shift):
    X, _ = boxes()
    for found, expected in zip(
        tcc.fusion_weights(X * scale + shift), tcc.fusion_weights(X), strict=True
    ):
        np.testing.assert_allclose(found.toarray(), expected.toarray())


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_edges_stay_within_clusters_in_heavy_noise(missing):
    X, truth = reference.distinct_boxes((40, 40, 40), 3, noise=4)
    X[np.random.default_rng(0).random(X.shape) < missing] = np.nan
    for W, labels in zip(tcc.fusion_weights(X), truth, strict=True):
        assert W.toarray()[labels[:, None] != labels].sum() < 0.02 * W.sum()


@pytest.mark.parametrize("method", ["auto", "consensus"])
@pytest.mark.parametrize("kind", ["iris", "counts", "long"])
def test_weights_ignore_the_order_of_the_slices(kind, method):
    rng = np.random.default_rng(0)
    tables = load_iris().data, rng.poisson(1, (200, 5)), rng.normal(size=(3000, 4)).round(1)
    X = np.unique(tables[["iris", "counts", "long"].index(kind)], axis=0)
    order = rng.permutation(len(X))
    before, after = (tcc.fusion_weights(each, method=method, modes=0)[0] for each in (X, X[order]))
    assert abs(before[order][:, order] - after).max() < 1e-6 * after.max()


def test_modes_and_neighbours_are_respected():
    X, _ = boxes()
    few, absent, _ = tcc.fusion_weights(X, modes=[0, -1], n_neighbors=2)
    assert absent is None
    assert np.diff(few.indptr).min() >= 2
    assert few.nnz < tcc.fusion_weights(X, n_neighbors=6)[0].nnz


def test_a_long_mode_makes_no_square_array():
    X, _ = boxes((12_000, 6))
    tracemalloc.start()
    W = tcc.fusion_weights(X)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000**2 / 2  # half of even a Boolean one
    assert connected_components(W)[0] == 1


@pytest.mark.parametrize(("n", "least_recall"), [(700, 1.0), (10_000, 0.95)])
def test_neighbours_against_a_kd_tree(n, least_recall):
    points = np.random.default_rng(0).normal(size=(n, 4))
    true, found = KDTree(points).query(points, 6)[1][:, 1:], nearest(points, 5)
    assert (found[:, :, None] == true[:, None]).any(axis=2).mean() >= least_recall
