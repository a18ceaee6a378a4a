"""A range of counts, and a least size of the clusters."""

import io
import itertools

import numpy as np
import pytest
import reference
import scipy.sparse as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard
from scipy.sparse.csgraph import connected_components
from sklearn.feature_extraction.image import grid_to_graph
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


@pytest.fixture(scope="module")
def one_small():
    """The last of four groups has only four slices."""
    truth = np.repeat(range(4), [30, 30, 30, 4])
    return 4 * hadamard(16)[1:5, :10][truth] + np.random.default_rng(0).normal(size=(94, 10)), truth


@pytest.mark.parametrize("options", [{}, {"ordered": 0}])
def test_a_range_picks_the_level(options):
    X, subtypes = reference.families()
    order = np.lexsort((subtypes, subtypes % 3))
    X, subtypes = X[order], subtypes[order]
    coarse, fine = (fit(X, {0: each}, modes=0, **options) for each in (range(2, 6), range(8, 17)))
    assert adjusted_rand_score(subtypes % 3, coarse.labels_) == 1
    assert fine.n_clusters_[0] in range(8, 17)
    assert reference.same_partition(fine.cut(0, 3), subtypes % 3)


@pytest.mark.parametrize("options", [{}, {"selection": "ebic"}, {"selection": "holdout"}])
def test_a_range_that_has_the_free_count_changes_nothing(options):
    X = reference.distinct_boxes((30, 20), 3, noise=0.3)[0]
    free = fit(X, **options)
    ranged = fit(X, [range(2, count + 3) for count in free.n_clusters_], **options)
    assert reference.same_partitions(ranged.mode_labels_, free.mode_labels_)


def test_a_bare_range_still_has_one_count_a_mode():
    assert fit(reference.distinct_boxes((30, 20), 3)[0], range(2, 4)).n_clusters_ == (2, 3)


@pytest.mark.parametrize("options", [{}, {"ordered": 0}])
def test_a_small_cluster_joins_another_and_the_rest_stay(one_small, options):
    (X, truth), options = one_small, {"modes": 0, "normalize": None, **options}
    assert np.bincount(fit(X, **options).labels_).min() == 4
    labels = fit(X, min_cluster_size=10, **options).labels_
    assert labels.max() == 2 and reference.same_partition(labels[:90], truth[:90])


def test_a_small_cluster_is_filled_up_if_the_count_needs_it(one_small):
    X, truth = one_small
    labels = fit(X, 4, modes=0, min_cluster_size=10).labels_
    assert np.sum(labels == labels[-1]) == 10 and len(set(labels[truth == 3])) == 1
    assert np.sum(labels != labels[-1]) == 84 and labels.max() == 3


def test_sizes_go_by_name_and_survive_saving(one_small):
    X = xr.DataArray(one_small[0], dims=("serum", "antigen"))
    model = fit(X, {"antigen": range(2, 9, 3)}, min_cluster_size={"serum": 10})
    tcc.save(model, file := io.BytesIO())
    assert tcc.load(file).get_params() == model.get_params()
    assert np.bincount(model.labels_).min() >= 10 and model.n_clusters_[1] in (2, 5, 8)
    assert reference.same_partitions(
        tcc.solve(X, model.lam_, weights=model.weights_).labels, model.mode_labels_
    )


GRAPHS = {"none": None, "chain": sp.eye_array(48, k=1), "grid": grid_to_graph(6, 8)}


@given(st.integers(0, 99), st.sampled_from(list(GRAPHS)), st.integers(1, 5), st.integers(1, 3),
       st.integers(2, 6))  # fmt: skip
def test_both_wishes_are_met_in_connected_clusters(seed, kind, first, n_counts, least):
    rng, graph, counts = np.random.default_rng(seed), GRAPHS[kind], range(first, first + n_counts)
    X = 5 * rng.normal(size=(5, 6))[np.sort(rng.integers(5, size=48))] + rng.normal(size=(48, 6))
    connectivity = None if graph is None else {0: graph}
    labels = fit(X, {0: counts}, min_cluster_size=least, modes=0, connectivity=connectivity).labels_
    assert labels.max() + 1 in counts and np.bincount(labels).min() >= least
    for cluster in range(labels.max() + 1) if connectivity else ():
        within = sp.csr_array(graph)[labels == cluster][:, labels == cluster]
        assert connected_components(within, directed=False)[0] == 1


def test_a_chain_with_no_slice_to_spare_is_cut_evenly(one_small):
    labels = fit(one_small[0][:90], 9, min_cluster_size=10, ordered=0, modes=0).labels_
    assert [len(list(run)) for _, run in itertools.groupby(labels)] == [10] * 9


def test_the_convex_problem_takes_the_best_lam_that_has_the_size(one_small):
    model = fit(one_small[0], modes=0, selection="ebic", min_cluster_size=10)
    has_size = [np.bincount(point.labels[0]).min() >= 10 for point in model.path_]
    best = model.path_[int(np.where(has_size, model.scores_, np.inf).argmin())]
    assert reference.same_partition(best.labels[0], model.labels_)


STAR = sp.coo_array((np.ones(93), (np.zeros(93, int), np.arange(1, 94))), shape=(94, 94))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": {0: range(5, 5)}}, r"n_clusters has the empty range\(5, 5\)"),
        ({"n_clusters": {0: range(3)}}, "n_clusters"),
        ({"n_clusters": {0: range(95, 99)}}, "n_clusters asks for 95.*only 94"),
        ({"n_clusters": {0: range(2, 4)}, "lam": 1}, "lam and n_clusters"),
        ({"min_cluster_size": 0}, "min_cluster_size"),
        ({"min_cluster_size": 11}, "min_cluster_size is 11, but mode 1 has only 10"),
        ({"min_cluster_size": {1: 2}, "modes": 0}, "min_cluster_size.*mode 1.*unclustered"),
        ({"min_cluster_size": {0: 30}, "n_clusters": 4}, "min_cluster_size=30.*at most 3"),
        ({"min_cluster_size": 2, "lam": 1e-6}, "min_cluster_size is 2.*larger lam"),
        ({"min_cluster_size": 2, "connectivity": {0: sp.eye_array(94, k=50)}},
         "min_cluster_size is 2, but a piece"),
        ({"min_cluster_size": 2, "n_clusters": 2, "connectivity": {0: STAR}}, "no 2 connected"),
    ],
)  # fmt: skip
def test_a_wish_that_cannot_be_met_is_an_error(one_small, options, message):
    with pytest.raises(ValueError, match=message):
        fit(one_small[0], **options)
