"""The web page, used in headless Chromium."""

import base64
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reading_the_page import downloaded, hover, maps, members, ticks
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import tensorcocluster as tcc

NAMES = ["<b>x</b>", "</script><i>", "<!--<script>", "a&amp;b", "$x^2$", "%{x}", "\"q'", "東京"]
NAMES += ["مرحبا", "/* inserted */", 1, 1]
DIMS = ("<i>row</i>", "column", "%{y} & day")


@pytest.fixture(scope="module")
def X():
    values, _ = tcc.datasets.make_checkerbox((12, 8, 4), (3, 2, 2), noise=0.1, random_state=0)
    values[0, 1] = np.nan
    return xr.DataArray(values, {DIMS[0]: np.array(NAMES, object)}, DIMS, "</title><u>")


@pytest.fixture(scope="module")
def model(X):
    return tcc.ConvexCoClustering([3, 2, 2], normalize=None).fit(X)


@pytest.fixture(scope="module")
def solved(X):
    return tcc.ConvexCoClustering(selection="ebic").fit(X)


def content(file):
    return json.loads(re.search(r'application/json">(.*?)</script>', file.read_text("utf-8"))[1])


def test_names_are_text_and_hover_gives_values(visit, X, model):
    page = visit(model)
    page.select_option("#slice-2", "mean")
    rows, columns = ticks(page, "y"), ticks(page, "x")
    assert sorted(rows) == sorted(map(str, NAMES))
    assert page.text_content("#maps .ytitle") == DIMS[0]
    assert not page.locator("#slider, #path").count() and "λ" not in page.inner_text("body")
    assert page.title().endswith("</title><u>") and not page.locator("b, i, u").count()
    assert hover(page, rows.index(NAMES[1]), columns.index("2")) == [
        f"{DIMS[0]}: {NAMES[1]} (cluster {model.labels_[1]})",
        f"column: 2 (cluster {model.mode_labels_[1][2]})",
        f"data: {X.values[1, 2].mean():.6g}",
        f"fit (block mean): {model.centroids_.values[1, 2].mean():.6g}",
    ]
    page.mouse.move(0, 0)
    page.wait_for_selector("#tip", state="hidden")
    assert "data: missing" in hover(page, rows.index(NAMES[0]), columns.index("1"))


def test_slider_and_modes(visit, X, solved):
    page, model = visit(solved), solved
    assert page.locator("#path .legendtext").all_text_contents() == list(DIMS)
    page.select_option("#slice-2", "mean")
    for index in (0, len(model.path_) - 1):
        page.fill("#slider", str(index))
        point = model.path_[index]
        page.wait_for_selector(f"#status:has-text('{' × '.join(map(str, point.n_clusters))} cl')")
        expected = point.centroids.values.mean(axis=2)
        np.testing.assert_allclose(np.sort(maps(page)["fit"], None), np.sort(expected, None))
    page.click("#reset")
    page.wait_for_selector(f"#status:has-text('The fit, at λ = {model.lam_:.4g}: 3 × 2 × 2')")

    page.select_option("#rows", "2")
    page.select_option("#slice-0", label="東京")
    order = np.ix_(*(list(map(int, ticks(page, axis))) for axis in "yx"))
    np.testing.assert_allclose(maps(page)["data"], X.values[NAMES.index("東京")].T[order])
    page.select_option("#rows", "1")  # the mode of the columns, so the two swap
    assert maps(page)["data"].shape == (8, 4)


def test_it_opens_on_one_cluster_and_has_a_slider_for_each_mode(visit, X, model):
    page = visit(model)
    days = model.mode_labels_[2] == np.bincount(model.mode_labels_[2]).argmax()
    expected = X.values[:, :, days].mean(axis=2)
    np.testing.assert_allclose(np.sort(maps(page)["data"], None), np.sort(expected, None))
    evidence = model.evidence(1)
    assert [row[1] for row in members(page, 1)] == [str(size) for size in evidence["size"]]
    assert [row[3] for row in members(page, 1)] == [f"{s:.2f}" for s in evidence["stability"]]
    page.fill("#count-1", "5")
    page.wait_for_selector("#status:has-text('3 × 5 × 2')")
    cut = model.cut(1, 5)
    found = [", ".join(map(str, np.flatnonzero(cut == c))) for c in range(5)]
    assert [row[2:5] for row in members(page, 1)] == [["", "", each] for each in found]
    blocks = [
        X.values[np.ix_(model.labels_ == a, cut == b, days)] for a in range(3) for b in range(5)
    ]
    np.testing.assert_allclose(np.unique(maps(page)["fit"]), sorted(map(np.nanmean, blocks)))
    page.fill("#search", "<B>")
    assert [row[4] for row in members(page, 0)] == [NAMES[0]] and not members(page, 1)


def test_it_has_markers_and_blocks_and_claims_no_proof(visit, model):
    page, summary = visit(model), str(model.summary())
    assert "λ" not in page.text_content("#status")
    assert all(row[5] and row[5].split(", ")[0] in summary for row in members(page, 1))
    blocks = page.locator("#blocks li").all_text_contents()
    assert [block[:60] for block in blocks] == [line[2:62] for line in summary.splitlines()[-3:]]


def test_a_lone_cluster_has_no_test(visit, X):
    assert members(visit(tcc.ConvexCoClustering([3, 1, 2]).fit(X)), 1)[0][2] == "no test"


def test_the_labels_download_as_text(visit):
    names = ["=1+1", "@x", "-2+3", 'a,"b"\nc', "東京", "-5"]
    values = tcc.datasets.make_checkerbox((6, 4), 2, noise=0.1, random_state=0)[0]
    fitted = tcc.ConvexCoClustering().fit(pd.DataFrame(values, names))
    page = visit(fitted)
    page.fill("#count-0", "3")
    table = downloaded(page).query("mode == 'mode_0'")
    assert table["name"].tolist() == ["'=1+1", "'@x", "'-2+3", *names[3:]]
    assert table["cluster"].tolist() == fitted.cut(0, 3).tolist()


def test_a_vector_at_zero_lam_without_its_data(visit):
    fitted = tcc.ConvexCoClustering(lam=0).fit([1e-200, 3e-200, 2e-200])
    fitted._values = None
    page = visit(fitted)
    assert list(maps(page)) == ["fit"]
    assert hover(page, 1, 0) == ["mode_0: 1 (cluster 1)", "fit (shrunken centroid): 3e-200"]


def test_a_large_tensor_is_sampled(visit, tmp_path):
    values = np.random.default_rng(0).normal(size=(3000, 40, 20))
    page = visit(tcc.ConvexCoClustering(lam=0, weights=[None, None, 1 - np.eye(20)]).fit(values))
    assert "a sample of 625 × 40 × 20 slices" in page.text_content("#summary")
    assert (tmp_path / "report.html").stat().st_size < 20e6
    page.select_option("#slice-2", "mean")
    row, column, data, _ = (line.split()[1] for line in hover(page, 30, 7))
    assert float(data) == pytest.approx(values[int(row), int(column)].mean(), rel=1e-5)


def test_dask_gives_the_same_page(X, model, tmp_path):
    model, other = (clone(model).fit(X) for _ in range(2))  # each traces its own path
    other._values = pytest.importorskip("dask.array").from_array(X.values, chunks=5)
    ours, theirs = (content(tcc.plot.report(m, tmp_path / "a.html")) for m in (model, other))
    # Each solve is within √(2 gap F) of the optimum, and F is at most that of the mean.
    allowed = 2 * np.sqrt(1e-6 * np.nanvar(X) * X.size)
    for pair in zip(ours["points"], theirs["points"], strict=True):
        blocks = (np.frombuffer(base64.b64decode(point.pop("means"))) for point in pair)
        np.testing.assert_allclose(*blocks, rtol=0, atol=allowed)
    # Away from the fit, equal blocks and markers may be ranked either way by rounding.
    for page in ours, theirs:
        page["cutFindings"] = page["cutFindings"]["3,2,2"]
    assert ours == theirs


def test_a_long_path_is_thinned_and_keeps_its_ends_and_the_choice(solved, tmp_path, monkeypatch):
    model = solved
    monkeypatch.setattr("tensorcocluster.plot._page.content._MOST_POINTS", 2)
    page = content(tcc.plot.report(model, tmp_path / "a.html"))
    lams = [point["lam"] for point in page["points"]]
    assert len(lams) <= 5 < page["pathLength"]
    expected = (model.path_.lams[0], model.lam_, model.path_.lams[-1])
    assert [lams[0], lams[page["chosen"]], lams[-1]] == [f"{lam:.4g}" for lam in expected]


def test_refusals(model, tmp_path):
    with pytest.raises(NotFittedError, match="model is not fitted"):
        tcc.plot.report(tcc.ConvexCoClustering(), tmp_path / "a.html")
    with pytest.raises(TypeError, match="model must be a fitted"):
        tcc.plot.report(model.path_, tmp_path / "a.html")
    with pytest.raises(TypeError, match="file must be a path"):
        tcc.plot.report(model, None)
    with pytest.raises(FileNotFoundError, match="no such folder"):
        tcc.plot.report(model, tmp_path / "absent" / "a.html")
    with pytest.raises(IsADirectoryError, match="file is the folder"):
        tcc.plot.report(model, tmp_path)
    assert not list(tmp_path.iterdir())
