"""Data as people hold it, through every entry point."""

import contextlib
import decimal
import fractions
import warnings

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
import xarray as xr

import tensorcocluster as tcc

CLEAN, TRUTH = reference.distinct_boxes((18, 12), (3, 2), noise=0.1)
CLEAN = np.round(20 * (CLEAN - CLEAN.min()))  # whole numbers that every type can hold
GAPS = np.random.default_rng(0).random(CLEAN.shape) < 0.1
HOLED = np.where(GAPS, np.nan, CLEAN)
ENTRY_POINTS = {
    "solve": lambda X: tcc.solve(X, 1.0),
    "solve_path": tcc.solve_path,
    "fusion_weights": tcc.fusion_weights,
    "estimator": lambda X: tcc.ConvexCoClustering().fit(X),
}


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def misaligned(X):
    store = np.zeros(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    store[:] = X
    return store


def matrix(X):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        return np.matrix(X)


COMPLETE_FORMS = {
    **{str(t): lambda X, t=t: X.astype(t) for t in ("i1", "u1", "u8", "f2", "f4", ">f8", "g", "O")},
    "lists": np.ndarray.tolist,
    "decimals": lambda X: [[decimal.Decimal(x) for x in row] for row in X.tolist()],
    "fractions": lambda X: [[fractions.Fraction(x) for x in row] for row in X.tolist()],
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X[::-1], 2, axis=1)[::-1, ::2],
    "read-only": read_only,
    "misaligned": misaligned,
    "matrix": matrix,
    "csr": sp.csr_matrix,
    "coo": lambda X: sp.coo_array(X.astype(int)),
    "mixed frame": lambda X: pd.DataFrame(X).astype(
        {0: "int16", 1: "Float32", 2: object, 3: "category", 4: "Sparse[float]"}
    ),
    "repeated labels": lambda X: pd.DataFrame(X, ["a", 1, None] * 6, ["x", "x", 2.5] * 4),
}
HOLED_FORMS = {
    "nullable": lambda X: pd.DataFrame(X).convert_dtypes(),
    "arrow": lambda X: pd.DataFrame(X).convert_dtypes(dtype_backend="pyarrow"),
    "pd.NA": lambda X: pd.DataFrame(np.where(GAPS, pd.NA, X)),
    "None": lambda X: np.where(GAPS, None, X).tolist(),
    "masked": lambda X: np.ma.MaskedArray(np.where(GAPS, np.inf, X), GAPS),
    "masked integers": lambda X: np.ma.MaskedArray(np.where(GAPS, -999, X).astype(int), GAPS),
    "masked rows": lambda X: list(np.ma.MaskedArray(np.where(GAPS, -999, X), GAPS)),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("form", [*COMPLETE_FORMS, *HOLED_FORMS])
def test_every_form_gives_the_clusters_of_a_clean_array(form):
    clean = CLEAN if form in COMPLETE_FORMS else HOLED
    X = (COMPLETE_FORMS | HOLED_FORMS)[form](clean)
    for found, expected in zip(tcc.fusion_weights(X), tcc.fusion_weights(clean), strict=True):
        np.testing.assert_allclose(found.toarray(), expected.toarray())
    expected = tcc.solve(clean, 10.0)
    for found in (tcc.solve(X, 10.0), tcc.solve_path(X, [10.0])[0]):
        assert found.objective == pytest.approx(expected.objective, rel=2e-6)
        assert found.n_clusters == expected.n_clusters
    assert reference.same_partitions(tcc.ConvexCoClustering().fit(X).mode_labels_, TRUTH)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-290, 0), (1e-20, 0), (1e290, 0), (1, 1.7e9), (1e-3, -1e6)]
)
def test_any_unit_and_offset(scale, shift):
    X = CLEAN * scale + shift
    model = tcc.ConvexCoClustering().fit(X)
    assert reference.same_partitions(model.mode_labels_, TRUTH)
    assert tcc.solve(X, 10 * scale).n_clusters == tcc.solve(CLEAN, 10).n_clusters
    assert reference.same_partition(tcc.solve_path(X).cut(0, 3), TRUTH[0])


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_the_callers_array_is_neither_changed_nor_kept(entry):
    X = HOLED.copy()
    ENTRY_POINTS[entry](X)
    assert np.array_equal(X, HOLED, equal_nan=True)
    assert X.flags.writeable
    assert not np.shares_memory(tcc.solve(X, 0).centroids, X)


def test_an_empty_corner_cell_names_no_mode():
    X = pd.DataFrame(CLEAN[:, :3], columns=pd.Index(list("abc"), name=np.nan))
    assert "mode_1: 3 slices" in str(tcc.ConvexCoClustering().fit(X).summary())


def test_a_frames_names_come_back():
    frame = pd.DataFrame(
        CLEAN, pd.Index([f"g{i % 9}" for i in range(18)], name="gene"), list("abcdefghijkl")
    )
    model = tcc.ConvexCoClustering({"gene": 3}).fit(frame)
    for centroids in (model.centroids_, model.path_[0].centroids, tcc.solve(frame, 1.0).centroids):
        assert centroids.index.equals(frame.index)
        assert centroids.columns.equals(frame.columns)
    genes, samples = model.named_labels()
    pd.testing.assert_series_equal(genes, pd.Series(TRUTH[0], frame.index, name="gene"))
    assert samples.index.tolist() == model.feature_names_in_.tolist()
    table = model.block_table()
    assert table.columns.tolist() == ["gene", "mode_1", "mean", "size"]
    for gene, sample, mean, size in table.itertuples(index=False):
        block = CLEAN[np.ix_(TRUTH[0] == gene, TRUTH[1] == sample)]
        assert (mean, size) == (pytest.approx(block.mean(), abs=0.05), block.size)


def test_xarray_goes_by_dimension_name():
    pairs = pd.MultiIndex.from_product([list("abc"), range(4)], names=["site", "visit"])
    X = xr.DataArray(
        CLEAN,
        {"gene": np.arange(18) * 2, "length": ("gene", np.ones(18)), "batch": 7},
        ("gene", "sample"),
        "counts",
    )
    X = X.assign_coords(xr.Coordinates.from_pandas_multiindex(pairs, "sample"))
    weights = tcc.fusion_weights(X, modes="sample")
    assert weights[0] is None
    solution = tcc.solve(X, 20.0, weights={"sample": weights[1]})
    xr.testing.assert_identical(solution.centroids, X.copy(data=solution.centroids.data))
    assert solution.n_clusters == (18, 2)
    assert tcc.ConvexCoClustering({"sample": 4}, modes=["sample"]).fit(X).n_clusters_ == (18, 4)
    assert len(set(tcc.solve_path(X).cut("gene", 3))) == 3


def test_series_and_masked_arrays_come_back_as_such():
    series = pd.Series([0.0, 0.1, 5.0], list("abc"), name="level")
    pd.testing.assert_series_equal(tcc.solve(series, 0).centroids, series)
    assert isinstance(tcc.solve(np.ma.masked_invalid(HOLED), 1.0).centroids, np.ma.MaskedArray)


def test_labelled_weights_are_aligned_with_the_data():
    frame = pd.DataFrame(CLEAN, columns=list("abcdefghijkl"))
    W = pd.DataFrame(tcc.fusion_weights(frame)[1].toarray(), frame.columns, frame.columns)
    straight, reversed_ = (
        tcc.solve(frame, 5.0, weights=[None, each]) for each in (W, W.iloc[::-1, ::-1])
    )
    assert reversed_.objective == straight.objective


def changed(index, value, X=CLEAN):
    X = X.copy()
    X[index] = value
    return X


AWKWARD = {
    "constant slice": changed(4, 7.0),
    "zero slice": changed((slice(None), 2), 0.0),
    "constant": np.full((6, 5, 4), 0.1),
    "constant with gaps": np.where(GAPS, np.nan, 0.1),
    "zeros": np.zeros((6, 5)),
    "booleans": CLEAN > 20,
    "duplicates": np.repeat(CLEAN[:4], 60, axis=0),
    "far entry": changed((3, 3), 1e9),
    "far slice": changed(3, 1e9 * np.arange(12)),
    "one entry": np.array([[2.0]]),
    "length 1": CLEAN[:, None],
    "length 2": np.stack([CLEAN, CLEAN + 5]),
    "one row": CLEAN[:1],
    "two values": np.array([0.0, 1.0]),
    "missing slice": changed(5, np.nan),
    "one observed": changed((0, 0), 1.0, np.full((4, 3), np.nan)),
}


def fit_awkward(name):
    """Slices with no entry get a warning, and nothing else does."""
    expected = pytest.warns(UserWarning, match="no observed entry")
    with expected if name in ("missing slice", "one observed") else contextlib.nullcontext():
        return tcc.ConvexCoClustering().fit(AWKWARD[name])


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_gets_a_certified_answer(name):
    X = AWKWARD[name]
    model, path = fit_awkward(name), tcc.solve_path(X)
    assert np.isfinite(model.centroids_).all()
    assert model.gap_ <= 1e-6
    assert set(path[-1].n_clusters) == {1}
    assert np.isfinite(path.linkage(0)).all()
    assert tcc.solve(X, 1.0).converged
    if name.startswith(("constant with", "zeros", "one ")) and name != "one row":
        assert set(model.n_clusters_) == {1}


@pytest.mark.parametrize(
    ("name", "row"),
    [("constant slice", 4), ("far entry", 3), ("far slice", 3), ("missing slice", 5)],
)
def test_one_odd_slice_leaves_the_others_clusters_alone(name, row):
    model = fit_awkward(name)
    assert reference.same_partition(np.delete(model.labels_, row), np.delete(TRUTH[0], row))
    assert reference.same_partition(model.mode_labels_[1], TRUTH[1])


def test_equal_weights_that_fuse_everything_at_once():
    X, weights = np.eye(8), [1 - np.eye(8)] * 2
    assert set(tcc.solve_path(X, weights=weights).n_clusters[:, 0]) == {8, 1}
    with pytest.warns(tcc.ConvergenceWarning, match="No λ was found"):
        assert tcc.ConvexCoClustering(3, weights=weights).fit(X).gap_ <= 1e-6


def test_a_tall_table():
    X, truth = reference.distinct_boxes((2600, 11), (4, 3), noise=0.2)
    assert reference.same_partitions(tcc.ConvexCoClustering().fit(X).mode_labels_, truth)


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.DataFrame({"a": [1.0, 2], "patient": ["x", "y"]}), "column 'patient' holds text"),
        (
            pd.DataFrame({"a": [1.0, 2], "code": pd.Categorical(["1", "2"])}),
            "column 'code' holds text",
        ),
        (
            pd.DataFrame({"a": [1.0, 2], "day": pd.date_range("2020", periods=2)}),
            "'day' holds dates",
        ),
        ([["1", "2"]], "X holds text"),
        (changed((0, 0), np.inf), "X contains infinite"),
        (changed((0, 0), -np.inf, HOLED), "X contains infinite"),
        (CLEAN + 1j, "X has complex"),
        (np.full((3, 3), np.nan), "X has no observed entry"),
        (np.ones((3, 2, 0)), "X is empty along mode 2"),
        ([[1, 2], [3]], "X is ragged"),
        (3.0, "X must be an array"),
    ],
)
def test_refusals_name_the_cause(entry, X, message):
    with pytest.raises(ValueError, match=message):
        ENTRY_POINTS[entry](X)


def test_a_sparse_matrix_too_large_to_densify_is_refused():
    with pytest.raises(MemoryError, match=r"X has the shape.*GB"):
        tcc.solve(sp.eye_array(3_000_000), 1.0)
    with pytest.raises(MemoryError, match=r"makes the sparse X dense.*Leave those out"):
        tcc.ConvexCoClustering(selection="holdout").fit(sp.eye_array(3_000_000))


def test_what_cannot_fit_is_refused_before_any_pass_over_it():
    endless = np.broadcast_to(0.0, (10**7, 10**7))  # one pass would take days
    with pytest.raises(MemoryError, match=r"so the fit needs about.*sparse array"):
        tcc.ConvexCoClustering().fit(endless)


def test_admm_refuses_a_long_mode():
    chain = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(20_000, 20_000))
    with pytest.raises(ValueError, match=r"admm.*eigendecomposition.*20,000.*solver='auto'"):
        tcc.solve(np.arange(20_000.0), 1.0, weights=[chain], solver="admm")


@pytest.mark.parametrize(
    "call",
    [
        lambda X: tcc.solve(X, 1.0, solver="admm"),
        lambda X: tcc.solve_for(X, 3, solver="admm"),
        lambda X: tcc.solve_path(X, solver="admm"),
        lambda X: tcc.ConvexCoClustering(selection="ebic", solver="admm").fit(X),
        lambda X: tcc.ConvexCoClustering(selection="holdout", solver="admm").fit(X),
    ],
)
def test_admm_refuses_before_any_neighbour_is_sought(call, monkeypatch):
    monkeypatch.delattr("tensorcocluster._core.distinct.DistinctSlices.__init__")
    with pytest.raises(ValueError, match=r"admm.*eigendecomposition.*20,000"):
        call(np.arange(40_000.0).reshape(-1, 2))
