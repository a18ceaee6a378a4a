"""Annotations in the Matplotlib pictures: their colours, and each cluster's shares."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba

import tensorcocluster as tcc

GRADES = ["none", "mild", "moderate", "severe", "fatal"]
CODES = np.arange(40) * 3 % 5


@pytest.fixture(scope="module")
def model():
    X = tcc.datasets.make_checkerbox((40, 12, 4), (3, 2, 2), noise=0.1, random_state=0)[0]
    return tcc.ConvexCoClustering([3, 2, 2], normalize=None).fit(X)


def key(figure):
    """Return the legend's colours by their texts, without the annotations' names."""
    (legend,) = figure.legends
    pairs = zip(legend.get_texts(), legend.get_patches(), strict=True)
    return {text.get_text(): patch.get_facecolor() for text, patch in pairs if patch.get_visible()}


def darkens(colours):
    return bool((np.diff(np.array(list(colours))[:, :3] @ [0.3, 0.59, 0.11]) < 0).all())


def grades(library, is_ordered):
    if library == "pandas":
        return pd.Categorical.from_codes(CODES, GRADES, ordered=is_ordered)
    module = pytest.importorskip(library)
    if library == "pyarrow":
        return module.DictionaryArray.from_arrays(CODES, GRADES, ordered=is_ordered)
    dtype = module.Enum(GRADES) if is_ordered else module.Categorical
    return module.Series([GRADES[code] for code in CODES], dtype=dtype)


@pytest.mark.parametrize("is_ordered", [True, False])
@pytest.mark.parametrize("library", ["pandas", "pyarrow", "polars"])
def test_only_ordered_categories_run_from_light_to_dark(model, library, is_ordered):
    colours = key(tcc.plot.heatmap(model, annotations={0: grades(library, is_ordered)}))
    assert darkens(colours[grade] for grade in GRADES) == is_ordered


def test_many_ordered_categories_are_all_coloured(model):
    ranks = pd.Categorical(range(40), range(39, -1, -1), ordered=True)
    figure = tcc.plot.heatmap(model, annotations={0: ranks})
    texts = list(key(figure))
    assert (texts[0], texts[-1], len(texts)) == ("39", "0", 20) and darkens(key(figure).values())
    bar = next(ax for ax in figure.axes if ax.get_label() == "annotations").images[0].get_array()
    assert len(np.unique(bar[:, 0], axis=0)) == 40


def labelled(figure, label):
    figure.draw_without_rendering()
    return [ax for ax in figure.axes if ax.get_label() == label]


def drawn_shares(ax, is_rows):
    """Return the length of each box by its row or column and its colour."""
    (boxes,), found = ax.collections, {}
    for path, colour in zip(boxes.get_paths(), boxes.get_facecolors(), strict=True):
        across, along = path.vertices[:4].T[:: 1 if is_rows else -1]
        found[round(along.mean()), tuple(colour)] = np.ptp(across)
    return found


@pytest.mark.parametrize("modes", [(0, 1), (1, 0), (0,)])
def test_blocks_show_each_clusters_shares_in_the_heatmaps_colours(model, modes):
    status = pd.Series(grades("pandas", True)).mask(np.arange(40) < 4)
    figure, is_rows = tcc.plot.blocks(model, modes, annotations={0: status}), modes[0] == 0
    colours = key(figure)
    assert colours == key(tcc.plot.heatmap(model, annotations={0: status}))
    shares, panels = labelled(figure, "shares"), labelled(figure, "panel")
    captions = shares[0].get_yticklabels() if is_rows else panels[-1].get_xticklabels()
    expected = {}
    for place, caption in enumerate(captions):
        members = status[model.labels_ == int(caption.get_text().split()[0])]
        counts = members.astype(object).fillna("missing").value_counts(normalize=True)
        expected |= {(place, colours[grade]): share for grade, share in counts.items()}
    for ax in shares:
        assert drawn_shares(ax, is_rows) == pytest.approx(expected)
    limits = [ax.get_ylim() if is_rows else ax.get_xlim() for ax in (shares[0], panels[0])]
    assert limits[0] == limits[1]


def test_blocks_give_the_median_of_numbers_and_write_names_as_they_are(model):
    ages = 100.0 * model.labels_ + np.arange(40)
    ages[model.labels_ == 2], ages[0] = np.nan, np.inf
    (ax,) = labelled(tcc.plot.blocks(model, annotations={0: pd.Series(ages, name="$^$")}), "shares")
    clusters = [int(caption.get_text().split()[0]) for caption in ax.get_yticklabels()]
    known = pd.Series(ages).replace(np.inf, np.nan).groupby(model.labels_).median()
    expected = ["" if c == 2 else f"median {known[c].round():g}" for c in clusters]
    assert [text.get_text() for text in ax.texts] == expected and ax.get_xlabel() == "$^$"
    assert drawn_shares(ax, True)[clusters.index(2), to_rgba("0.8")] == 1


def test_shares_leave_out_the_clusters_that_are_not_drawn_and_pool_rare_categories():
    solution = tcc.solve(np.arange(40.0), 0.0, weights=[None])
    figure = tcc.plot.blocks(solution, annotations={0: [f"c{i}" for i in range(40)]})
    shares = drawn_shares(labelled(figure, "shares")[0], True)
    assert list(shares.values()) == [1] * 30
    assert sum(colour == key(figure)["20 others"] for _, colour in shares) == 10


@pytest.mark.parametrize("picture", [tcc.plot.blocks, tcc.plot.heatmap])
@pytest.mark.parametrize("nothing", [[None] * 40, pd.Categorical([None] * 40, GRADES, True)])
def test_an_annotation_may_be_missing_throughout(model, picture, nothing):
    assert list(key(picture(model, annotations={0: nothing}))) == ["missing"]


@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        (CODES, TypeError, "annotations must be a dict by mode"),
        ({2: [1, 2, 3, 4]}, ValueError, "neither the rows nor the columns"),
        ({0: [1, 2]}, ValueError, "has 2 rows, but mode_0 has 40 slices"),
        ({0: pd.Series([[1, 2]] * 40)}, TypeError, "annotations.*hold several values"),
    ],
)
def test_blocks_refuse_annotations_that_they_cannot_draw(model, wrong, error, message):
    with pytest.raises(error, match=message):
        tcc.plot.blocks(model, annotations=wrong)
