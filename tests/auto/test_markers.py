"""The table of markers, and the names and ranges in the summary."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import tensorcocluster as tcc
from tensorcocluster._auto.summary.effects import slice_effects
from tensorcocluster._core.entries import Entries
from tensorcocluster._core.tensors import ThinTensor


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def effects_by_pandas(X, labels, mode):
    """The definition in the docstring, on a long table."""
    long = pd.DataFrame(np.indices(X.shape).reshape(X.ndim, -1).T).assign(value=X.ravel())
    others, effects = [j for j in range(X.ndim) if j != mode], {}
    long["value"] -= long.groupby(others)["value"].transform("mean")
    for cluster in range(labels.max() + 1):
        is_inside = labels[long[mode]] == cluster
        for j in others:
            inside, outside = (long[m].groupby(j)["value"].mean() for m in (is_inside, ~is_inside))
            deviations = long.groupby(j)["value"].std(ddof=0)
            effects[cluster, f"mode_{j}"] = (inside - outside) / deviations
    return pd.concat(effects)


def assert_as_defined(model, X, mode):
    table = model.marker_table(mode)
    found = table.set_index(["cluster", "mode", "slice"])["effect"].sort_index()
    expected = effects_by_pandas(X, model.mode_labels_[mode], mode).sort_index()
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert table["cluster"].is_monotonic_increasing
    assert (table["effect"].abs().groupby(table["cluster"]).diff().dropna() <= 0).all()


@pytest.mark.parametrize("shape", [(30, 12), (14, 9, 8), (8, 7, 6, 5)])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_effects_are_as_defined(shape, missing, rng):
    X = tcc.datasets.make_checkerbox(shape, 2, noise=0.3, random_state=0)[0]
    X[rng.random(shape) < missing] = np.nan
    model = fit(X, [2] * len(shape), normalize=None)
    for mode in (0, len(shape) - 1):
        assert_as_defined(model, X, mode)


def test_effects_are_those_of_the_normalised_data(rng):
    X = np.exp(tcc.datasets.make_checkerbox((30, 12), 3, noise=0.3, random_state=0)[0])
    assert_as_defined(fit(X, 3, normalize="log"), np.log(X), 0)


@pytest.mark.parametrize("hold", [sp.csr_array, lambda X: da.from_array(X, (16, 10))])
def test_effects_of_sparse_and_dask_data(hold, rng):
    X = rng.poisson(0.5 + 3 * np.outer(np.arange(40) % 2, np.arange(20) < 5)) * 1.0
    assert_as_defined(fit(hold(X), 2, normalize=None), X, 0)


@pytest.mark.parametrize("mode", [0, 2])
def test_effects_of_a_thin_tensor(mode, rng):
    counts, levels = rng.poisson(0.2, (12, 7, 9)) * 1.0, rng.random((1, 1, 9))
    sizes, labels = rng.random((12, 1, 1)), np.arange(counts.shape[mode]) % 3
    tensor = ThinTensor.of(Entries.of_dense(counts), 0).shifted(0.5).plus(sizes, levels)
    expected = effects_by_pandas(counts + 0.5 + sizes * levels, labels, mode)
    for found in slice_effects(tensor, mode, labels, np.array([2, 0])):
        wanted = [expected[cluster, f"mode_{found.mode}"] for cluster in (2, 0)]
        np.testing.assert_allclose(found.values, wanted, atol=1e-10)


def test_a_sparse_matrix_is_never_filled(rng):
    n, rows = 3000, np.repeat(np.arange(3000), 10)
    columns = rng.integers(n // 2, size=len(rows)) + rows % 2 * (n // 2)
    model = fit(sp.csr_array((np.ones(len(rows)), (rows, columns))), 2, modes=0, normalize="levels")
    tracemalloc.start()
    table = model.marker_table()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 2 * n and peak < 8 * n**2 / 10


def test_modes_and_slices_keep_their_names():
    values = tcc.datasets.make_checkerbox((20, 4, 3, 2), 2, noise=0.1, random_state=0)[0]
    coords = {"day": [1, 2, 4, 8], "dose": [0.5, 1.5, 2.5]}
    model = fit(xr.DataArray(values, coords, ("who", "day", "dose", "side")), 2)
    table = model.marker_table("who")
    assert list(table) == ["cluster", "mode", "slice", "effect", "slice_cluster"]
    found = table[table["cluster"] == 0].groupby("mode")["slice"].agg(lambda s: repr(sorted(s)))
    assert dict(found) == {"day": "[1, 2, 4, 8]", "dose": "[0.5, 1.5, 2.5]", "side": "[0, 1]"}
    days = table[table["mode"] == "day"]
    assert days["slice_cluster"].tolist() == model.named_labels()[1][days["slice"]].tolist()


@pytest.mark.parametrize(
    "columns",
    [
        pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
        pd.date_range("2020", periods=4, tz="Europe/Oslo"),
        pd.CategoricalIndex(list("abcd")),
        pd.Index(list("aabb")),
    ],
)
def test_any_index_names_the_slices(columns):
    values = tcc.datasets.make_checkerbox((20, 4), 2, noise=0.1, random_state=0)[0]
    table = fit(pd.DataFrame(values, columns=columns), 2).marker_table()
    assert sorted(table["slice"]) == sorted(2 * list(columns))


def test_an_effect_is_zero_if_constant_and_missing_if_unobserved(rng):
    X = np.repeat([[0.0], [8.0]], 15, axis=0) + rng.normal(size=(30, 6))
    X[:, 0], X[:15, 1] = 0.1, np.nan
    last = fit(X, 2, normalize=None).marker_table().groupby("cluster").tail(2)
    assert last["slice"].tolist() == [0, 1, 0, 1]
    np.testing.assert_array_equal(last["effect"], [0, np.nan, 0, np.nan])
    assert fit(X, 1).marker_table()["effect"].isna().all()
    assert fit(X[:, 2], 2).marker_table().shape == (0, 5)


def test_an_unclustered_mode_has_no_markers(rng):
    with pytest.raises(ValueError, match=r"mode=1 was left unclustered.*no markers"):
        fit(rng.normal(size=(10, 4)), modes=0).marker_table(1)


def cluster_lines(model):
    return str(model.summary()).split("[members]\n")[1].split("\n\n")[0].splitlines()


def test_the_summary_names_slices_even_if_none_stands_out(rng):
    values = 2.0 * np.outer(np.arange(100) % 2, np.arange(80) % 2) + rng.normal(size=(100, 80))
    model = fit(pd.DataFrame(values).add_prefix("g"), (2, 2), normalize=None)
    names = model.marker_table().query("cluster == 1")["slice"][:3]
    expected = ", ".join(f"{name} high" for name in [*names, "mode_1 cluster 1"])
    assert cluster_lines(model)[1].endswith(f"  {expected}")


def test_names_that_mostly_repeat_mark_nothing(rng):
    values = 2.0 * np.outer(np.arange(100) % 2, np.arange(80) % 2) + rng.normal(size=(100, 80))
    model = fit(pd.DataFrame(values, columns=["ill", "well"] * 40), (2, 2), normalize=None)
    assert cluster_lines(model)[1].endswith("  mode_1 cluster 1 high")


def test_high_overall_needs_most_slices_to_be_high(rng):
    values = rng.normal(size=(100, 90))
    values[50:] += 2
    assert cluster_lines(fit(values, 2, modes=0, normalize=None))[1].endswith("  high overall")
    values[50:, :30] -= 4
    assert "overall" not in str(fit(values, 2, modes=0, normalize=None).summary())


def daily(rng, hours):
    values = 0.3 * rng.normal(size=(60, 24))
    values[30:, 7:10] += 3
    return xr.DataArray(values, {"hour": hours}, ("station", "hour"))


@pytest.mark.parametrize(
    ("hours", "run", "name"),
    [
        (range(100, 124), "107 to 109", "hour 107 to 109"),
        ([f"{hour}h" for hour in range(24)], "7h to 9h", "7h to 9h"),
    ],
)
def test_a_run_of_an_ordered_mode_goes_by_its_range(hours, run, name, rng):
    model = fit(daily(rng, list(hours)), (2, 3), ordered="hour", normalize=None)
    text = str(model.summary())
    assert cluster_lines(model)[1].endswith(f"  {name} high")
    assert f"[{run}]" in text and f"station cluster 1 × {name}: high" in text
    assert "hour cluster" not in text


def test_neighbours_in_an_unordered_mode_are_no_run(rng):
    assert "7 to 9" not in str(fit(daily(rng, range(24)), (2, 2), normalize=None).summary())


def test_a_peak_within_a_run_is_named(rng):
    values = 0.3 * rng.normal(size=(60, 24)) + 10 * (np.arange(24) >= 12)
    values[30:, 5] += 3
    model = fit(values, (2, 2), ordered=1, normalize=None)
    assert "  mode_1 5 high" in cluster_lines(model)[1]


@pytest.fixture(scope="module")
def twins():
    """Two high groups and two low ones. Within a pair, one variable alone differs."""
    truth = np.arange(200) % 4
    X = 8.0 * (truth // 2)[:, None] + np.random.default_rng(0).normal(0, 0.5, (200, 9))
    X[:, 2] += 4 * (truth == 1)
    X[:, 6] -= 4 * (truth == 3)
    X = pd.DataFrame(X, columns=list("abcdefghi"))
    return X, fit(X, 4, modes=0, normalize=None)


@pytest.mark.parametrize(
    ("against", "pairs"), [(2, {0: 2, 1: 2, 3: 2}), ("nearest", {0: 1, 1: 0, 2: 3, 3: 2})]
)
def test_effects_against_one_cluster_are_as_defined(twins, against, pairs):
    X, model = twins
    table, means = model.marker_table(against=against), X.groupby(model.labels_).mean()
    assert dict(zip(table["cluster"], table["against"], strict=True)) == pairs
    for (cluster, other), rows in table.groupby(["cluster", "against"]):
        expected = (means.loc[cluster] - means.loc[other]) / X.std(ddof=0)
        np.testing.assert_allclose(rows["effect"], expected[rows["slice"]], atol=1e-8)


@pytest.mark.parametrize("against", [4, -1, "next", 1.0, True, [1]])
def test_against_must_be_a_cluster(twins, against):
    with pytest.raises((ValueError, TypeError), match=r"against=.*0 to 3, or 'nearest'"):
        twins[1].marker_table(against=against)


def test_the_summary_names_what_parts_a_cluster_from_its_nearest(twins):
    text = str(twins[1].summary())
    assert "against 0: c high" in text and "against 2: g low" in text


def test_effects_within_groups_leave_out_the_other_groups(twins):
    X, model = twins
    tensor, groups = model._normalized("").tensor, np.array([0, 1, 1, 1])
    (found,) = slice_effects(tensor, 0, model.labels_, np.array([1]), groups=groups)
    expected = (X[model.labels_ == 1].mean() - X[model.labels_ > 1].mean()) / X.std(ddof=0)
    np.testing.assert_allclose(found.values[0], expected, atol=1e-8)


@pytest.mark.parametrize("n", [24, 200])
@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize("stems", [["s"], ["case.", "healthy."]])
def test_a_single_sample_marks_nothing(n, is_turned, stems, rng):
    X = 3.0 * np.outer(np.arange(n) % 2 - 0.5, [1, 1, 1, -1, -1, -1]) + rng.normal(size=(n, 6))
    X[5, :3] += 6
    names = [f"{stems[i % len(stems)]}{i}" for i in range(n)]
    X = pd.DataFrame(X, names, ["S", "RBD", "N", "M", "E", "ORF"])
    X = X.rename_axis(index="serum", columns="antigen")
    text = str(fit(X.T if is_turned else X, (2, 2)).summary())
    antigens = text.split("antigen: ")[1].split("\n\n")[0]
    assert "serum cluster" in antigens and not any(f"{name} " in antigens for name in names)


def test_a_small_cluster_lists_its_members(rng):
    X = pd.DataFrame(rng.normal(size=(120, 8))).rename(index="patient {}".format)
    X.iloc[[3, 17, 40, 41, 99, 118]] += 9
    text = " ".join(str(fit(X, 2, modes=0, normalize=None).summary()).split())
    assert "[patient 3, patient 17, patient 40, patient 41, patient 99, patient 118]" in text
