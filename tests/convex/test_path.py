import numpy as np
import pytest
import reference
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage
from sklearn.datasets import load_iris

import tensorcocluster as tcc
from tensorcocluster._convex.options import Options
from tensorcocluster._convex.path.tracers import ExactTracer
from tensorcocluster._convex.solve.prepared import prepare
from tensorcocluster._input.data import read_data


def splitting_problem():
    """The first two points are fused for λ from 0.2 to 1, and then part."""
    W = np.zeros((4, 4))
    W[0, 1], W[0, 2], W[1, 3] = 1, 1.5, 1.5
    return np.array([0.0, 1.0, 10.0, -10.0]), [W + W.T]


def assert_valid_trees(path):
    for mode, labels in enumerate(path[0].labels):
        tree = path.linkage(mode)
        assert is_valid_linkage(tree)
        assert is_monotonic(tree)
        assert tree[-1, 3] == len(labels)
        for k in range(1, len(labels) + 1):
            assert set(path.cut(mode, k)) == set(range(k))


@pytest.mark.parametrize(("q", "missing"), [(2, 0.0), (1, 0.0), (np.inf, 0.0), (2, 0.2)])
@pytest.mark.parametrize("exact", [True, False])
def test_a_path_runs_from_no_fusion_to_all(q, missing, exact):
    X, weights = reference.small_problem((9, 7, 4), missing=missing)
    path = tcc.solve_path(X, weights=weights, q=q, exact=exact)
    assert (path[0].n_clusters, path[-1].n_clusters) == (X.shape, (1, 1, 1))
    assert (np.diff(path.lams) > 0).all()
    assert path.n_clusters.shape == (len(path), 3)
    assert path.exact == exact
    assert exact or path.is_agglomerative
    for point in path:
        assert point.converged
        assert point.exact == exact
        reached = reference.objective(X, point.centroids, point.lam, weights, q)
        assert point.objective == pytest.approx(reached, rel=1e-9)
    for point in path[::7] if exact else ():
        assert point.objective == pytest.approx(
            reference.optimum(X, point.lam, weights, q), rel=1.1e-6
        )
    assert_valid_trees(path)


@pytest.mark.parametrize("missing", ["none", "scattered", "a block"])
def test_contraction_is_exact_while_nothing_splits(missing):
    X, truth = tcc.datasets.make_checkerbox((16, 12, 6), 2, noise=0.3, random_state=1)
    if missing == "scattered":
        X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    elif missing == "a block":
        X[np.ix_(*(labels == 0 for labels in truth))] = np.nan
    exact = tcc.solve_path(X)
    before_a_split = exact.lams[: exact.splits[0][0]] if exact.splits else exact.lams
    contracted = tcc.solve_path(X, before_a_split, exact=False)
    assert contracted.n_clusters[-1].prod() < X.size / 10
    for found, expected in zip(contracted, exact, strict=False):
        assert found.objective == pytest.approx(expected.objective, rel=3e-6)


def test_a_split_is_noticed_and_left_out_of_the_tree():
    X, weights = splitting_problem()
    path = tcc.solve_path(X, weights=weights)
    together = path.lams[[point.labels[0][0] == point.labels[0][1] for point in path]]
    assert ((together > 0.2) & (together < 1)).any()
    assert not path.is_agglomerative
    [(index, mode)] = path.splits
    assert mode == 0
    assert path.lams[index - 1] <= 1.001 < path.lams[index] * 1.002
    assert path.linkage(0)[:, 2].min() > 1
    assert_valid_trees(path)
    kept = tcc.solve_path(X, [0.5, 2.0], weights=weights, exact=False)
    assert kept[1].labels[0][0] == kept[1].labels[0][1]
    assert kept[1].objective > tcc.solve(X, 2.0, weights=weights).objective * 1.001


def test_the_tree_cut_at_a_lam_gives_that_points_labels():
    X, _ = tcc.datasets.make_checkerbox((20, 12), 3, noise=0.5, random_state=0)
    path = tcc.solve_path(X, exact=False)
    for point in path:
        at_height = fcluster(path.linkage(0), point.lam, "distance")
        assert reference.same_partition(at_height, point.labels[0])
        assert np.array_equal(path.cut(0, point.n_clusters[0]), point.labels[0])


def test_simultaneous_fusions_are_ordered_by_distance():
    X = np.array([0.0, 10.0, 0.1, 10.2, 30.0])
    path = tcc.solve_path(X, [0, 1e3], weights=[1 - np.eye(5)])
    assert set(path.linkage(0)[:, 2]) == {1e3}
    assert path.cut(0, 3).tolist() == [0, 1, 0, 1, 2]


def test_a_tree_over_thousands_of_simultaneous_fusions():
    X = np.random.default_rng(0).normal(size=(4500, 2)) + 50 * (np.arange(4500) % 2)[:, None]
    path = tcc.solve_path(X, [0.0], weights=[None, None])
    assert is_valid_linkage(path.linkage(0))
    assert path.cut(0, 2).tolist() == [0, 1] * 2250


def test_disconnected_and_unclustered_modes_join_above_the_path():
    X, weights = reference.small_problem((8, 5), ["disconnected", None])
    path = tcc.solve_path(X, weights=weights)
    assert path[-1].n_clusters == (2, 5)
    assert path.linkage(0)[-1, 2] == 2 * path.lams[-1]
    assert path.cut(0, 2).tolist() == [0, 1] * 4
    assert_valid_trees(path)


def test_a_path_keeps_no_dense_tensor():
    X, weights = reference.small_problem((9, 7, 4))
    path = tcc.solve_path(X, [30.0, 20.0, 20.0], weights=weights)
    assert path.lams.tolist() == [20.0, 30.0]
    assert path[0].centroids.shape == X.shape
    arrays = [
        a for point in path._solutions for a in vars(point).values() if isinstance(a, np.ndarray)
    ]
    assert max(array.size for array in arrays) < X.size / 4


def test_an_unconverged_path_warns_once():
    X, weights = reference.small_problem((9, 7, 4))
    with pytest.warns(tcc.ConvergenceWarning, match="2 of the path's 2 points") as caught:
        tcc.solve_path(X, [1.0, 2.0], weights=weights, max_iter=2)
    assert len(caught) == 1


def test_bad_arguments_are_named():
    X, weights = splitting_problem()
    for lams in ([], [-1.0], 3.0):
        with pytest.raises(ValueError, match="lams"):
            tcc.solve_path(X, lams, weights=weights)
    path = tcc.solve_path(X, [1.0], weights=weights)
    with pytest.raises(ValueError, match=r"k=5.*at most 4"):
        path.cut(0, 5)
    with pytest.raises(ValueError, match="mode 1"):
        path.linkage(1)


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_a_contracted_point_with_missing_entries_has_its_true_objective_and_gap(share):
    X, weights = reference.small_problem((9, 7, 4), missing=share)
    for point in tcc.solve_path(X, np.geomspace(0.5, 30, 8), weights=weights, exact=False):
        reached = reference.objective(X, point.centroids, point.lam, weights)
        assert point.objective == pytest.approx(reached, rel=1e-9)
        # With its clusters' edges made rigid, the optimum is that of the contracted problem.
        rigid = [
            W * (1 + 99 * (own[:, None] == own))
            for W, own in zip(weights, point.labels, strict=True)
        ]
        assert reached * (1 - point.gap) <= reference.optimum(X, point.lam, rigid) * (1 + 1e-7)


def test_a_point_costs_less_than_a_cold_solve_and_leaves_double_precision():
    X, _ = tcc.datasets.make_checkerbox((80, 30), (4, 3), random_state=0)
    weights = tcc.fusion_weights(X)
    path = tcc.solve_path(X, weights=weights)
    cold = [tcc.solve(X, point.lam, weights=weights) for point in path]
    assert [p.objective for p in path] == pytest.approx([s.objective for s in cold], rel=2e-6)
    assert sum(p.n_iter for p in path) < 0.6 * sum(s.n_iter for s in cold)
    with ExactTracer(prepare(read_data(X), weights, 2, Options())) as tracer:
        tracer.solve(0.3)
        tracer.loop.U = tracer.loop.engine.to_double_precision(tracer.loop.U)
        objective = tracer.solve(0.4).history[-1].objective
        assert tracer.loop.engine.dtype == np.float32
    assert objective == pytest.approx(tcc.solve(X, 0.4, weights=weights).objective, rel=2e-6)


def test_an_exact_path_keeps_the_clusters_of_every_proof():
    X = load_iris().data  # a later proof leaves out a cluster of an earlier one
    weights = tcc.fusion_weights(X)
    path = tcc.solve_path(X, weights=weights)
    assert not np.isnan(path.ebic).any()
    for point in list(path)[-12::3]:
        alone = tcc.solve(X, point.lam, weights=weights)
        assert point.objective == pytest.approx(alone.objective, rel=2e-6)
