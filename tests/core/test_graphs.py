"""Reading a graph and comparing slices, against their plain statements."""

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorcocluster._core.partition import equal_slices, first_members
from tensorcocluster._input.weights import read_single_graph

seeds = st.integers(0, 2**32 - 1)


@settings(max_examples=200)
@given(seeds, st.integers(1, 6), st.booleans())
def test_a_matrix_with_stored_zeros_is_read_exactly_if_it_is_symmetric(seed, n, is_changed):
    rng = np.random.default_rng(seed)
    W = rng.integers(0, 3, (n, n)) * (rng.random((n, n)) < 0.4)
    W = W + W.T
    if is_changed:
        W[tuple(rng.integers(n, size=2))] = rng.integers(2)
    stored = np.nonzero((W > 0) | (rng.random((n, n)) < 0.3))
    for matrix in W, sp.csr_array((W[stored], stored), (n, n)):
        if np.array_equal(W, W.T):
            graph = read_single_graph(matrix)
            np.testing.assert_equal((graph.heads, graph.tails, graph.weights), reference.edges(W))
        else:
            with pytest.raises(ValueError, match="not symmetric"):
                read_single_graph(matrix)


@given(seeds, st.lists(st.integers(1, 7), min_size=1, max_size=3))
def test_slices_share_a_label_only_if_every_entry_agrees(seed, shape):
    tensor = np.random.default_rng(seed).choice([0.0, -0.0, 0.0, 2.0, 3.0, np.nan], shape)
    for mode in range(tensor.ndim):
        rows = np.nan_to_num(reference.unfold(tensor, mode), nan=9.0)
        labels = equal_slices(tensor, mode)
        assert np.array_equal((rows[:, None] == rows).all(axis=2), labels[:, None] == labels)
        assert (np.diff(first_members(labels)) > 0).all()
