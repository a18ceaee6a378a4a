"""The stages of the automatic fit, each beside something independent, and the model's tree."""

import itertools

import numpy as np
import pytest
import reference
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_iris, load_wine, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import tensorcocluster as tcc
from tensorcocluster._auto.embed.completion import completed
from tensorcocluster._core.clustering.centres import nearest_centre, squared_distances
from tensorcocluster._core.clustering.grow.convex import convex_tree
from tensorcocluster._core.clustering.grow.tree import neighbour_graph
from tensorcocluster._core.clustering.grow.ward import Mergers, Runs
from tensorcocluster._core.graph import Graph
from tensorcocluster._core.partition import agreement
from tensorcocluster._core.tensors import SlabTensor

SEEDS = st.integers(0, 1000)


def boxes(shape=(24, 18, 12), counts=(3, 2, 3), noise=1.5):
    return tcc.datasets.make_checkerbox(shape, counts, noise=noise, random_state=0)[0]


def with_gaps(X, share=0.2):
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)


DATA = {
    "boxes": boxes(),
    "faint": boxes((20, 20, 20), noise=7),
    "gaps": with_gaps(boxes()),
    "wine": scale(load_wine().data),
    "digits": load_digits().images[:400],
    "moons": make_moons(300, noise=0.05, random_state=0)[0],
    "answers": np.random.default_rng(0).random((300, 9)) < 0.1 + 0.8 * np.tile(np.eye(3), (100, 3)),
    "long": boxes((3500, 8), (4, 3), 0.4),
}


@pytest.mark.parametrize("width", [2, 10])
def test_the_quick_tree_follows_the_certified_path(width):
    points = np.random.default_rng(0).normal(size=(80, width)) + np.arange(80)[:, None] % 4
    graph = neighbour_graph(points)
    quick = convex_tree(points, graph).linkage
    # A path dates each fusion by the next of its λ, so those must be close together.
    lams = np.geomspace(quick[:, 2].min() / 2, quick[:, 2].max() * 2, 150)
    exact = tcc.solve_path(points, lams, weights=[graph.matrix(), None]).linkage(0)
    ratios = hierarchy.cophenet(quick) / hierarchy.cophenet(exact)
    assert np.quantile(np.abs(np.log(ratios)), 0.9) < 0.15


@given(SEEDS)
def test_merging_is_wards_rule_on_repeated_points(seed):
    rng = np.random.default_rng(seed)
    points, masses = rng.normal(size=(15, 3)), rng.integers(1, 4, 15)
    mergers, own = Mergers(points, np.arange(15), masses * 1.0), np.repeat(np.arange(15), masses)
    for count in (2, 5, 9):
        expected = hierarchy.fcluster(hierarchy.ward(points[own]), count, "maxclust")
        assert reference.same_partition(mergers.level(count)[own], expected)


@given(SEEDS)
def test_runs_are_the_best_of_all(seed):
    points = np.random.default_rng(seed).normal(size=(10, 2))

    def squares(ends):
        return sum(len(run) * run.var(axis=0).sum() for run in np.split(points, ends))

    labels = Runs(points, np.ones(10), convex_tree(points, Graph.chain(10)), 10).level(4)
    best = min(itertools.combinations(range(1, 10), 3), key=squares)
    assert tuple(np.flatnonzero(np.diff(labels)) + 1) == best


@given(SEEDS, st.integers(1, 200), st.integers(1, 200))
def test_agreement_is_the_adjusted_rand_index(seed, a, b):
    labels = np.random.default_rng(seed).integers(0, (a, b), (60, 2)).T
    assert agreement(*labels) == pytest.approx(adjusted_rand_score(*labels))


def test_completion_recovers_a_missing_block():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 40)) + rng.normal(size=40)
    X = whole + 0.05 * rng.normal(size=whole.shape)
    X[:40, :20] = np.nan
    filled, rank, is_scattered = completed(SlabTensor.of(X, 0, is_complete=False), 0, np.arange(80))
    assert rank == 2 and not is_scattered
    assert np.abs(filled.part([np.arange(80), np.arange(40)]) - whole).max() < 0.25


@pytest.mark.parametrize("missing", [0.0, 0.25])
@pytest.mark.parametrize("q", [1, 2, 3, np.inf])
@pytest.mark.filterwarnings("ignore:q=.*cannot affect the clusters")
def test_the_closed_form_is_the_optimum_of_cvxpy(q, missing):
    X = with_gaps(boxes((7, 6, 3), (2, 2, 1), 0.3), missing)
    model = tcc.ConvexCoClustering((2, 3, 1), q=q).fit(X)
    reached = reference.objective(X, model.centroids_, model.lam_, model.weights_, q)
    assert model._solution.objective == pytest.approx(reached, rel=1e-12)
    assert 0 < model.gap_ <= 1e-6
    assert reached * (1 - model.gap_) <= reference.optimum(X, model.lam_, model.weights_, q)


@pytest.mark.parametrize("missing", [0.0, 0.25])
@pytest.mark.parametrize("q", [1, 2, 3, np.inf])
@pytest.mark.filterwarnings("ignore:q=.*cannot affect the clusters")
def test_the_gap_is_that_of_a_feasible_dual(q, missing):
    X = with_gaps(boxes((14, 11, 5), (3, 2, 2), 0.5), missing)
    model = tcc.ConvexCoClustering(q=q).fit(X)
    rest, pull = np.nan_to_num(X - model.centroids_), 0
    for mode, (labels, W) in enumerate(zip(model.mode_labels_, model.weights_, strict=True)):
        same = labels == labels[:, None]
        forest = minimum_spanning_tree(-W.toarray() * same).tocoo()
        D = np.eye(len(labels))[forest.row] - np.eye(len(labels))[forest.col]
        averaged = tl.tenalg.mode_dot(rest, same / same.sum(axis=1), mode)
        Z = np.linalg.lstsq(D.T, tl.unfold(rest - averaged, mode))[0]
        dual = np.inf if q == 1 else 1 / (1 - 1 / q)
        assert (np.linalg.norm(Z, dual, axis=1) <= model.lam_ * -forest.data).all()
        pull, rest = pull + tl.fold(D.T @ Z, mode, X.shape), averaged
    assert np.abs(pull[np.isnan(X)]).max(initial=0) < 1e-12
    bound = np.nansum(pull * (X - pull / 2))
    reached = reference.objective(X, model.centroids_, model.lam_, model.weights_, q)
    assert model.gap_ == pytest.approx(1 - bound / reached, rel=1e-5)
    solution = tcc.solve(X, model.lam_, weights=model.weights_, q=q)
    assert bound <= solution.objective == pytest.approx(reached, rel=1e-6)


@given(SEEDS, st.integers(1, 40), st.integers(1, 9))
def test_the_compiled_distances_are_scipys(seed, width, count):
    rng = np.random.default_rng(seed)
    points, centres, handicaps = (
        rng.random((37, width)),
        rng.random((count, width)),
        rng.random(count),
    )
    expected = cdist(centres, points, "sqeuclidean") + handicaps[:, None]
    assert squared_distances(points, centres, handicaps) == pytest.approx(expected, rel=1e-5)
    assert np.array_equal(nearest_centre(points, centres, handicaps), expected.argmin(axis=0))


@pytest.mark.parametrize("name", DATA)
def test_solve_gives_the_same_labels_and_no_lower_objective(name):
    model = tcc.ConvexCoClustering().fit(DATA[name])
    solution = tcc.solve(DATA[name], model.lam_, weights=model.weights_)
    assert all(map(np.array_equal, solution.labels, model.mode_labels_))
    rounding = 4 * np.finfo(float).eps  # the two add up the same squares in different orders
    assert solution.objective >= model._solution.objective * (1 - model.gap_ - rounding)


def test_a_precision_too_coarse_for_the_tolerance_is_reported():
    with pytest.warns(tcc.ConvergenceWarning, match="precision of X"):
        model = tcc.ConvexCoClustering().fit((boxes() + 1e6).astype(np.float32))
    assert model.gap_ > 1e-6


@pytest.mark.parametrize("name", DATA)
def test_told_what_it_would_have_found_it_finds_the_same(name):
    free = tcc.ConvexCoClustering().fit(DATA[name])
    for counts in (free.n_clusters_, free.n_clusters_[0]):
        told = tcc.ConvexCoClustering(counts).fit(DATA[name])
        assert all(map(np.array_equal, told.mode_labels_, free.mode_labels_))


@pytest.mark.parametrize("name", DATA)
def test_order_and_units_change_nothing(name):
    X, rng = DATA[name], np.random.default_rng(0)
    orders, axes = [rng.permutation(n) for n in X.shape], np.roll(np.arange(X.ndim), 1)
    first = tcc.ConvexCoClustering().fit(X).mode_labels_
    moved = tcc.ConvexCoClustering().fit((3.7 * X[np.ix_(*orders)] - 11).transpose(axes))
    assert reference.same_partitions(moved.mode_labels_, [first[j][orders[j]] for j in axes])


@pytest.mark.parametrize("name", DATA)
def test_the_tree_owes_nothing_to_the_labels(name):
    free, told = (tcc.ConvexCoClustering(count).fit(DATA[name]) for count in (None, 7))
    assert hierarchy.is_valid_linkage(free.linkage()) and hierarchy.is_monotonic(free.linkage())
    assert free.linkage()[-1, 3] == len(free.labels_)
    assert np.array_equal(free.linkage(), told.linkage(0))


def test_a_gradient_does_not_look_like_groups_and_groups_do():
    rng = np.random.default_rng(0)
    direction = 4 * rng.normal(size=30)

    def lead(places):
        X = np.outer(places, direction) + rng.normal(size=(300, 30))
        heights = tcc.ConvexCoClustering(3).fit(X).linkage()[:, 2]
        return heights[-2] / heights[-3]

    assert np.median([lead(rng.random(300)) for _ in range(5)]) < 3
    assert lead(np.arange(300) % 3) > 100


@pytest.mark.parametrize("options", [{}, {"lam": 0.5}, {"modes": 1}, {"selection": "holdout"}])
@pytest.mark.filterwarnings("ignore:selection=.holdout. leaves most slices alone")
def test_levels_are_nested_and_pass_through_the_fit(options):
    model = tcc.ConvexCoClustering(**options).fit(load_iris().data)
    assert np.array_equal(model.cut(0, model.n_clusters_[0]), model.labels_)
    levels = [model.cut(0, k) for k in (*range(1, 12), 60, 149, 150)]
    assert [len(set(level)) for level in levels] == [*range(1, 12), 60, 149, 150]
    for coarse, fine in itertools.pairwise(levels):
        assert len(set(zip(coarse, fine, strict=True))) == len(set(fine))


def test_other_levels_are_the_other_levels_of_the_data():
    truth = np.arange(240) % 6
    means = 30 * np.eye(8)[truth // 3] + 9 * np.eye(8)[2 + truth]
    X = means + np.random.default_rng(0).normal(size=means.shape)
    assert reference.same_partition(tcc.ConvexCoClustering(6).fit(X).cut(0, 2), truth // 3)
    assert reference.same_partition(tcc.ConvexCoClustering(2).fit(X).cut(0, 6), truth)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.cut(0, 25), "k=25.*at most 24"),
        (lambda model: model.cut(0, 0), "k must be at least 1"),
        (lambda model: model.linkage("gene"), "mode names the mode 'gene'"),
        (lambda model: tcc.ConvexCoClustering().linkage(), "not fitted"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(tcc.ConvexCoClustering().fit(DATA["boxes"]))
