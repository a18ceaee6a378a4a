"""Sparse tensors of three modes or more."""

import importlib.util
import io
import math
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc
from tensorcocluster._core.entries import Entries
from tensorcocluster._core.tensors import SlabTensor, ThinTensor
from tensorcocluster._core.thin_tucker import shared_fibres, two_way_margins

sparse = pytest.importorskip("sparse")
RATES = {
    "diagonal": lambda groups: 0.1 + (groups == groups[0]).all(axis=0),
    "pure diagonal": lambda groups: 1.0 * (groups == groups[0]).all(axis=0),
    "latin square": lambda groups: 0.1 + (groups.sum(axis=0) % 3 == 0),
    "none": lambda groups: np.ones(groups.shape[1:]),
}


def events(shape=(450, 240, 60), count=30_000, kind="diagonal", unevenness=0.0):
    """Slice i is of the group i % 3."""
    rng, rates = np.random.default_rng(0), RATES[kind](np.indices([3] * len(shape)))
    blocks = rng.choice(rates.size, count, p=rates.ravel() / rates.sum())
    places = []
    for n, groups in zip(shape, np.unravel_index(blocks, rates.shape), strict=True):
        sizes = rng.lognormal(0, unevenness, n // 3)
        places.append(3 * rng.choice(n // 3, count, p=sizes / sizes.sum()) + groups)
    return Entries.of(places, np.ones(count), shape)


def pydata(entries):
    return sparse.COO(np.array(entries.coords), entries.data, entries.shape)


def worst_score(model):
    return min(adjusted_rand_score(np.arange(len(own)) % 3, own) for own in model.mode_labels_)


@pytest.fixture(scope="module")
def X():
    return events(unevenness=0.5, count=60_000)


@pytest.fixture(scope="module")
def model(X):
    return tcc.ConvexCoClustering().fit(pydata(X))


@pytest.mark.parametrize("kind", ["diagonal", "pure diagonal", "latin square"])
def test_planted_groups_are_found(kind):
    assert worst_score(tcc.ConvexCoClustering().fit(events(kind=kind))) > 0.97


@pytest.mark.parametrize("unevenness", [0, 1])
@pytest.mark.parametrize("shape", [(450, 240, 60), (600,) * 5])
def test_events_at_random_have_no_groups(shape, unevenness):
    model = tcc.ConvexCoClustering().fit(events(shape, 20_000, "none", unevenness))
    assert set(model.n_clusters_) == {1}


def test_unequal_totals_are_taken_out(model):
    assert model.normalize_ == [("pearson", None)] and worst_score(model) > 0.9


@pytest.mark.parametrize("kind", ["dense", "scipy", "torch", "xarray"])
def test_every_container_gives_the_same_labels(X, model, kind):
    twice = tuple(np.tile(own, 2) for own in X.coords), np.tile(X.data / 2, 2)
    if kind == "torch":
        torch = pytest.importorskip("torch")
        given = torch.sparse_coo_tensor(
            np.array(twice[0]), twice[1], X.shape, check_invariants=True
        )
    elif kind == "scipy":
        pytest.importorskip("scipy", "1.15")
        given = sp.coo_array((twice[1], twice[0]), X.shape)
    else:
        given = X.toarray() if kind == "dense" else xr.DataArray(pydata(X), dims=list("abc"))
    other = tcc.ConvexCoClustering().fit(given)
    assert all(map(np.array_equal, other.mode_labels_, model.mode_labels_))
    assert np.allclose(np.asarray(other.block_means_), model.block_means_)
    assert (kind == "torch") == ("torch" in str(type(other.block_means_)))
    assert type(tcc.normalize(given, "log")) is type(given)


def test_block_means_and_normalising_are_those_of_the_dense_tensor(X, model):
    dense = X.toarray()
    block = dense[np.ix_(*(own == 0 for own in model.mode_labels_))]
    assert model.block_means_[0, 0, 0] == pytest.approx(block.mean()) and model.gap_ < 1e-6
    for method in "pearson", "levels", "standard", "counts":
        assert np.allclose(tcc.normalize(pydata(X), method), tcc.normalize(dense, method))


def test_the_order_of_the_modes_does_not_matter(X, model):
    other = tcc.ConvexCoClustering().fit(X.transposed([2, 0, 1]))
    assert adjusted_rand_score(other.mode_labels_[1], model.labels_) > 0.98


def test_new_slices_are_placed(X):
    old, new = X.taken(np.arange(390), 0), X.taken(np.arange(390, 450), 0)
    model = tcc.ConvexCoClustering().fit(old)
    assert adjusted_rand_score(np.arange(60) % 3, found := model.predict(pydata(new))) > 0.85
    assert model.predict(new.toarray()[:1]) == found[0]
    assert np.array_equal(model.predict(old), model.labels_)
    assert model.score(new) > tcc.ConvexCoClustering([1, 1, 1]).fit(old).score(new)


def test_a_kept_model_is_whole(X, model):
    tcc.save(model, file := io.BytesIO())
    for kept in tcc.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model)):
        assert str(kept.summary()) == str(model.summary())
        assert np.array_equal(kept.predict(X, 2), model.mode_labels_[2])


@pytest.mark.slow
def test_nothing_needs_the_product_of_the_lengths(tmp_path):
    X = events((1500,) * 6, 30_000, "pure diagonal")
    assert math.prod(X.shape) > 2**63
    tracemalloc.start()
    model = tcc.ConvexCoClustering().fit(X)
    assert worst_score(model) == 1 and "All are separated" in str(model.summary())
    assert model.block_table(observed=True)["size"].sum() == pytest.approx(1500.0**6)
    assert np.array_equal(model.predict(X.taken(np.arange(5), 0)), model.labels_[:5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6
    for dense in lambda: model.centroids_, lambda: tcc.solve(X, 1.0):
        with pytest.raises(MemoryError):
            dense()


def test_evidence_and_pictures(model, tmp_path):
    assert model.evidence(1)["stability"].min() > 0.9
    assert len(tcc.plot.heatmap(model).axes) > 3
    assert tcc.plot.report(model, tmp_path / "report.html").stat().st_size


def test_a_symmetric_tensor_has_twins():
    X = events((240, 240, 60))
    a, b, c = X.coords
    X = Entries.of([np.r_[a, b], np.r_[b, a], np.r_[c, c]], np.tile(X.data, 2), X.shape)
    model = tcc.ConvexCoClustering().fit(X)
    assert np.array_equal(*model.mode_labels_[:2]) and worst_score(model) > 0.97


def test_the_passes_are_those_of_a_dense_tensor():
    rng, shape = np.random.default_rng(0), (7, 5, 4, 3)
    dense = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    levels, factors = rng.random((1, 5, 1, 1)), rng.random(4)
    thin, whole = (
        each.plus(levels).scaled(2, factors)
        for each in (
            ThinTensor.of(Entries.of_dense(dense), 0).shifted(-0.1),
            SlabTensor.of(dense - 0.1, 0),
        )
    )
    values, bases = whole.whole(), [rng.normal(size=(n, n - 1)) for n in shape]
    cells = [np.arange(n) % 3 - 1 for n in shape]
    assert np.allclose(thin.whole(), values)
    assert np.allclose(thin.cell_sums(cells), whole.cell_sums(cells))
    for mode, n in enumerate(shape):
        assert all(np.allclose(thin.sums(p)[mode], whole.sums(p)[mode]) for p in range(3))
        assert np.allclose(thin.project(mode, bases), whole.project(mode, bases))
        rows = np.moveaxis(values, mode, 0).reshape(n, -1)
        squares = np.bincount(thin.coords[mode], thin.stored**2, n)
        assert np.allclose(shared_fibres(thin, mode)(np.eye(n)), rows @ rows.T - np.diag(squares))
    burt = two_way_margins(thin)(np.eye(sum(shape), 32))
    margin = np.einsum("abcd,c,d", values, *thin.profiles[2:])
    assert np.allclose(burt[:7, 7:12], margin, atol=1e-5) and abs(burt[:7, :7]).max() < 1e-5


@pytest.mark.parametrize("shape", [(300, 200), (200, 150, 100)])
@pytest.mark.parametrize(("dtype", "total"), [(bool, 1), (np.uint8, 300)])
def test_repeated_events_add_up_as_their_type_means(shape, dtype, total):
    pytest.importorskip("scipy", "1.15")
    places = np.array([np.r_[[0] * 300, 1:50]] * len(shape))
    expected = np.zeros(shape)
    expected[tuple(places)], expected.flat[0] = 1, total
    events = [sp.coo_array((np.ones(349, dtype), tuple(places)), shape)]
    if dtype is bool and importlib.util.find_spec("torch"):
        import torch

        ones = torch.ones(349, dtype=torch.bool)
        events.append(torch.sparse_coo_tensor(places, ones, shape, check_invariants=True))
    for X in events:
        found = tcc.normalize(X, "log")
        found = found.toarray() if sp.issparse(found) else found.to_dense().numpy()
        np.testing.assert_allclose(found, tcc.normalize(expected, "log"))


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("is_sparse", [True, False])
@pytest.mark.slow
def test_a_mode_of_one_slice_changes_no_cluster(place, is_sparse):
    pytest.importorskip("scipy", "1.15")
    rng = np.random.default_rng(0)
    kinds = rng.integers(3, size=20_000)
    at = [3 * rng.integers(n // 3, size=len(kinds)) + kinds for n in (1800, 1200)]
    matrix = sp.coo_array((np.ones(len(kinds)), at), shape=(1800, 1200))
    tensor = matrix.reshape(tuple(np.insert(matrix.shape, place, 1)))
    flat, model = (
        tcc.ConvexCoClustering().fit(X if is_sparse else X.toarray()) for X in (matrix, tensor)
    )
    others = [labels for mode, labels in enumerate(model.mode_labels_) if mode != place]
    assert all(map(np.array_equal, others, flat.mode_labels_))
    assert model.n_clusters_[place] == 1 and len(model.linkage(place)) == 0
