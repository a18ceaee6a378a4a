"""Clusters that are connected in a graph of neighbours."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import connected_components
from sklearn.cluster import AgglomerativeClustering
from sklearn.feature_extraction.image import grid_to_graph
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc
from tensorcocluster._core.clustering.grow import grow
from tensorcocluster._input.names import Names
from tensorcocluster._input.weights import read_connectivity


def image(side=20, noise=1.0, seed=0):
    """Three squares in a background, two of them alike, and three groups of bands."""
    rng, (a, b, c, d) = np.random.default_rng(seed), side * np.array([1, 4, 6, 9]) // 10
    regions = np.zeros((side, side), int)
    regions[a:b, a:b], regions[c:d, c:d], regions[a:b, c:d] = 1, 2, 3
    means = 2.0 * np.array([[0, 0, 1], [1, -1, 0], [1, -1, 0], [-1, 1, -1]])[:, np.arange(12) % 3]
    X = means[regions.ravel()] + rng.normal(0, noise, (side * side, 12))
    return X, regions.ravel(), sp.csr_array(grid_to_graph(side, side))


def fit(X, graph, counts=None, **options):
    return tcc.ConvexCoClustering(counts, connectivity={0: graph}, **options).fit(X)


def are_connected(labels, graph):
    edges = sp.coo_array(graph)
    within = labels[edges.row] == labels[edges.col]
    kept = sp.coo_array((within[within], (edges.row[within], edges.col[within])), graph.shape)
    return connected_components(kept, directed=False)[0] == len(set(labels))


@pytest.mark.parametrize("side", [20, 70])
@pytest.mark.parametrize("count", [None, 4])
def test_like_regions_that_do_not_touch_are_two_clusters(side, count):
    X, regions, graph = image(side)
    model = fit(X, graph, count)
    assert model.n_clusters_ == (4, 3) and adjusted_rand_score(regions, model.labels_) > 0.97
    assert are_connected(model.labels_, graph)


@pytest.mark.parametrize("count", [1, 2, 9, 250])
def test_any_count_is_connected(count):
    X, _, graph = image()
    told, cut = fit(X, graph, count).labels_, fit(X, graph).cut(0, count)
    assert all(len(set(each)) == count and are_connected(each, graph) for each in (told, cut))


@pytest.mark.parametrize("side", [15, 70])
def test_noise_is_one_region(side):
    X = np.random.default_rng(0).normal(size=(side * side, 6))
    assert fit(X, grid_to_graph(side, side)).n_clusters_ == (1, 1)


def test_a_smooth_field_is_cut_into_connected_regions():
    x, y = np.indices((25, 25)).reshape(2, -1, 1) / 8
    X = np.sin(x * np.arange(1, 9) / 4) + np.cos(y + np.arange(8))
    model = fit(X, graph := grid_to_graph(25, 25))
    assert model.n_clusters_[0] > 1 and are_connected(model.labels_, graph)


def test_the_tree_is_wards():
    X, _, graph = image(10)
    read = read_connectivity({0: graph}, Names.anonymous(2), X.shape, [0])[0]
    ward = AgglomerativeClustering(7, connectivity=graph).fit(X)
    assert adjusted_rand_score(ward.labels_, grow(X, read).merged(7)) == 1


def test_the_weights_are_on_the_graph_and_give_the_labels():
    X, _, graph = image(10, 0.5)
    model, weights = fit(X, graph), tcc.fusion_weights(X, connectivity={0: sp.triu(graph)})
    for matrix in model.weights_[0], weights[0]:
        assert np.array_equal((matrix.toarray() > 0) | np.eye(100, dtype=bool), graph.toarray())
    assert np.array_equal(tcc.solve(X, model.lam_, weights=model.weights_).labels[0], model.labels_)
    edges = weights[0].tocoo()
    is_within = model.labels_[edges.row] == model.labels_[edges.col]
    assert np.median(edges.data[is_within]) > 20 * np.median(edges.data[~is_within])
    for other in fit(X, graph, lam=3.0), fit(X, graph, weights=weights):
        assert are_connected(other.labels_, graph) and are_connected(other.cut(0, 60), graph)


def test_a_chain_is_an_order():
    X = np.repeat([0.0, 3, 0], 30)[:, None] + np.random.default_rng(0).normal(size=(90, 5))
    chain, ordered = fit(X, np.eye(90, k=1)), tcc.ConvexCoClustering(ordered=0).fit(X)
    assert chain.n_clusters_[0] == 3 and np.array_equal(chain.labels_, ordered.labels_)


def test_a_disconnected_graph_has_a_cluster_for_each_piece():
    X, regions, graph = image(10, 0.5)
    X = np.vstack([X, X[::-1] + 0.01, np.zeros((1, 12))])
    graph = sp.block_diag([graph, graph, [[0]]])
    model = fit(X, graph)
    assert model.n_clusters_[0] == 9 and are_connected(model.labels_, graph)
    assert are_connected(model.cut(0, 3), graph) and hierarchy.is_valid_linkage(model.linkage())
    assert adjusted_rand_score(regions, model.labels_[:100]) == 1
    assert len(model.evidence()) == 9
    for refused in lambda: model.cut(0, 2), lambda: fit(X, graph, 2):
        with pytest.raises(ValueError, match="3 pieces"):
            refused()


def test_without_edges_every_slice_is_a_cluster():
    assert fit(image(5)[0], np.zeros((25, 25))).n_clusters_[0] == 25


def test_empty_slices_join_a_neighbour():
    X, regions, graph = image()
    X[::7] = np.nan
    with pytest.warns(UserWarning, match="no observed entry"):
        labels = fit(X, graph).labels_
    assert are_connected(labels, graph) and adjusted_rand_score(regions, labels) > 0.85


def test_names_are_aligned():
    X, regions, graph = image(10, 0.5)
    names, order = [f"p{i}" for i in range(100)], np.random.default_rng(0).permutation(100)
    table = pd.DataFrame(graph.toarray(), names, names).iloc[order, order[::-1]]
    assert adjusted_rand_score(regions, fit(pd.DataFrame(X, names), table).labels_) == 1


def test_the_order_of_the_slices_does_not_matter():
    X, _, graph = image(20, 2.5)
    order = np.random.default_rng(0).permutation(400)
    shuffled = fit(X[order], graph[order][:, order]).labels_
    assert adjusted_rand_score(fit(X, graph).labels_[order], shuffled) > 0.95


def test_a_kept_model_cuts_alike_and_is_stable():
    X, _, graph = image(10, 0.5)
    tcc.save(model := fit(X, graph), file := io.BytesIO())
    for kept in tcc.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(kept.cut(0, 8), model.cut(0, 8))
    assert model.evidence()["stability"].min() > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"connectivity": {0: np.eye(5)}}, r"connectivity\[0\] has the shape"),
        ({"connectivity": {0: -np.ones((25, 25))}}, "negative"),
        ({"connectivity": np.eye(25)}, r"pass \{0: matrix\}"),
        ({"connectivity": {0: np.eye(25)}, "ordered": 0}, "both ordered and connectivity"),
        ({"connectivity": {0: np.eye(25)}, "modes": 1}, "unclustered"),
        ({"connectivity": {0: np.eye(25)}, "weights": {0: np.ones((25, 25))}}, "does not"),
    ],
)
def test_bad_connectivity_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tcc.ConvexCoClustering(**options).fit(image(5)[0])
