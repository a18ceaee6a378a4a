"""The Matplotlib pictures: what they draw is read back from their artists."""

import copy
import io
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
import xarray as xr
from sklearn.datasets import load_wine
from sklearn.exceptions import NotFittedError
from tensorly.datasets import load_covid19_serology

import tensorcocluster as tcc
from tensorcocluster._core.linkage import leaf_order, slice_order


def checkerbox(shape, counts):
    return tcc.datasets.make_checkerbox(shape, counts, noise=0.1, random_state=0)[0]


@pytest.fixture(scope="module")
def X():
    values = checkerbox((20, 12, 6), (3, 2, 2))
    values[3, 4, :] = values[5, 6, 0] = np.nan
    return xr.DataArray(values, dims=("gene", "tissue", "day"))


@pytest.fixture(scope="module")
def model(X):
    return tcc.ConvexCoClustering([3, 2, 2]).fit(X)


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() == "panel"]


def image(ax):
    return ax.images[0].get_array().filled(np.nan)


def texts(artists):
    return [artist.get_text() for artist in artists]


def shown_order(figure):
    """Read the slices of the rows and columns from the names, which are their numbers."""
    last = panels(figure)[-1]
    return [list(map(int, texts(a.get_ticklabels()))) for a in (last.yaxis, last.xaxis)]


def trees(figure):
    return [ax for ax in figure.axes if ax.get_label() == "tree"]


def drawn_text(figure):
    """Render to SVG, where text that Matplotlib took for mathematics would come apart."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer := io.BytesIO(), format="svg")
    return {node.text for node in ElementTree.fromstring(buffer.getvalue()).findall(".//{*}text")}


def test_each_panel_is_the_mean_of_its_cluster_under_the_right_names(X, model):
    figure = tcc.plot.heatmap(model, ("tissue", 0))
    rows, columns = shown_order(figure)
    assert len(panels(figure)) == 2
    for cluster, ax in enumerate(panels(figure)):
        means = X[:, :, model.mode_labels_[2] == cluster].mean("day").T.values
        np.testing.assert_allclose(image(ax), means[np.ix_(rows, columns)])
        assert np.isnan(image(ax)).sum() == 1
    assert {"missing", "gene", "tissue"} <= drawn_text(figure)


def test_boundaries_and_numbers_match_the_labels(model):
    figure = tcc.plot.heatmap(model)
    labels, first = model.labels_[shown_order(figure)[0]], panels(figure)[0]
    boundaries = [segment[0, 1] for segment in first.collections[0].get_segments()]
    assert boundaries == list(np.flatnonzero(np.diff(labels)) + 0.5)
    assert texts(first.get_yticklabels(minor=True)) == list(map(str, pd.unique(labels)))
    assert len(boundaries) == 2 and len(trees(figure)) == 3


def test_clusters_stay_in_one_piece_against_the_tree():
    tree = np.array([[0, 1, 1, 2], [2, 3, 1, 2], [4, 5, 2, 4]], float)
    assert slice_order(np.array([0, 1, 0, 1]), tree).tolist() == [0, 2, 1, 3]


def test_a_fixed_lam_has_whole_clusters_and_no_trees_or_score(X, model):
    fixed = tcc.ConvexCoClustering(lam=model.lam_, weights=model.weights_).fit(X)
    figure = tcc.plot.heatmap(fixed)
    assert np.count_nonzero(np.diff(fixed.labels_[shown_order(figure)[0]])) == 2
    assert not trees(figure)
    assert len(tcc.plot.path(fixed).figure.axes) == 1


def test_without_data_the_centroids_show(X, model):
    loaded = copy.copy(model)
    loaded._values = None
    for result in (loaded, tcc.solve(X, model.lam_, weights=model.weights_)):
        figure = tcc.plot.heatmap(result)
        expected = model.centroids_.values[:, :, 0][np.ix_(*shown_order(figure))]
        np.testing.assert_allclose(image(panels(figure)[0]), expected, atol=1e-3)


@pytest.mark.parametrize("library", ["torch", "jax.numpy", "dask.array"])
def test_other_libraries_give_the_same_picture(X, model, library):
    module, other = pytest.importorskip(library), copy.copy(model)
    other._values = module.asarray(X.values.astype(np.float32))
    if library == "dask.array":
        other._values = other._values.rechunk(5)
    for ours, theirs in zip(*(panels(tcc.plot.heatmap(m)) for m in (model, other)), strict=True):
        np.testing.assert_allclose(image(theirs), image(ours), atol=1e-5)


@pytest.mark.parametrize(
    ("data", "shape"),
    [([0.0, 9.0, 0.1, 9.1], (4, 1)), ([[1.0, 2.0, 3.0]], (1, 3)), (np.ones((3, 3)), (3, 3))],
)
def test_small_and_constant_data(data, shape):
    fitted = tcc.ConvexCoClustering().fit(data)
    figure = tcc.plot.heatmap(fitted)
    assert image(panels(figure)[0]).shape == shape
    for each in (figure, tcc.plot.dendrogram(fitted).figure, tcc.plot.path(fitted).figure):
        each.draw_without_rendering()


def test_too_many_panels_keep_the_largest_clusters():
    data = checkerbox((3, 3, 100), (2, 2, 100))
    data[:, :, -2] = data[:, :, -1]
    solution = tcc.solve(
        data, 1.0, weights=[None, None, sp.eye(100, k=1) * 1e-9 + sp.eye(100, k=-1) * 1e-9]
    )
    figure = tcc.plot.heatmap(solution, (0, 1))
    assert figure.get_suptitle().startswith("36 of 99 panels")
    assert panels(figure)[-1].get_title() == "mode_2: 98, 99"


def test_twenty_thousand_rows():
    values = np.repeat([[0.0, 1.0], [5.0, 7.0]], 10_000, axis=0)
    chain = sp.diags([np.ones(19_999)] * 2, [-1, 1]).tolil()
    chain[9_999, 10_000] = chain[10_000, 9_999] = 0
    fitted = tcc.ConvexCoClustering(lam=1.0, weights=[chain.tocsr(), None]).fit(values)
    figure = tcc.plot.heatmap(fitted)
    np.testing.assert_allclose(image(panels(figure)[0]), values[::20])
    named = len(panels(figure)[0].get_yticklabels())
    assert 10 < named < 50
    assert (
        panels(figure)[0].get_ylabel()
        == f"mode_0 ({named} of 20,000 named)\nneighbours are averaged"
    )
    assert len(tcc.plot.dendrogram(fitted).collections[0].get_segments()) == 19_999


def test_a_tree_as_deep_as_it_is_wide():
    n = 20_000
    steps = np.arange(n - 1)
    tree = np.column_stack([np.where(steps, n + steps - 1, 0), steps + 1, steps, steps + 2])
    np.testing.assert_array_equal(leaf_order(tree), np.arange(n))


def test_dendrogram_joins_the_named_leaves_at_their_lam():
    chain = [[0, 0, 1], [0, 0, 1], [1, 1, 0]]
    data = pd.Series([0.0, 10.0, 1.0], ["a", "far", "b"])
    ax = tcc.plot.dendrogram(tcc.solve_path(data, [0.5, 2, 9], weights=[chain]))
    names, (low, high) = texts(ax.get_xticklabels()), ax.collections[0].get_segments()
    assert {names[int(x)] for x in low[:, 0]} == {"a", "b"}
    assert (low[1, 1], high[1, 1], ax.get_yscale()) == (2, 9, "log")


def test_dendrogram_in_tiny_units():
    X = 1e-300 * checkerbox((8, 4), 2)
    tiny = tcc.ConvexCoClustering(weights=tcc.fusion_weights(X)).fit(X)
    floor, ceiling = tcc.plot.dendrogram(tiny).get_ylim()
    assert 0 < floor < tiny.lam_ < ceiling < 1e-280


def test_pictures_of_a_model_draw_its_own_tree_and_trace_no_path(X):
    fitted = tcc.ConvexCoClustering().fit(X)
    brackets = tcc.plot.dendrogram(fitted, "gene").collections[0].get_segments()
    np.testing.assert_allclose([b[1, 1] for b in brackets], fitted.linkage("gene")[:, 2])
    assert trees(tcc.plot.heatmap(fitted))
    assert "path_" not in vars(fitted)


def crossings(ax, sideways=False):
    """Count the places where a bracket's bar passes through another's leg."""
    corners = np.array(ax.collections[0].get_segments())[..., :: -1 if sideways else 1]
    legs = np.vstack([corners[:, :2], corners[:, :1:-1]])
    x, low, high = legs[:, 0, 0], legs[:, 0, 1], legs[:, 1, 1]
    (left, right), level = np.sort(corners[:, 1:3, :1], axis=1).swapaxes(0, 1), corners[:, 1, 1:]
    return np.sum((left < x) & (x < right) & (low < level) & (level < high))


@pytest.fixture(scope="module")
def serology():
    return tcc.ConvexCoClustering().fit(load_covid19_serology().tensor)


def test_no_lines_cross_where_clusters_are_not_branches(serology):
    in_tree_order = serology.labels_[leaf_order(serology.linkage())]
    assert np.count_nonzero(np.diff(in_tree_order)) >= serology.n_clusters_[0]
    rows, *columns = trees(tcc.plot.heatmap(serology))
    assert not crossings(rows, sideways=True) and not any(map(crossings, columns))
    assert not crossings(tcc.plot.dendrogram(serology))


def test_the_clusters_join_above_their_own_trees_as_cut_merges_them(serology):
    figure = tcc.plot.heatmap(serology)
    borders = [line[0, 1] for line in panels(figure)[0].collections[0].get_segments()]
    brackets = np.array(trees(figure)[0].collections[0].get_segments())
    brackets = brackets[np.argsort(-brackets[:, 1, 0])]
    sides = np.searchsorted(borders, brackets[:, 1:3, 1])
    assert (sides[len(borders) :, 0] == sides[len(borders) :, 1]).all()
    halves = serology.cut(0, 2)[serology.slice_table().sort_values("position").index]
    assert np.count_nonzero(np.diff(halves)) == 1


def test_a_tiny_cluster_of_a_long_mode_is_visible_and_numbered():
    X = checkerbox((3000, 8), 2)
    X[:3] = [9, -9] * 4 + 0.1 * X[:3]
    model = tcc.ConvexCoClustering().fit(X)
    assert np.bincount(model.labels_)[0] == 3
    (ax,) = panels(tcc.plot.heatmap(model, normalized=False))
    assert sorted(texts(ax.get_yticklabels(minor=True))) == ["0", "1", "2"]
    assert 0.015 < np.mean(np.abs(image(ax)).min(axis=1) > 5) < 0.06
    assert "widened" in ax.get_ylabel()


def test_the_blocks_have_their_means_sizes_and_names(X, model):
    figure = tcc.plot.blocks(model)
    rows, columns = (
        [int(text.split()[0]) for text in texts(axis.get_ticklabels())]
        for axis in (panels(figure)[0].yaxis, panels(figure)[0].xaxis)
    )
    for day, ax in enumerate(panels(figure)):
        for (i, j), mean in np.ndenumerate(image(ax)):
            members = map(np.equal, model.mode_labels_, (rows[i], columns[j], day))
            assert mean == pytest.approx(np.nanmean(X.values[np.ix_(*members)]))
        assert list(map(float, texts(ax.texts))) == pytest.approx(image(ax).ravel(), abs=0.006)
    caption = texts(panels(figure)[0].get_yticklabels())[rows.index(0)]
    assert caption.startswith(f"0 (n = {np.sum(model.labels_ == 0)})\n")


@pytest.mark.parametrize("shape", [(40,), (40, 5), (6, 5, 4, 4)])
def test_the_blocks_of_any_order_and_of_a_solution(shape):
    X = checkerbox(shape, 2)
    for result in (tcc.ConvexCoClustering([2] * len(shape)).fit(X), tcc.solve(X, 0.0)):
        figure = tcc.plot.blocks(result)
        figure.draw_without_rendering()
        assert max(image(panels(figure)[0]).shape) <= 30
    assert ("largest 30 of 40" in panels(figure)[0].get_ylabel()) == (shape[0] == 40)


@pytest.mark.parametrize("selection", ["ebic", "auto"])
def test_path_shows_counts_score_and_choice(X, selection):
    model = tcc.ConvexCoClustering(weights=tcc.fusion_weights(X), selection=selection).fit(X)
    ax = tcc.plot.path(model)
    *counts, choice = ax.lines
    np.testing.assert_array_equal([line.get_ydata() for line in counts], model.path_.n_clusters.T)
    np.testing.assert_array_equal(ax.figure.axes[1].lines[0].get_ydata(), model.scores_)
    assert choice.get_xdata()[0] == model.lam_


def test_a_bare_path_shows_its_ebic(X):
    ax = tcc.plot.path(path := tcc.solve_path(X))
    np.testing.assert_array_equal(ax.figure.axes[1].lines[0].get_ydata(), path.ebic)
    assert ax.lines[-1].get_xdata()[0] == path.best().lam


def test_an_automatic_fit_shows_the_support_of_each_count_and_no_lam():
    fitted = tcc.ConvexCoClustering(modes=0).fit(load_wine().data)
    tcc.save(fitted, file := io.BytesIO())
    ax = tcc.plot.path(tcc.load(file))
    (counts, supports), marked = ax.lines[0].get_data(), ax.lines[1].get_xdata()[0]
    assert counts[np.argmax(supports)] == marked == fitted.n_clusters_[0]
    assert "λ" not in "".join(filter(None, drawn_text(ax.figure)))


@pytest.mark.parametrize("selection", ["auto", "holdout"])
def test_no_picture_of_noise_has_a_chosen_lam(selection):
    noise = np.random.default_rng(0).normal(size=(30, 20))
    fitted = tcc.ConvexCoClustering(selection=selection).fit(noise)
    for function in tcc.plot.path, tcc.plot.convergence:
        assert "λ" not in "".join(filter(None, drawn_text(function(fitted).figure)))


@pytest.mark.parametrize("options", [{"selection": "ebic"}, {"lam": 0.5}])
def test_the_gap_of_a_solve_on_normalised_data_is_marked_as_built(options):
    fitted = tcc.ConvexCoClustering(normalize="standard", **options)
    fitted.fit(checkerbox((12, 8), (3, 2)))
    assert "weights built from the clusters" in drawn_text(tcc.plot.convergence(fitted).figure)


@pytest.mark.parametrize(("lam", "index"), [(0, 0), (0.011, 1), (0.4, 2), (np.inf, 3), (None, 2)])
def test_the_heatmap_of_a_path_has_the_centroids_under_its_trees(lam, index):
    values = checkerbox((12, 8), (3, 2))
    path = tcc.solve_path(values, [0, 0.01, 0.3, 1e5])
    figure = tcc.plot.heatmap(path, lam=lam)
    expected = path[index].centroids[np.ix_(*shown_order(figure))]
    np.testing.assert_allclose(image(panels(figure)[0]), expected)
    assert len(trees(figure)) == 2 and f"λ = {path.lams[index]:.3g}" in figure.get_suptitle()


def test_a_lam_for_each_mode_can_be_drawn(X, tmp_path):
    fitted = tcc.ConvexCoClustering(lam={"gene": 0.5, "day": np.inf}).fit(X)
    for name in "heatmap", "blocks", "dendrogram":
        getattr(tcc.plot, name)(fitted)
    assert "chosen λ = (0.5, 0, inf)" in drawn_text(tcc.plot.path(fitted).figure)
    assert "λ = (0.5, 0, inf)" in drawn_text(tcc.plot.convergence(fitted).figure)
    assert "(0.5, 0, inf)" in tcc.plot.report(fitted, tmp_path / "a.html").read_text("utf-8")


def test_zero_lam_and_zero_gap_are_in_view(X):
    path = tcc.solve_path(X, [0, 0.1, 10])
    ax = tcc.plot.path(path)
    assert ax.get_xlim()[0] <= 0 == ax.lines[0].get_xdata()[0]
    ax = tcc.plot.convergence(path)
    assert path[0].gap == 0 and ax.get_ylim()[0] < ax.lines[0].get_ydata()[0]
    assert texts(ax.get_legend().get_texts()) == ["λ = 0", "λ = 0.1", "λ = 10", "gap = 0"]


def test_convergence_draws_the_history(X):
    solution = tcc.solve(X, 0.1)
    (line,) = tcc.plot.convergence(solution).lines
    np.testing.assert_array_equal(
        line.get_xydata().T, [solution.history[f] for f in ("iteration", "gap")]
    )


def test_annotations_follow_their_slices_by_name_and_have_a_legend():
    frame = pd.DataFrame(checkerbox((12, 8), (3, 2))).rename(index="s{}".format)
    model = tcc.ConvexCoClustering().fit(frame)
    known = pd.DataFrame(
        {"kind": [f"_${c}$" for c in model.labels_], "age": range(12)}, frame.index
    )
    figure = tcc.plot.heatmap(model, annotations={0: known[:0:-1], 1: np.arange(8) < 3})
    bars = next(ax for ax in figure.axes if ax.get_label() == "annotations").images[0].get_array()
    table = model.slice_table().sort_values("position")
    assert table.index.tolist() == texts(panels(figure)[0].get_yticklabels())
    kinds = np.where(table.index == "s0", -1, table["cluster"])
    assert reference.same_partition(np.unique(bars[:, 0], axis=0, return_inverse=True)[1], kinds)
    assert {"kind", "_$1$", "missing", "age", "11", "True"} <= drawn_text(figure)
    for wrong, message in [({0: [1, 2]}, "has 12 slices"), ({0: known.T}, "lacks 's0'")]:
        with pytest.raises(ValueError, match=message):
            tcc.plot.heatmap(model, annotations=wrong)


def test_colours_diverge_about_zero_unless_told_otherwise():
    values = checkerbox((12, 8), (3, 2))

    def scale(X, **options):
        drawn = panels(tcc.plot.heatmap(tcc.solve(X, 0.0), **options))[0].images[0]
        return drawn.cmap.name, *drawn.get_clim()

    name, low, high = scale(values - values.mean())
    assert (name, low) == ("RdBu_r", -high) and scale(values + 9)[0] == "viridis"
    assert scale([-4.0, -0.1, 0.0, 0.2, 1.0])[0] == "RdBu_r"
    assert scale([-4.0, -3.1, -3.0, -2.0, 1.0])[0] == "viridis"
    assert scale(values, cmap="magma", vmin=-7, vmax=1) == ("magma", -7, 1)
    with pytest.raises(ValueError, match="vmin=2 is not below vmax=1"):
        scale(values, vmin=2, vmax=1)


def test_an_ordered_mode_keeps_its_order():
    model = tcc.ConvexCoClustering(ordered=1).fit(checkerbox((12, 14), (3, 3)))
    assert shown_order(tcc.plot.heatmap(model))[1] == list(range(14))
    assert texts(tcc.plot.dendrogram(model, 1).get_xticklabels()) == list(map(str, range(14)))


def test_a_models_dendrogram_has_its_clusters_and_their_evidence():
    model = tcc.ConvexCoClustering().fit(checkerbox((45, 12), (3, 2)))
    sizes, ax = model.evidence()["size"], tcc.plot.dendrogram(model)
    assert sorted(texts(ax.texts)) == ["0*", "1*", "2*"]
    assert texts(ax.get_legend().texts)[1] == f"1: n = {sizes[1]}, p < 0.001, stability 1.00"
    assert len(np.unique(ax.collections[0].get_colors(), axis=0)) == 4


def test_a_panel_of_a_small_cluster_is_named_by_its_members(X, model):
    titles = [ax.get_title() for ax in tcc.plot.heatmap(model).axes if ax.get_title()]
    members = [np.flatnonzero(model.mode_labels_[2] == c) for c in range(2)]
    assert titles == [f"day: {', '.join(map(str, each))}" for each in members]
    large = tcc.plot.heatmap(tcc.ConvexCoClustering({0: 1}).fit(X), modes=(1, 2))
    assert "gene: cluster 0 (n = 20)" in drawn_text(large)


def test_names_stay_literal():
    plain = ["<b>x</b>", "</script>", "a&amp;b", "$x^$", "$a$", "%{x}", "\"q'", "مرحبا"]
    index = pd.Index([*plain, 1, 1, None, "東京", "\U0010fffd", "a\tb"], name="$r^$", dtype=object)
    frame = pd.DataFrame(reference.distinct_boxes((14, 4), 2, 0.1)[0], index)
    frame = frame.rename_axis(columns="_$c^$")
    fitted = tcc.ConvexCoClustering().fit(frame)
    for figure in (tcc.plot.heatmap(fitted), tcc.plot.dendrogram(fitted).figure):
        found = drawn_text(figure)
        assert {*plain, "1", "None", "$r^$", r"\U0010fffd", r"a\tb"} <= found
        assert found & {"東京", r"\u6771\u4eac"}
    assert "$r^$ clusters" in drawn_text(tcc.plot.blocks(fitted))
    assert {"$r^$", "_$c^$"} <= drawn_text(tcc.plot.path(fitted.path_).figure)
    assert "_$c^$: 2 fitted, no support recorded" in drawn_text(tcc.plot.path(fitted).figure)
    assert "_$c^$: 0" in " ".join(drawn_text(tcc.plot.heatmap(tcc.solve(frame, 0.0), 0)))
    assert "_$k^$" in drawn_text(tcc.plot.convergence({"_$k^$": fitted}).figure)


def test_draws_where_it_is_told_and_changes_no_setting(model):
    settings, figure = dict(mpl.rcParams), mpl.figure.Figure((12, 8), layout="constrained")
    upper, lower = figure.subfigures(2)
    assert tcc.plot.heatmap(model, fig=upper) is upper
    functions = (tcc.plot.dendrogram, tcc.plot.path, tcc.plot.convergence)
    for function, ax in zip(functions, lower.subplots(1, 3), strict=True):
        assert function(model, ax=ax) is ax
    figure.savefig(io.BytesIO())
    assert not plt.get_fignums() and dict(mpl.rcParams) == settings


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: tcc.plot.heatmap(tcc.ConvexCoClustering()), NotFittedError, "result.*fit"),
        (lambda m: tcc.plot.heatmap(np.ones((2, 2))), TypeError, "result.*ndarray"),
        (lambda m: tcc.plot.blocks(m.path_), TypeError, r"path\.best"),
        (lambda m: tcc.plot.heatmap(m, lam=1.0), ValueError, "lam picks a point of a path"),
        (lambda m: tcc.plot.heatmap(m.path_, lam=-1), ValueError, "lam must be at least 0"),
        (lambda m: tcc.plot.heatmap(m, (0, "gene")), ValueError, "modes.*different"),
        (lambda m: tcc.plot.heatmap(m, (0, 1, 2)), ValueError, "modes.*two"),
        (lambda m: tcc.plot.heatmap(m, (0, "dose")), ValueError, "modes.*'dose'"),
        (lambda m: tcc.plot.heatmap(m, fig=1), TypeError, "fig must"),
        (lambda m: tcc.plot.dendrogram(m, 3), ValueError, "mode.*0 to 2"),
        (lambda m: tcc.plot.path(m.path_[0]), TypeError, "SolutionPath"),
        (lambda m: tcc.plot.path(m, ax="left"), TypeError, "ax must"),
        (lambda m: tcc.plot.convergence([]), ValueError, "result is empty"),
        (lambda m: tcc.plot.convergence([m, 1]), TypeError, "each entry of result"),
    ],
)
def test_refusals_leave_no_figure(model, call, error, message):
    with pytest.raises(error, match=message):
        call(model)
    assert not plt.get_fignums()


WITHOUT_EXTRAS = """
import sys
absent = {"matplotlib", "plotly", "pandas"}
class Uninstall:
    def find_spec(name, *_):
        if name in absent:
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Uninstall)
import pytest, tensorcocluster as tcc
model = tcc.ConvexCoClustering().fit([[0.0, 1.0], [0.1, 1.1], [5.0, 9.0]])
calls = [(getattr(tcc.plot, name), ["page.html"] * (name == "report")) for name in tcc.plot.__all__]
for function, more in calls:
    with pytest.raises(ImportError, match='"plot" extra'):
        function(model, *more)
absent = {"pandas"}
for function, more in calls:
    function(model, *more)
"""


def test_needs_its_extra_and_not_pandas(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], cwd=tmp_path, check=True)
