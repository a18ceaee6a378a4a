"""Results that other libraries take: features for scikit-learn, and Tucker tensors for TensorLy."""

import io
import itertools
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
import tensorly
import xarray as xr
from sklearn.base import TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import tensorcocluster as tcc

X, TRUTH = reference.distinct_boxes((60, 12, 8), (3, 3, 2), noise=0.5)


def means_by_block(X, labels):
    """Return each slice's means, by pandas."""
    blocks = np.ravel_multi_index(np.ix_(*labels[1:]), [own.max() + 1 for own in labels[1:]])
    return pd.DataFrame(X.reshape(len(X), -1).T).groupby(blocks.ravel()).mean().T.to_numpy()


@pytest.mark.parametrize("options", [{"normalize": None}, {"lam": 3.0}, {"modes": [0, 2]}], ids=str)
def test_features_are_block_means_of_the_observed_entries(options):
    model = tcc.ConvexCoClustering(**{"normalize": None} | options).fit(100 + X[:40])
    new = 100 + X[40:]
    new[:, 0, 0] = np.nan
    expected = means_by_block(new, model.mode_labels_)
    is_seen = ~np.isnan(expected)
    np.testing.assert_allclose(model.transform(new)[is_seen], expected[is_seen])


@pytest.mark.parametrize("steps", [["log", ("standard", 1)], [("levels", 0)], "counts"], ids=str)
def test_they_are_normalised_as_the_fit_was_whatever_slices_come_along(steps):
    positive = np.exp(X / 2)
    model = tcc.ConvexCoClustering(normalize=steps)
    features = model.fit_transform(positive)
    expected = means_by_block(tcc.normalize(positive, model.normalize_), model.mode_labels_)
    np.testing.assert_allclose(features, expected, atol=1e-9)
    np.testing.assert_allclose(model.transform(positive[7:8]), expected[7:8], atol=1e-9)


def test_a_block_without_entries_gets_the_fitted_slices_mean():
    model = tcc.ConvexCoClustering(normalize=None).fit(X)
    found = model.transform(np.full_like(X[:1], np.nan))
    np.testing.assert_allclose(found[0], means_by_block(X, model.mode_labels_).mean(axis=0))


def test_covariates_are_taken_out():
    labs, matrix = np.repeat(["north", "south"], 30), X[:, :, 0].copy()
    matrix[30:] += np.linspace(-5, 5, 12)
    model = tcc.ConvexCoClustering(normalize=None)
    features = model.fit_transform(matrix, covariates=labs)
    adjusted = tcc.normalize(matrix, model.normalize_, covariates=labs)
    np.testing.assert_allclose(features, means_by_block(adjusted, model.mode_labels_), atol=1e-9)
    np.testing.assert_allclose(model.transform(matrix[50:], covariates=labs[50:]), features[50:])


def test_a_sparse_matrix_gives_the_features_of_its_dense_copy():
    counts = np.random.default_rng(0).poisson(0.05 + 2 * (X[:, :, 0] > 1)).astype(float)
    model = tcc.ConvexCoClustering(normalize=None).fit(sp.csr_array(counts))
    expected = means_by_block(counts, model.mode_labels_)
    for given in counts, sp.csr_array(counts):
        np.testing.assert_allclose(model.transform(given), expected, atol=1e-9)


def test_names_follow_the_modes_and_an_unclustered_modes_slices():
    named = xr.DataArray(X[:, :, :2], {"day": [7, 14]}, ("patient", "antigen", "day"))
    model = tcc.ConvexCoClustering({"antigen": 3}, modes=["patient", "antigen"]).fit(named)
    names = model.get_feature_names_out().tolist()
    assert names[:3] == [
        "antigen_cluster0__day_7",
        "antigen_cluster0__day_14",
        "antigen_cluster1__day_7",
    ]
    table = model.set_output(transform="pandas").transform(named.transpose())
    assert list(table) == names and np.array_equal(table, model.transform(named))


def test_a_table_keeps_its_index_and_its_columns_are_matched_by_name():
    table = pd.DataFrame(X[:, :, 0]).add_prefix("gene").rename(index="patient{}".format)
    model = tcc.ConvexCoClustering().set_output(transform="pandas")
    features = model.fit_transform(table)
    assert features.index.equals(table.index)
    pd.testing.assert_frame_equal(model.transform(table.iloc[:, ::-1]), features)


def test_a_subclass_may_be_a_transformer_in_its_own_way():
    for bases in itertools.permutations([TransformerMixin, tcc.ConvexCoClustering]):
        own = type("Own", bases, {"transform": lambda self, X: self.predict(X)[:, None]})
        assert own().fit_transform(X).shape == (len(X), 1)


def test_a_classifier_can_follow():
    pipeline = make_pipeline(tcc.ConvexCoClustering(), LogisticRegression())
    assert pipeline.fit(X[:40], TRUTH[0][:40]).score(X[40:], TRUTH[0][40:]) == 1


@pytest.mark.parametrize(
    "name",
    [
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
    ],
)
def test_scikit_learns_further_checks_for_transformers(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X has no names along")  # they mix tables and arrays
        getattr(estimator_checks, name)("ConvexCoClustering", tcc.ConvexCoClustering())


def test_a_model_transforms_alike_after_saving_or_pickling():
    model, file = tcc.ConvexCoClustering().fit(X), io.BytesIO()
    tcc.save(model, file)
    file.seek(0)
    for copy in tcc.load(file), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(copy.transform(X[:5]), model.transform(X[:5]))


def test_a_model_of_an_earlier_release_transforms():
    model = tcc.load(Path(__file__).parents[1] / "saved/release04_counts.tcc")
    features = model.transform(model.centroids_)
    assert np.isfinite(features).all() and features.shape[1] == len(model.get_feature_names_out())


@pytest.mark.parametrize("method", ["to_tucker", "get_feature_names_out"])
def test_an_unfitted_model_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(tcc.ConvexCoClustering(), method)()


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
@pytest.mark.parametrize("library", ["numpy", "torch", "dask.array"])
def test_a_tucker_tensor_is_the_centroids_on_the_current_backend(library, backend):
    if backend == "pytorch":
        pytest.importorskip("torch")
    solution = tcc.solve(pytest.importorskip(library).asarray(X.astype(np.float32)), (3, 3, 0))
    centroids = np.array(np.asarray(solution.centroids))
    with tensorly.backend_context(backend):
        tucker = solution.to_tucker()
        assert tucker.rank == solution.n_clusters and tucker.core.dtype == tensorly.float32
        assert np.array_equal(tensorly.to_numpy(tucker.to_tensor()), centroids)
    tucker.core += 1
    assert np.array_equal(solution.to_tucker().to_tensor(), centroids)


def test_a_models_tucker_tensor_and_a_vectors_refusal():
    model = tcc.ConvexCoClustering().fit(X)
    assert np.array_equal(model.to_tucker().to_tensor(), model.centroids_)
    with pytest.raises(ValueError, match="X is a vector"):
        tcc.solve([0.0, 1.0], 1.0).to_tucker()
