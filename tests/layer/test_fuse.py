"""The values of `operators.fuse`, alone and in batches, against CVXPY and `solve`."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from layers import batches, difference_matrices, noisy_copies

import tensorcocluster as tcc
from tensorcocluster import operators as op
from tensorcocluster._convex.engines import choice
from tensorcocluster._convex.layer import batch, members, stack
from tensorcocluster._convex.solvers.sweeping import Sweeping

X, WEIGHTS = reference.small_problem((7, 6))
DS, RADII = difference_matrices(WEIGHTS, 0.5)


@pytest.fixture
def in_stacks(monkeypatch):
    """Fail if more than one member is left to be solved alone, which would hide a fault."""
    alone, solve_alone = [], batch._solve_alone
    monkeypatch.setattr(stack, "FEWEST_MEMBERS", 2)
    monkeypatch.setattr(batch, "_solve_alone", lambda *a: alone.append(1) or solve_alone(*a))
    yield
    assert len(alone) <= 1


def assert_optimal(members, found, lams, weights, q=2, tol=1e-6):
    for X, U, lam in zip(members, found, np.broadcast_to(lams, len(members)), strict=True):
        best = tcc.solve(X, lam, weights=weights, q=q, tol=1e-9).objective
        assert reference.objective(X, U, lam, weights, q) <= best * (1 + tol) + 1e-20


@pytest.mark.parametrize("q", [1, 2, 3, np.inf])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_each_member_is_cvxpys_optimum(q, missing, in_stacks):
    X, weights = reference.small_problem((5, 4, 3), ["random", None, "chain"], missing=missing)
    members = noisy_copies(X, 4)
    found = op.fuse(members, *difference_matrices(weights, 0.7), q=q)
    for X, U in zip(members, found, strict=True):
        optimum = reference.optimum(X, 0.7, weights, q)
        assert reference.objective(X, U, 0.7, weights, q) <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("q", [1, 2, 3, np.inf])
def test_one_problem_gets_the_bits_of_solve(q):
    assert np.array_equal(
        op.fuse(X, DS, RADII, q=q), tcc.solve(X, 0.5, weights=WEIGHTS, q=q).centroids
    )


@given(batches(), st.sampled_from([1, 2, np.inf]))
def test_every_member_is_within_tol_at_its_own_scale_and_radii(case, q):
    members, weights, lams = case
    scales = np.geomspace(1e-60, 1e60, len(members))
    units = scales.reshape(-1, *[1] * len(weights))
    Ds, radii = difference_matrices(weights, (lams * scales)[:, None])
    found = op.fuse((members + 100) * units, Ds, radii, q=q)
    assert_optimal(members, found / units - 100, lams, weights, q)


def test_one_hard_member_is_not_hidden_by_many_easy_ones():
    X, weights = reference.small_problem((30, 8), ["random", "random"])
    lams = np.r_[1.5, np.full(200, 1e3)]
    members = np.broadcast_to(X, (len(lams), *X.shape))
    found = op.fuse(members, *difference_matrices(weights, lams[:, None]))
    assert_optimal(members[:2], found[:2], lams[:2], weights)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("way", ["tensorly", "plain steps"])
def test_the_other_ways_to_solve_a_stack(way, missing, in_stacks, monkeypatch):
    if way == "tensorly":
        monkeypatch.setattr(choice, "is_on_host", lambda values: False)
    else:
        monkeypatch.setattr(Sweeping, "suits", lambda problem: False)
    X, weights = reference.small_problem((6, 5, 4), missing=missing)
    members = noisy_copies(X, 12)
    assert_optimal(members, op.fuse(members, *difference_matrices(weights, 1.0)), 1.0, weights)


@pytest.mark.parametrize("shape", [(400,), (2, 400)])
def test_a_stack_of_long_chains_takes_up_forests(shape, in_stacks, monkeypatch):
    monkeypatch.setattr(stack, "_MOST_ITERATIONS", 300)  # sweeps alone need thousands
    X, weights = reference.small_problem(shape, [None, "chain"][-len(shape) :])
    members = noisy_copies(X, 5)
    assert_optimal(members, op.fuse(members, *difference_matrices(weights, 30.0)), 30.0, weights)


def test_a_batch_crosses_empty_slices_of_a_chain_as_solve_does():
    members = noisy_copies(np.repeat([[0.0, 1.0], [6.0, -3.0]], 6, axis=0), 5)
    members[:, 5:7] = np.nan
    weights = [np.eye(12, k=1) + np.eye(12, k=-1), None]
    expected = [tcc.solve(X, 1.0, weights=weights, tol=1e-10).centroids for X in members]
    found = op.fuse(members, *difference_matrices(weights, 1.0), tol=1e-10)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_awkward_members_do_not_disturb_the_others():
    members, lams = noisy_copies(X, 8), np.array([0.5, 0, 1e-12, 1e12, 0.5, 0.5, 0.5, 0.5])
    members[4], members[5, 0, 0] = 3.0, 1e9
    found = op.fuse(members, *difference_matrices(WEIGHTS, lams[:, None]))
    assert np.array_equal(found[[1, 4]], members[[1, 4]])
    assert_optimal(members, found, lams, WEIGHTS)
    np.testing.assert_allclose(op.fuse(members[0], DS, [np.inf] * 2), members[0].mean(), atol=1e-5)


@pytest.mark.filterwarnings("ignore::tensorcocluster.ConvergenceWarning")
@pytest.mark.parametrize("far", [1e6, 1e10, 1e13])
def test_a_far_entry_does_not_hide_the_errors_of_the_others(far):
    members = noisy_copies(X, 6)
    members[:, 0, 0] = far
    found, expected = op.fuse(members, DS, RADII), [op.fuse(X, DS, RADII) for X in members]
    np.testing.assert_allclose(found[:, 1:], np.array(expected)[:, 1:], atol=0.05)


def test_the_result_is_the_same_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(members, "_GROUP_ON_HOST", 4000)
    batch, results = noisy_copies(X, 60).reshape(3, 20, *X.shape), []
    for cores in 1, 4:
        monkeypatch.setattr(
            "tensorcocluster._convex.engines.numba.threads.core_count", lambda n=cores: n
        )
        results.append(op.fuse(batch, DS, RADII))
    assert np.array_equal(*results)
    assert_optimal(batch[:, 7], results[0][:, 7], 0.5, WEIGHTS)


def test_rows_of_d_may_repeat_and_come_in_any_order_and_direction():
    D, radii = DS[0].toarray(), RADII[0]
    doubled = op.fuse(X, [np.r_[-D[::-1], D], None], [np.r_[radii[::-1], radii] / 2, None])
    assert np.array_equal(doubled, op.fuse(X, [D, None], [radii, None]))


def test_a_mask_is_a_gap_and_the_callers_arrays_are_kept():
    masked = np.ma.masked_greater(noisy_copies(X, 5), 1.5)
    gappy, radii = masked.filled(np.nan), [each.copy() for each in RADII]
    assert np.array_equal(op.fuse(masked, DS, radii), op.fuse(gappy, DS, radii))
    assert np.array_equal(gappy, masked.filled(np.nan), equal_nan=True)
    assert all(map(np.array_equal, radii, RADII))


@pytest.mark.parametrize("count", [0, 1, 5])
@pytest.mark.parametrize("Ds", [[None, None], [np.zeros((0, 7)), None]])
def test_without_edges_it_returns_a_copy(count, Ds):
    members = noisy_copies(X, count)
    found = op.fuse(members, Ds, [None if D is None else 1.0 for D in Ds])
    assert np.array_equal(found, members) and not np.shares_memory(found, members)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize("count", [1, 6])
def test_the_precision_is_that_of_x(dtype, count):
    members = noisy_copies(X, count).astype(dtype)
    found = op.fuse(members, DS, RADII)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, op.fuse(members.astype(float), DS, RADII), atol=0.02)


def test_it_warns_of_the_members_that_do_not_converge():
    members = noisy_copies(X, 6).astype(np.float32)
    members[2] += 1e6  # so that its centroids are rounded to a sixteenth
    with pytest.warns(tcc.ConvergenceWarning, match="gap .* for 1 of its 6 problems") as seen:
        op.fuse(members, DS, RADII)
    assert seen[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((X, DS[0], RADII), TypeError, r"Ds must be a list.*\[D, None\]"),
        ((X, DS, 0.5), TypeError, "radii must be a list"),
        ((X, DS, RADII[0]), TypeError, "radii must be a list"),
        ((X, [], []), ValueError, "Ds has 0 items"),
        ((X, DS, RADII[:1]), ValueError, "Ds has 2 items and radii 1"),
        ((X[0], DS, RADII), ValueError, r"X has the shape \(6,\)"),
        ((X, DS[:1], RADII[:1]), ValueError, r"X has 6 slices along mode 1.*7 columns of Ds\[0\]"),
        ((X, WEIGHTS, RADII), ValueError, r"Ds\[0\] is not a difference matrix"),
        ((X, DS, [None, 1]), ValueError, r"radii\[0\] is None, but Ds\[0\] is not"),
        ((X, [DS[0], None], RADII), ValueError, r"Ds\[1\] is None, but radii\[1\] is not"),
        ((X, DS, [1, RADII[1][1:]]), ValueError, r"radii\[1\] has the shape.*edges"),
        ((X, DS, [1, [RADII[1]] * 2]), ValueError, r"radii\[1\] has the shape \(2, "),
        (([X] * 3, DS, [1, [RADII[1]] * 2]), ValueError, "for each problem of the batch"),
        ((X, DS, [1, -1]), ValueError, r"radii\[1\] has negative"),
        ((X, DS, [np.nan, 1]), ValueError, r"radii\[0\] has negative or NaN"),
        (([X] * 4 + [X + np.inf], DS, RADII), ValueError, "X contains infinite"),
        (([X] * 4 + [X + np.nan], DS, RADII), ValueError, "X has no observed entry"),
        ((1j * X, DS, RADII), TypeError, "X must hold real numbers"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        op.fuse(*arguments)
