"""Annotations in the Matplotlib pictures: their colours, and each cluster's shares."""

import numpy as np
import pandas as pd
import pytest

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
