"""Names, numbers and colours that a reader can trust, in figures of a sensible shape."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import reference
from matplotlib.figure import Figure

import tensorcocluster as tcc


def labelled(figure, label):
    return [ax for ax in figure.axes if ax.get_label() == label]


def assert_apart(labels):
    labels[0].figure.draw_without_rendering()
    boxes = [label.get_window_extent().padded(-1) for label in labels]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.fixture(scope="module")
def genes():
    """Gene 200 is a cluster by itself."""
    X, labels = reference.distinct_boxes((60, 300), 3, noise=0.5)
    X[:, 200] += 15 * (labels[0] == 1)
    return pd.DataFrame(X).rename(columns="g{}".format)


@pytest.fixture(scope="module")
def model(genes):
    return tcc.ConvexCoClustering([3, 4], normalize=None).fit(genes)


@pytest.mark.parametrize("annotations", [None, {1: np.arange(300) % 2}])
def test_small_clusters_and_markers_are_named_by_lines_to_their_slices(genes, model, annotations):
    (ax,) = labelled(tcc.plot.heatmap(model, annotations=annotations), "panel")
    names = [label.get_text() for label in ax.get_xticklabels()]
    strongest = model.marker_table(0).groupby("cluster")["slice"].first()
    assert {"g200", *strongest} <= set(names) and f"({len(names)} of 300 named)" in ax.get_xlabel()
    image = ax.images[0].get_array()
    for name, place, line in zip(names, ax.get_xticks(), ax.texts, strict=True):
        assert line.xyann[0] == place
        np.testing.assert_allclose(np.sort(image[:, int(line.xy[0])]), np.sort(genes[name]))
    assert_apart(ax.get_xticklabels())


def test_a_long_dendrogram_names_small_clusters(model):
    assert "g200" in [label.get_text() for label in tcc.plot.dendrogram(model, 1).get_xticklabels()]


@pytest.mark.parametrize("n", [44, 120])
def test_a_dendrogram_makes_room_for_every_name(n):
    X = tcc.datasets.make_checkerbox((n, 8), 2, noise=0.3, random_state=0)[0]
    fitted = tcc.ConvexCoClustering(2).fit(pd.DataFrame(X).rename(index="President {}".format))
    fitted.evidence()  # the legend is then at its widest
    labels = tcc.plot.dendrogram(fitted).get_xticklabels()
    assert len(labels) == n
    assert_apart(labels)


def test_a_dendrograms_legend_counts_the_clusters_that_it_leaves_out(genes):
    ax = tcc.plot.dendrogram(tcc.ConvexCoClustering([20, 2]).fit(genes.iloc[:, :10]))
    assert ax.get_legend().texts[-1].get_text().startswith("and 4 more")


def test_trees_are_grey_beside_annotations(model):
    def are_grey(**options):
        trees = labelled(tcc.plot.heatmap(model, **options), "tree")
        return [not np.ptp(ax.collections[0].get_colors()[:, :3], axis=1).any() for ax in trees]

    assert are_grey() == [False, False]
    assert are_grey(annotations={0: ["a", "b"] * 30}) == [True, True]


def test_a_widened_cluster_does_not_set_the_colours(model):
    (ax,) = labelled(tcc.plot.heatmap(model), "panel")
    assert "widened" in ax.get_xlabel() and ax.images[0].get_clim()[1] < 6


@pytest.mark.parametrize(
    ("means", "written"),
    [
        ([152.3, 0.314, -1.27, 0.001], ["152", "0.31", "-1.27", "0.00"]),
        ([4e7, 15.26, 0.4, 2500.0], ["4.0e+07", "15.3", "0.40", "2500"]),
        ([90.0, 0.0031, 0.0042, 0.0], ["90.0", "0.0031", "0.0042", "0.0000"]),
        ([3.1e-9, -1e-8, 0.0, 5.0], ["3.1e-09", "-1.0e-08", "0", "5.00"]),
        ([0.0, 0.0], ["0.00", "0.00"]),
    ],
)
def test_a_large_block_does_not_round_the_others_away(means, written):
    (ax,) = labelled(tcc.plot.blocks(tcc.solve(means, 0.0, weights=[None])), "panel")
    assert [text.get_text() for text in ax.texts] == written


@pytest.mark.parametrize("picture", [tcc.plot.blocks, tcc.plot.heatmap])
@pytest.mark.parametrize("shape", [(8, 2, 5, 2), (6, 3, 2, 7), (2, 9, 6, 1), (5, 4, 2, 2, 3)])
def test_many_panels_make_a_figure_of_a_sensible_shape(picture, shape):
    solution = tcc.solve(np.random.default_rng(0).normal(size=shape), 0.0)
    width, height = picture(solution, (0, 1)).get_size_inches()
    assert 0.6 < width / height < 3.5


def test_repeated_names_are_counted_and_name_no_cluster():
    X = tcc.datasets.make_checkerbox((20, 8), 2, noise=0.1, random_state=0)[0]
    X[:2] += [30, -30] * 4
    frame = pd.DataFrame(X, ["case"] * 10 + ["control"] * 10)
    fitted = tcc.ConvexCoClustering([3, 4], normalize=None).fit(frame)
    captions = labelled(tcc.plot.blocks(fitted), "panel")[0].get_yticklabels()
    assert "0 (n = 2)\n2 × case (at 0, 1)" in [caption.get_text() for caption in captions]
    assert "mode_0 cluster 0 ×" in str(fitted.summary())


def labels_in_view(axis):
    axis.figure.draw_without_rendering()
    low, high = axis.get_view_interval()
    labels, along = axis.get_ticklabels(which="both"), int(axis.axis_name == "y")
    found = [each for each in labels if low <= each.get_position()[along] <= high]
    return sorted(filter(lambda each: each.get_text(), found), key=lambda a: a.get_position())


@pytest.mark.parametrize("inches", [3.5, 7])
@pytest.mark.parametrize(
    "lams",
    [[0, 1e-9, 1e4], [0, 1e-100, 1e100], [3e-4, 2e-3], [21, 70], [100, 100.001], [5.0], [0.0]],
    ids=str,
)
def test_the_ticks_of_a_path_are_apart_and_distinct_on_any_range(genes, lams, inches):
    ax = Figure((inches, inches / 2)).add_subplot()
    tcc.plot.path(tcc.solve_path(genes.iloc[:, :6], lams), ax=ax)
    for axis, fewest in (ax.xaxis, min(len(lams), 2)), (ax.yaxis, 2):
        labels = labels_in_view(axis)
        assert len({label.get_text() for label in labels}) == len(labels) >= fewest
        assert_apart(labels)
    assert (labels_in_view(ax.xaxis)[0].get_text() == "0") == (lams[0] == 0)


def test_the_ticks_of_a_path_follow_a_zoom(genes):
    ax = tcc.plot.path(tcc.solve_path(genes.iloc[:, :6], [1e-6, 1e6]))
    ax.set_xlim(0.9, 11)
    assert [label.get_text() for label in labels_in_view(ax.xaxis)] == ["1", "2", "5", "10"]


@pytest.mark.parametrize("modes", [(0, 1), (1, 0)])
def test_the_numbers_of_many_small_clusters_are_apart(genes, modes):
    fitted = tcc.ConvexCoClustering([2, 55], normalize=None).fit(genes)
    (ax,) = labelled(tcc.plot.heatmap(fitted, modes), "panel")
    labels = (ax.xaxis if modes[1] == 1 else ax.yaxis).get_ticklabels(minor=True)
    largest = np.argsort(-np.bincount(fitted.mode_labels_[1]))[:3]
    assert len(labels) > 20 and set(largest) <= {int(label.get_text()) for label in labels}
    assert_apart(labels)


def test_a_dendrograms_heights_are_called_lam_only_in_the_tree_of_a_path(genes, model):
    assert tcc.plot.dendrogram(model).get_ylabel() == "height of fusion (no units)"
    solved = tcc.ConvexCoClustering(selection="ebic").fit(genes.iloc[:12, :6])
    assert {tcc.plot.dendrogram(each).get_ylabel() for each in (solved, solved.path_)} == {"λ"}
