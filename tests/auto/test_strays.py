"""A few far slices must leave the others' clusters as they would be without them."""

import io

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage

import tensorcocluster as tcc

SIZES = {
    "one": [1e4],
    "two": [-300, 1e6],
    "equal": [1e4, 1e4],
    "hiding each other": [100, 1e4, -1e7, 1e10],
    "a fill value": [9.97e36],
}


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


def boxes(shape=(90, 60), noise=1.0):
    """The noise is so large that some clusters are only just found."""
    return tcc.datasets.make_checkerbox(shape, 3, noise=noise, random_state=1)[0]


def plain_groups():
    """Three groups of rows that any method finds, and their labels."""
    rng, truth = np.random.default_rng(0), np.arange(90) % 3
    return 2 * rng.normal(size=(3, 40))[truth] + rng.normal(size=(90, 40)), truth


def with_strays(X, sizes, mode=0, is_constant=True):
    shape = X.take([0], mode).shape
    pattern = np.ones(shape) if is_constant else np.random.default_rng(0).normal(size=shape)
    return np.concatenate([X, *(size * pattern for size in sizes)], mode)


@pytest.mark.parametrize("kind", SIZES)
@pytest.mark.parametrize("is_constant", [True, False])
@pytest.mark.parametrize(("shape", "mode"), [((90, 60), 0), ((60, 150), 0), ((12, 90, 9), 1)])
def test_strays_stand_alone_and_change_no_other_label(shape, mode, is_constant, kind):
    X = boxes(shape)
    model, without = fit(with_strays(X, SIZES[kind], mode, is_constant)), fit(X)
    for labels, expected in zip(model.mode_labels_, without.mode_labels_, strict=True):
        assert reference.same_partition(labels[: len(expected)], expected)
    assert model.n_clusters_[mode] == without.n_clusters_[mode] + len(set(SIZES[kind]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_other_block_means_keep_their_digits_beside_a_fill_value(dtype):
    X = boxes().astype(dtype)
    model = fit(with_strays(X, SIZES["a fill value"]).astype(dtype))
    assert model.gap_ <= 1e-6
    np.testing.assert_allclose(model.centroids_[:90], fit(X).centroids_, atol=1e-6)


@pytest.mark.parametrize("count", [3, 4, 5, 6, 92])
def test_a_count_goes_to_the_groups_first_and_then_to_the_furthest_stray(count):
    X, truth = plain_groups()
    labels = fit(with_strays(X, [-300, 1e6]), {0: count}).labels_
    sizes = np.bincount(labels)
    assert len(sizes) == count and (count > 5 or reference.same_partition(labels[:90], truth))
    assert (sizes[labels[90:]] == 1).tolist() == [count >= 5, count >= 4]


def test_strays_join_the_tree_last_and_are_saved():
    X, truth = plain_groups()
    tcc.save(fit(with_strays(X, [-300, 1e6])), file := io.BytesIO())
    model = tcc.load(file)
    tree = model.linkage(0)
    assert is_valid_linkage(tree) and is_monotonic(tree) and model.gap_ <= 1e-6
    assert reference.same_partition(fcluster(tree, 5, "maxclust"), np.r_[truth, 3, 4])
    assert np.array_equal(model.predict(X + 0.01), model.labels_[:90])


@pytest.mark.parametrize("form", ["sparse", "gaps", "batches"])
def test_strays_in_other_data(form):
    X, truth = plain_groups()
    X, rng, batches = with_strays(X, [-300, 1e6]), np.random.default_rng(1), None
    if form == "gaps":
        X[rng.random(X.shape) < 0.1] = np.nan
    if form == "batches":
        X[::2] += 3 * rng.normal(size=40)
        batches = pd.Series(np.arange(92) % 2, dtype="category")
    X = sp.csr_array(X) if form == "sparse" else X
    model = tcc.ConvexCoClustering().fit(X, covariates=batches)
    assert reference.same_partition(model.labels_, np.r_[truth, 3, 4])


def test_a_stray_of_a_symmetric_matrix_leaves_both_modes():
    rng, truth = np.random.default_rng(0), np.arange(91) % 3
    X = 3 * np.equal.outer(truth, truth) + rng.normal(size=(91, 91))
    X[90], truth[90] = 1e5, 3
    assert reference.same_partitions(fit(X + X.T).mode_labels_, [truth, truth])


def test_a_stray_too_slight_to_move_its_clusters_mean_stays_in_it():
    rng, truth = np.random.default_rng(0), np.arange(3000) % 3
    X = 9 * np.eye(3, 20)[truth] + rng.normal(size=(3000, 20))
    X[0] *= 20
    assert reference.same_partition(fit(X).labels_, truth)


def test_far_slices_in_company_are_one_cluster():
    X, truth = plain_groups()
    far = 500 + np.random.default_rng(1).normal(size=(4, 40))
    assert reference.same_partition(fit(np.r_[X, far]).labels_, np.r_[truth, [3] * 4])
