"""The extended BIC of a path, and the point that it prefers."""

import dask.array as da
import numpy as np
import pytest
import reference

import tensorcocluster as tcc

X, TRUTH = reference.distinct_boxes((16, 12, 8), (3, 2, 2), noise=0.5)
GAPPY = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
LAMS = [0, 0.3, 1, 3, np.inf]


@pytest.mark.parametrize("values", [X, GAPPY], ids=["complete", "gappy"])
@pytest.mark.parametrize(
    "options",
    [{}, {"exact": False}, {"loss": "huber", "delta": 1.0}, {"entry_weights": np.arange(1.0, 9)}],
    ids=["plain", "contracted", "huber", "weighted"],
)
def test_it_is_the_formula_on_the_observed_entries(values, options):
    path = tcc.solve_path(values, LAMS, **options)
    terms = {name: options[name] for name in ("delta", "entry_weights") if name in options}
    np.testing.assert_allclose(path.ebic, [reference.ebic(values, each, **terms) for each in path])
    assert path.ebic[0] == np.inf and path.best().lam == path.lams[np.argmin(path.ebic)]


@pytest.mark.parametrize("library", ["torch", "jax.numpy", "dask"])
def test_other_libraries_get_the_same(library):
    values = GAPPY[:, :, 0].astype(np.float32)
    convert = da.from_array if library == "dask" else pytest.importorskip(library).asarray
    options = {"weights": tcc.fusion_weights(values), "entry_weights": np.arange(1.0, 13)}
    ours, theirs = (tcc.solve_path(each, [np.inf], **options) for each in (values, convert(values)))
    np.testing.assert_allclose(theirs.ebic, ours.ebic, rtol=1e-4)


@pytest.mark.parametrize("values", [X, GAPPY, 1e-200 * X, 1e200 * X], ids=range(4))
def test_the_best_point_has_the_planted_clusters(values):
    assert reference.same_partitions(tcc.solve_path(values).best().labels, TRUTH)


def test_a_wild_entry_does_not_blind_it_under_the_huber_loss():
    wild = X.copy()
    wild[3, 4, 5] = 1e6
    best = tcc.solve_path(wild, np.geomspace(0.5, 300, 8), loss="huber").best()
    assert reference.same_partitions(best.labels, TRUTH)


@pytest.mark.parametrize(
    "values", [np.random.default_rng(0).normal(size=(30, 20)), np.ones((4, 3))]
)
def test_without_structure_the_best_is_one_block(values):
    assert tcc.solve_path(values).best().n_clusters == (1, 1)


def test_a_best_point_that_fuses_nothing_says_so():
    with pytest.warns(UserWarning, match="16 clusters for the 16 slices of mode 0.*solve_for"):
        assert tcc.solve_path(X, [0.001, 0.002]).best().lam == 0.002
