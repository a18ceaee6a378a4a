"""A sparse matrix is fitted as it is, and gives what its dense copy gives."""

import io
import tracemalloc

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc
from tensorcocluster._auto.solutions import paths


def planted(n, p, density, lift=6, count=3):
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(count, size=k) for k in (n, p))
    i, j = (rng.integers(k, size=int(2 * n * p * density)) for k in (n, p))
    kept = (rows[i] == columns[j]) | (rng.random(len(i)) < 1 / lift)
    entries = 1.0 + rng.poisson(1, kept.sum())
    return sp.csr_array((entries, (i[kept], j[kept])), shape=(n, p)), (rows, columns)


def changed(S, entries):
    S = S.copy()
    S.data[: len(entries)] = entries
    return S


SMALL = planted(150, 90, 0.25)[0]
FORMS = {
    "rows": SMALL,
    "wide, by columns": sp.csc_matrix(SMALL.T),
    "repeats": sp.coo_array((np.tile(SMALL.data, 2), np.tile(SMALL.nonzero(), 2)), SMALL.shape),
    "yes or no": SMALL > 0,
    "float32": SMALL.astype(np.float32),
    "gaps": changed(SMALL, [np.nan, 1] * 200),
    "a far row": changed(SMALL, [1e5] * 9),
    "symmetric": SMALL @ SMALL.T > 60,
    "empty rows": sp.vstack([SMALL, sp.csr_array((40, 90))]),
    "all zero": sp.csr_array((20, 9)),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_result_is_that_of_the_dense_copy(name):
    before = FORMS[name].copy()
    model, dense = (tcc.ConvexCoClustering().fit(X) for X in (FORMS[name], before.toarray()))
    assert sp.issparse(model._values)
    assert all(map(np.array_equal, model.mode_labels_, dense.mode_labels_))
    np.testing.assert_allclose(model.centroids_, dense.centroids_, atol=1e-6)
    assert model._solution.objective == pytest.approx(dense._solution.objective)
    assert model.block_table(observed=True)["observed"].sum() == np.isfinite(before.toarray()).sum()
    assert np.array_equal(FORMS[name].data, before.data, equal_nan=True)
    pictures = (tcc.plot.heatmap(each, fig=Figure()).axes[0].images[0] for each in (model, dense))
    np.testing.assert_allclose(*(image.get_array() for image in pictures), atol=1e-6)


@pytest.mark.slow
def test_a_large_one_is_never_made_dense(tmp_path):
    S, truth = planted(20_000, 8_000, 0.008)
    tracemalloc.start()
    model = tcc.ConvexCoClustering().fit(S)
    tcc.save(model, file := io.BytesIO())
    loaded = tcc.load(file)
    tcc.plot.heatmap(loaded, fig=Figure())
    tcc.plot.report(loaded, tmp_path / "report.html")
    tcc.plot.path(loaded, ax=Figure().subplots())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 8 * 20_000 * 8_000
    assert (loaded._values != S).nnz == 0
    assert min(map(adjusted_rand_score, truth, loaded.mode_labels_)) > 0.98


def test_the_path_from_the_block_means_is_the_optimum_of_the_whole(monkeypatch):
    monkeypatch.setattr(paths, "_MOST_DENSIFIED", 0)
    model = tcc.ConvexCoClustering().fit(SMALL)
    assert model.path_[0].lam == model.lam_ and model.path_[-1].n_clusters == (1, 1)
    for point, ebic in zip(model.path_[1:], model.path_.ebic[1:], strict=True):
        X, weights = SMALL.toarray(), model.weights_
        reached = reference.objective(X, point.centroids, point.lam, weights, 2)
        assert point.objective == pytest.approx(reached, rel=1e-9)
        assert ebic == pytest.approx(reference.ebic(X, point))
        assert reached == pytest.approx(
            tcc.solve(X, point.lam, weights=weights).objective, rel=2e-6
        )


def test_sparse_noise_is_one_cluster():
    assert tcc.ConvexCoClustering().fit(planted(3000, 2000, 0.01, lift=1)[0]).n_clusters_ == (1, 1)
