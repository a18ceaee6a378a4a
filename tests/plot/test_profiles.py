"""The clusters' curves, read back from their artists."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import tensorcocluster as tcc


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


def checkerbox(shape):
    return tcc.datasets.make_checkerbox(shape, 2, noise=0.2, random_state=0)[0]


def curves(ax):
    return np.array([line.get_ydata() for line in ax.lines])


def half_widths(ax):
    corners = [pd.DataFrame(band.get_paths()[0].vertices) for band in ax.collections]
    return np.array([each.groupby(0)[1].agg(np.ptp) / 2 for each in corners])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def model():
    return fit(checkerbox((44, 6)), 22)


@pytest.mark.parametrize(("mode", "along"), [("who", "hour"), ("hour", "day")])
def test_curves_are_means_and_bands_the_deviations_of_the_members(mode, along):
    X = xr.DataArray(checkerbox((20, 5, 8)), dims=("who", "day", "hour"))
    X[3, 2, 4] = X[5, :, 1] = np.nan
    model = fit(X, (2, 2, 2), normalize=None)
    ax, (rest,) = tcc.plot.profiles(model, mode, along), set(X.dims) - {mode, along}
    parts = [X.isel({mode: model.mode_labels_[X.dims.index(mode)] == c}) for c in (0, 1)]
    np.testing.assert_allclose(curves(ax), [part.mean([mode, rest]) for part in parts])
    np.testing.assert_allclose(half_widths(ax), [part.mean(rest).std(mode) for part in parts])
    assert ax.get_xlabel() == along


@pytest.mark.parametrize("hold", [np.asarray, sp.csr_array, lambda X: da.from_array(X, (8, 6))])
def test_it_shows_the_normalised_data_or_x_itself(hold):
    X = np.exp(checkerbox((20, 6)))
    model = fit(hold(X), 2, normalize="log")
    for normalized, values in (True, np.log(X)), (False, X):
        ax = tcc.plot.profiles(model, 0, 1, normalized=normalized)
        groups = pd.DataFrame(values).groupby(model.labels_)
        np.testing.assert_allclose(curves(ax), groups.mean())
        np.testing.assert_allclose(half_widths(ax), groups.std(ddof=0))


def test_a_model_without_its_data_shows_the_centroids():
    model = fit(checkerbox((20, 6)), (2, 2))
    model._values = None  # as when a fit to a Dask array is loaded from its file
    ax = tcc.plot.profiles(model, 0, 1)
    np.testing.assert_allclose(curves(ax), model.block_means_[:, model.mode_labels_[1]])
    assert not ax.collections and ax.get_ylabel() == "centroid"


@pytest.mark.parametrize(
    ("names", "positions", "scale"),
    [
        ([0, 1, 2, 4, 6], [0, 1, 2, 4, 6], "linear"),
        ([900.5, 800, 700, 600, 500], [900.5, 800, 700, 600, 500], "linear"),
        ([0.1, 1, 10, 100, 1000], [0.1, 1, 10, 100, 1000], "log"),
        ([0, 1, 10, 100, 1000], [0, 1, 10, 100, 1000], "symlog"),
        ([22, 23, 0, 1, 2], range(5), "linear"),
        (list("edcba"), range(5), "linear"),
        (pd.date_range("2020", periods=5, tz="CET"), pd.date_range("2020", periods=5), "linear"),
    ],
)
def test_slices_are_spaced_by_their_names(names, positions, scale):
    ax = tcc.plot.profiles(fit(pd.DataFrame(checkerbox((12, 5)), columns=names), 2), 0, 1)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), positions)
    assert ax.get_xscale() == scale


def test_it_runs_along_an_ordered_mode_or_else_the_last():
    X = checkerbox((12, 8, 10))
    assert tcc.plot.profiles(fit(X, 2, ordered=1)).get_xlabel() == "mode_1"
    assert tcc.plot.profiles(fit(X, 2)).get_xlabel() == "mode_2"
    with pytest.raises(ValueError, match="fitted to a vector"):
        tcc.plot.profiles(fit(X[:, 0, 0]))


def test_names_stay_text():
    names = {"$x^$": ["_a", r"$\b$", "c", "d"], "$y^$": ["$^$", "f", "g"]}
    ax = tcc.plot.profiles(fit(xr.DataArray(checkerbox((4, 3)), names, name="$_$"), 4), 0, 1)
    ax.figure.canvas.draw()
    assert legend(ax)[:2] == ["0 [_a]", r"1 [$\b$]"] and ax.get_xticklabels()[0].get_text() == "$^$"


def test_runs_are_named_by_their_range():
    X = pd.DataFrame(np.repeat([[0.0], [5.0]], 10, axis=0) + np.eye(20, 3), range(2000, 2020))
    model = fit(X, 2, ordered=0, normalize=None)
    assert legend(tcc.plot.profiles(model, 0, 1)) == ["0 [2000 to 2009]", "1 [2010 to 2019]"]
    captions = tcc.plot.blocks(model).axes[0].get_yticklabels()
    assert captions[0].get_text() == "0 (n = 10)\n2000 to 2009"


def test_of_many_clusters_the_largest_or_the_chosen_are_drawn(model):
    ax = tcc.plot.profiles(model, 0, 1)
    assert len({tuple(line.get_color()) for line in ax.lines}) == 18
    assert "the largest 18 of 22" in ax.get_title()
    given = plt.figure().subplots()
    assert tcc.plot.profiles(model, 0, 1, clusters=[21, 3], ax=given) is given
    assert [text.split()[0] for text in legend(given)] == ["3", "21"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"along": 0}, "mode and along are both 'mode_0'"),
        ({"along": "hour"}, "along names the mode 'hour'"),
        ({"along": 1, "clusters": [22]}, "clusters must be labels.*0 to 21"),
        ({"along": 1, "clusters": []}, "clusters must be labels"),
        ({"along": 1, "clusters": "all"}, "clusters must be labels"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_is_made(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        tcc.plot.profiles(model, 0, **arguments)
    assert not plt.get_fignums()
