"""Annotations on the web page: its bars, key and tip, and each cluster's shares."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from reading_the_page import PHONE, hover, maps, shapes, ticks

import tensorcocluster as tcc

GRADES = ["<b>mild</b>", "a&amp;b", "</script>"]
STATUS = "<i>status"


@pytest.fixture(scope="module")
def X():
    return tcc.datasets.make_checkerbox((36, 10, 4), (3, 2, 2), noise=0.3, random_state=0)[0]


@pytest.fixture(scope="module")
def model(X):
    return tcc.ConvexCoClustering([3, 2, 2], normalize=None).fit(X)


@pytest.fixture(scope="module")
def known():
    status = pd.Categorical.from_codes(np.arange(36) % 7 % 4 - 1, GRADES, ordered=True)
    ages = np.where(np.arange(36) % 9, 20.0 + 4 * np.arange(36), np.nan)
    return pd.DataFrame({STATUS: status, "age": ages})


@pytest.fixture(scope="module")
def written(model, known, tmp_path_factory):
    annotations = {0: known, 1: pd.Series(np.arange(10) < 3, name="early"), 2: list("aabc")}
    file = tmp_path_factory.mktemp("page") / "report.html"
    return tcc.plot.report(model, file, annotations=annotations)


def shares(page, mode, index=0):
    """Return the words on one annotation, for each cluster."""
    cells = page.locator(f"#members-{mode} .shares:nth-child({index + 1})").all()
    return [cell.locator(".entry").all_text_contents() for cell in cells]


def assert_shares_hold(page, known, labels):
    status = known[STATUS].astype(object).fillna("missing")
    for words, (_, own) in zip(shares(page, 0), status.groupby(labels), strict=True):
        found = {text: int(share[:-1]) for text, share in (each.split(": ") for each in words)}
        expected = (100 * own.value_counts(normalize=True)).to_dict()
        assert found == pytest.approx(expected, abs=0.51)
    medians = known["age"].groupby(labels).median()
    assert [words[0] for words in shares(page, 0, 1)] == [
        "missing: 100%" if np.isnan(median) else f"median {median:g}" for median in medians
    ]


def test_bars_have_the_heatmaps_colours_and_names_stay_text(visit, written, model, known):
    (legend,) = tcc.plot.heatmap(model, annotations={0: known[STATUS]}).legends
    pairs = zip(legend.get_texts(), legend.get_patches(), strict=True)
    colours = {text.get_text(): to_hex(patch.get_facecolor()) for text, patch in pairs}
    page, drawn = visit(written), np.full(36, "", object)
    for shape in shapes(page, "bar 0", "y"):
        assert shape["points"][:, 0].min() > 1
        for low, _, high, _ in shape["points"][:, 1].reshape(-1, 4):
            drawn[round(low + 0.5) : round(high + 0.5)] = shape["fillcolor"]
    status = known[STATUS].astype(object).fillna("missing")[list(map(int, ticks(page, "y")))]
    assert drawn.tolist() == status.map(colours).tolist()
    assert page.locator("#key div").first.locator(".entry").all_text_contents() == [
        *GRADES,
        "missing",
    ]
    assert STATUS in page.locator("#maps .annotation-text").all_text_contents()
    assert not page.locator("b, i").count()


def test_the_tip_has_the_values_and_the_key_follows_the_modes_shown(visit, written):
    page = visit(written)
    rows, columns = ticks(page, "y"), ticks(page, "x")
    for row, status, age in ("1", GRADES[0], "24"), ("0", "missing", "missing"):
        lines = [line.strip() for line in hover(page, rows.index(row), columns.index("2"))]
        assert lines[1:3] == [f"{STATUS}: {status}", f"age: {age}"] and lines[4] == "early: True"
    assert page.locator("#key strong").all_text_contents() == [STATUS, "age", "early"]
    page.select_option("#rows", "2")
    assert page.locator("#key strong").all_text_contents() == ["mode_2", "early"]


def test_shares_follow_the_sliders_and_rest_on_every_slice(
    visit, model, known, tmp_path, monkeypatch
):
    monkeypatch.setattr("tensorcocluster.plot._page.sample._MOST_SLICES", 9)
    page = visit(tcc.plot.report(model, tmp_path / "a.html", annotations={0: known}))
    assert len(maps(page)["data"]) == 9
    assert_shares_hold(page, known, model.labels_)
    page.fill("#count-0", "6")
    page.wait_for_selector("#status:has-text('6 × 2 × 2')")
    assert_shares_hold(page, known, model.cut(0, 6))


def test_a_mode_that_is_not_shown_has_its_shares(visit, written, model):
    found = [{each.split(":")[0] for each in words} for words in shares(visit(written), 2)]
    assert found == [set(np.array(list("aabc"))[model.mode_labels_[2] == c]) for c in range(2)]


def test_on_a_phone_many_bars_leave_room_and_a_tap_on_one_gives_its_value(visit, model, tmp_path):
    many = pd.DataFrame({f"{'long ' * 9}{j}": [f"c{i}" for i in range(36)] for j in range(12)})
    page = visit(tcc.plot.report(model, tmp_path / "a.html", annotations={0: many}), **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert shares(page, 0)[0][-1].startswith(f"{np.sum(model.labels_ == 0) - 6} others: ")
    panel = page.locator("#maps .nsewdrag").first
    panel.scroll_into_view_if_needed()
    box = panel.bounding_box()
    assert box["width"] > 150
    page.touchscreen.tap(box["x"] + box["width"] + 10, box["y"] + box["height"] / 2 + 2)
    page.wait_for_selector("#tip")
    name, *values = page.text_content("#tip").split("\n")
    assert [value.split(": ")[1] for value in values] == [f"c{name.split()[1]}"] * 12


def test_wrong_annotations_are_refused_before_anything_is_written(model, tmp_path):
    with pytest.raises(ValueError, match=r"annotations\['mode_2'\] has 2 rows"):
        tcc.plot.report(model, tmp_path / "a.html", annotations={2: [1, 2]})
    assert not list(tmp_path.iterdir())
