"""`solve_for`, and the consensus weights that it uses by default."""

import warnings

import dask.array as da
import numpy as np
import pytest
import reference
import scipy.sparse as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import tensorcocluster as tcc
from tensorcocluster._convex.solve.loop import Loop
from tensorcocluster._convex.solve.proof import budget

X, TRUTH = reference.distinct_boxes((24, 12, 8), (4, 3, 2), noise=0.7)


def consensus(values, **keywords):
    return tcc.fusion_weights(values, method="consensus", **keywords)


def chain(n):
    return np.eye(n, k=1) + np.eye(n, k=-1)


@pytest.mark.parametrize("counts", [(4, 3, 2), (2, 12, 1), (1, 1, 1), (24, 12, 8), (3, 2, 2)])
def test_the_counts_are_those_of_a_proved_optimum(counts):
    solution, weights = tcc.solve_for(X, counts), consensus(X)
    scaled = [lam * W for lam, W in zip(solution.lam, weights, strict=True)]
    reached = reference.objective(X, solution.centroids, 1.0, scaled)
    assert solution.n_clusters == counts and solution.objective == pytest.approx(reached)
    assert reference.dual_objective(X, solution.duals, weights) >= reached * (1 - 2e-6)
    assert solution.labels_proved and reference.proves_labels(X, solution, weights)
    assert np.array_equal(tcc.solve(X, solution.lam, weights=weights).centroids, solution.centroids)


@pytest.mark.parametrize(
    "options",
    [{}, {"q": 1}, {"loss": "huber"}, {"solver": "admm"}, {"engine": "tensorly"}],
    ids=str,
)
def test_planted_clusters_are_found_with_gaps(options):
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.15, np.nan, X)
    assert reference.same_partitions(tcc.solve_for(gappy, (4, 3, 2), **options).labels, TRUTH)


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_the_units_do_not_matter(factor):
    assert reference.same_partitions(tcc.solve_for(factor * X, (4, 3, 2)).labels, TRUTH)


def test_a_mode_without_a_count_is_not_clustered():
    named = xr.DataArray(X, dims=list("abc"))
    solution = tcc.solve_for(named, {"b": 3}, weights=tcc.fusion_weights(X))
    assert solution.n_clusters == (24, 3, 8) and solution.lam[0] == solution.lam[2] == 0
    assert solution.duals[0] is None and solution.centroids.dims == named.dims
    assert tcc.solve_for(X, 4).n_clusters == (4, 12, 8)


def test_lam_lies_between_the_fusions_of_the_closed_form():
    """The ends of a chain move at a rate of λ, and then a fused pair at λ/2."""
    (lam,) = tcc.solve_for([0.0, 1.0, 10.0], 2, weights=[chain(3)]).lam
    assert 1 <= lam < 19 / 3


@given(st.floats(2.1, 20), st.floats(-3, 3))
def test_lam_lies_well_inside_its_range(last, shift):
    """As above, 0 and 1 fuse at λ = 1, and the pair meets the last point at (2 last − 1)/3."""
    weight, end = np.exp(shift), (2 * last - 1) / 3
    (lam,) = tcc.solve_for([0.0, 1.0, last], 2, weights=[weight * chain(3)]).lam
    margin = min(np.log(lam * weight), np.log(end / (lam * weight)))
    assert margin >= 0.999 * min(np.log(end) / 16, 0.1)


@pytest.mark.parametrize("prove_labels", [None, False])
@pytest.mark.parametrize("counts", [(8, 4), (12, 6), (60, 9)])
def test_a_hit_on_crowded_fusions_is_repeated_or_warned_of(counts, prove_labels):
    wines = scale(load_wine().data)
    weights = tcc.fusion_weights(wines)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = tcc.solve_for(wines, counts, weights=weights, prove_labels=prove_labels)
    assert said or tcc.solve(wines, found.lam, weights=weights).n_clusters == counts
    assert found.labels_proved == (prove_labels is None)
    again = tcc.solve(
        wines, found.lam, weights=weights, tol=1e-6 if prove_labels is False else 1e-13
    )
    assert reference.same_partitions(found.labels, again.labels)


def test_by_default_a_proof_is_skipped_where_it_cannot_be_had(monkeypatch):
    assert not tcc.solve_for(X, 4, q=1).labels_proved
    monkeypatch.setattr(budget, "_TENSORS", 1e15)
    assert not tcc.solve_for(X, 4).labels_proved
    with pytest.raises(MemoryError, match="the proof of the labels needs"):
        tcc.solve_for(X, 4, prove_labels=True)


@pytest.mark.parametrize(
    ("values", "W", "cause"),
    [
        ([0.0, 1.0, 2.0], chain(3), "several clusters fuse at about one λ"),
        ([0.0, 1.0, 5.0], np.zeros((3, 3)), "3 pieces"),
        ([1.0, 1.0, 1.0], chain(3), "equal slices"),
    ],
)
def test_counts_that_no_lam_gives_are_named(values, W, cause):
    with pytest.warns(tcc.ConvergenceWarning, match=rf"n_clusters=\(2,\).*{cause}") as said:
        solution = tcc.solve_for(values, 2, weights=[W])
    assert solution.converged and f"has {solution.n_clusters}" in str(said[0].message)
    least = reference.optimum(np.array(values), solution.lam[0], [W])
    assert solution.objective == pytest.approx(least, rel=2e-6, abs=1e-9)


def test_an_unconverged_result_says_so():
    with pytest.warns(tcc.ConvergenceWarning) as said:
        assert not tcc.solve_for(X, (4, 3, 2), max_iter=1, tol=1e-12).converged
    assert sum("duality gap" in str(each.message) for each in said) == 1


@pytest.mark.parametrize(
    ("counts", "weights", "message"),
    [
        (None, None, "n_clusters has no count"),
        ((2, 2), None, "n_clusters.*each of the 3 modes"),
        (25, None, "only 24 slices"),
        (2, {1: chain(12)}, "n_clusters has a count for mode 0"),
    ],
)
def test_bad_counts_are_named(counts, weights, message):
    with pytest.raises(ValueError, match=message):
        tcc.solve_for(X, counts, weights=weights)


def test_the_search_shows_a_bar(capsys):
    tcc.solve_for(X, 4, progress=True)
    assert "searching for the counts" in capsys.readouterr().err


def test_a_dask_array_gets_the_same_clusters():
    solution = tcc.solve_for(da.from_array(X[:, :, 0], (12, -1)), 2)
    assert reference.same_partition(solution.labels[0], tcc.solve_for(X[:, :, 0], 2).labels[0])


def test_the_wines_are_told_apart():
    wines, cultivars = load_wine(return_X_y=True)
    assert adjusted_rand_score(cultivars, tcc.solve_for(scale(wines), (3, 4)).labels[0]) > 0.8


@pytest.mark.parametrize("shape", [(40,), (1500, 6), (9, 8, 7, 6)], ids=str)
def test_consensus_weights_are_connected_and_faint_between_groups(shape):
    values, truth = reference.distinct_boxes(shape, 2, noise=0.1)
    for W, labels in zip(consensus(values), truth, strict=True):
        heads, tails, weights = reference.edges(W)
        is_between = labels[heads] != labels[tails]
        assert sp.csgraph.connected_components(W)[0] == 1 and W.nnz <= 22 * len(labels)
        assert weights[is_between].sum() < 1e-4 * weights.sum()


def test_consensus_weights_owe_nothing_to_order_or_units():
    order = np.random.default_rng(0).permutation(24)
    moved = consensus(3 * X[order] + 7)[0].toarray()
    np.testing.assert_allclose(moved, consensus(X)[0].toarray()[np.ix_(order, order)], rtol=1e-6)


def test_consensus_weights_keep_a_connectivity():
    W = consensus(X, connectivity={0: chain(24)})[0]
    assert np.array_equal(W.toarray() > 0, chain(24) > 0)
    with pytest.warns(UserWarning, match="n_neighbors has no effect"):
        consensus(X, modes=0, connectivity={0: chain(24)}, n_neighbors=3)


@pytest.mark.parametrize(
    "values", [[1.0], [[1.0, 2.0]], np.ones((5, 4)), np.eye(3), np.eye(2)[[0, 1] * 9]]
)
def test_consensus_weights_of_tiny_and_constant_data(values):
    assert set(tcc.solve(values, np.inf, weights=consensus(values)).n_clusters) == {1}


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("long_mode", [0, 1])
def test_a_long_mode_is_searched_contracted_and_confirmed_whole(monkeypatch, long_mode, has_gaps):
    values, truth = reference.distinct_boxes((3000, 20), (4, 3), noise=0.5)
    values[np.random.default_rng(0).random(values.shape) < 0.02 * has_gaps] = np.nan
    order = -1 if long_mode else 1
    values, sizes, run = np.moveaxis(values, 0, long_mode), [], Loop.run

    def recorded(loop, *arguments):
        sizes.append(loop.problem.size)
        return run(loop, *arguments)

    monkeypatch.setattr(Loop, "run", recorded)
    solution = tcc.solve_for(values, (4, 3)[::order])
    assert reference.same_partitions(solution.labels, truth[::order])
    assert sizes[-1] == values.size and min(sizes) < values.size / 2
    again = tcc.solve(values, solution.lam, weights=consensus(values))
    assert reference.same_partitions(again.labels, solution.labels)
