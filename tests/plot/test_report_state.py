"""Whatever the reader does, the pictures, the words and the CSV are of the same clusters."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reading_the_page import PHONE, downloaded, hover, maps, members, shapes, ticks

import tensorcocluster as tcc


@pytest.fixture(scope="module")
def table():
    """As large as a study of tumours, whose names repeat. Gene 200 is a cluster by itself."""
    X, labels = tcc.datasets.make_checkerbox((440, 350), (3, 4), noise=0.5, random_state=0)
    X[:, 200] += 12 * (labels[0] == 1)
    kinds = np.array(["Luminal", "Basal-like", "HER2-enriched"])[labels[0]]
    kinds[::20] = "Normal"
    return pd.DataFrame(X, kinds, [f"GENE{i:03}" for i in range(350)]).rename_axis(
        index="tumour", columns="gene"
    )


@pytest.fixture(scope="module")
def model(table):
    return tcc.ConvexCoClustering([3, 5], normalize=None).fit(table)


@pytest.fixture(scope="module")
def written(model, tmp_path_factory):
    return tcc.plot.report(model, tmp_path_factory.mktemp("page") / "report.html")


@pytest.fixture(scope="module")
def small():
    return tcc.datasets.make_checkerbox((40, 36), (4, 3), noise=0.5, random_state=0)[0]


def move(page, slider, value, counts):
    page.fill(slider, str(value))
    page.wait_for_selector(f"#status:has-text(': {' × '.join(map(str, counts))} clusters')")


def downloaded_labels(page):
    modes = downloaded(page).groupby("mode", sort=False)
    assert all(part["position"].tolist() == list(range(len(part))) for _, part in modes)
    return [part["cluster"].to_numpy() for _, part in modes]


def numbers(page, name):
    """Return where the first panel's labels of "row cluster" or "column cluster" point."""
    labels = page.evaluate("document.getElementById('maps').layout.annotations")
    along = "y" if name == "row cluster" else "x"
    own = [each for each in labels if each.get("name") == name and each[f"{along}ref"] == along]
    return {int(each["text"]): each[along] for each in own}


def assert_words_hold(page, X, labels):
    """Check the tables' sizes, the markers that name clusters, and the blocks against X."""
    named = 0
    for mode, (own, other) in enumerate([labels, labels[::-1]]):
        rows, values = members(page, mode), np.moveaxis(X, mode, 0)
        assert [int(row[1]) for row in rows] == np.bincount(own).tolist()
        for cluster, row in enumerate(rows):
            for words in row[5].split(";"):
                nearest = re.search(r"against (\d+):", words)
                is_rest = own == int(nearest[1]) if nearest else own != cluster
                for number, level in re.findall(r"cluster (\d+) (high|low)", words):
                    part, named = values[:, other == int(number)], named + 1
                    is_higher = part[own == cluster].mean() > part[is_rest].mean()
                    assert is_higher == (level == "high")
    blocks = page.locator("#blocks li").all_text_contents()
    assert named and len(blocks) == 3
    for block in blocks:
        sides = zip(labels, re.findall(r"mode_\d (cluster )?(\d+)", block), strict=True)
        chosen = [
            each == (int(n) if is_cluster else each[int(n)]) for each, (is_cluster, n) in sides
        ]
        assert float(block.split()[-1]) == pytest.approx(X[np.ix_(*chosen)].mean(), rel=0.006)


def test_markers_and_blocks_are_those_of_the_level_shown(visit):
    X, _ = tcc.datasets.make_checkerbox((60, 12), 3, noise=0.1, random_state=0)
    fitted = tcc.ConvexCoClustering(25).fit(X)
    page = visit(fitted)
    page.click("#count-0-3")
    page.wait_for_selector("#status:has-text('Another level: 3 × 3')")
    assert_words_hold(page, X, [fitted.cut(0, 3), fitted.cut(1, 3)])
    move(page, "#count-0", 24, (24, 3))
    move(page, "#count-1", 4, (24, 4))
    assert_words_hold(page, X, [fitted.cut(0, 24), fitted.cut(1, 4)])


def test_the_groups_that_can_be_trusted_have_a_button_and_their_own_evidence(visit):
    X = 12.0 * (np.arange(200) % 2)[:, None] + np.random.default_rng(0).normal(0, 0.3, (200, 8))
    X[:, 0] += np.linspace(-4, 4, 200)
    page = visit(tcc.ConvexCoClustering(6, modes=0, normalize=None).fit(X))
    assert "2 groups, those of cut(0, 2)" in page.inner_text("#notes")
    page.click("#count-0-2")
    page.wait_for_selector("#status:has-text('Another level: 2 × 8')")
    assert [row[1:4] for row in members(page, 0)] == [["100", "< 0.001", "1.00"]] * 2
    move(page, "#count-0", 4, (4, 8))
    assert not any(row[2] or row[3] for row in members(page, 0))


def test_the_page_says_where_it_holds_no_markers_or_blocks(visit, small, monkeypatch):
    monkeypatch.setattr("tensorcocluster.plot._page.findings._MOST_WITH_BLOCKS", 12)
    page = visit(tcc.ConvexCoClustering([4, 3], normalize=None).fit(small))
    assert "cluster" in members(page, 1)[0][5]
    move(page, "#count-0", 15, (15, 3))
    assert not any("cluster" in row[5] for mode in (0, 1) for row in members(page, mode))
    assert not page.locator("#blocks li").count()
    for words in "holds no markers", "leave out the clusters", "holds no list":
        assert words in page.inner_text("body")


def test_back_finds_the_page_as_it_was_left(visit, small):
    fitted = tcc.ConvexCoClustering([4, 3]).fit(small)
    page = visit(fitted)
    move(page, "#count-0", 7, (7, 3))
    page.goto("about:blank")
    page.go_back()
    page.wait_for_selector("#status:has-text('7 × 3')")
    assert page.input_value("#count-0") == "7" and len(members(page, 0)) == 7
    np.testing.assert_array_equal(downloaded_labels(page)[0], fitted.cut(0, 7))


def test_the_page_of_another_model_does_not_inherit_the_state(visit, small, tmp_path):
    page = visit(tcc.ConvexCoClustering([4, 3]).fit(small))
    move(page, "#count-0", 7, (7, 3))
    tcc.plot.report(tcc.ConvexCoClustering(2).fit(small[:5, :4]), tmp_path / "report.html")
    page.reload()
    page.wait_for_selector("#status:has-text('The fit: 2 ×')")


def test_the_lam_slider_moves_everything(visit, small):
    fitted = tcc.ConvexCoClustering(selection="ebic", normalize=None).fit(small)
    counts = fitted.path_.n_clusters
    index = np.flatnonzero((counts > 1).all(axis=1) & (counts != fitted.n_clusters_).any(axis=1))[
        -1
    ]
    page, point = visit(fitted), fitted.path_[int(index)]
    move(page, "#slider", index, point.n_clusters)
    for ours, theirs in zip(downloaded_labels(page), point.labels, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert_words_hold(page, small, point.labels)
    assert page.text_content("#lam") == f"{point.lam:.4g}"
    assert tuple(int(page.input_value(f"#count-{mode}")) for mode in (0, 1)) == point.n_clusters
    assert not members(page, 0)[0][2] and "separated" not in page.inner_text("#notes")


def test_every_slice_is_drawn_and_a_search_marks_it(visit, written, table, model):
    page = visit(written)
    np.testing.assert_array_equal(np.sort(maps(page)["data"], None), np.sort(table, None))
    gene = next(name for name in table.columns if name not in ticks(page, "x"))
    page.fill("#search", gene.lower())
    page.wait_for_selector(f"#maps .xtick:has-text('{gene}')")
    column = round(shapes(page, "found", "x")[0]["points"][:, 0].mean())
    np.testing.assert_array_equal(np.sort(maps(page)["data"][:, column]), np.sort(table[gene]))
    cluster = model.mode_labels_[1][table.columns.get_loc(gene)]
    assert page.text_content("#found") == f"Found 1 in gene (cluster {cluster}), marked in green."


def test_bands_have_numbers_and_zooming_adds_names(visit, written):
    page = visit(written)
    assert sorted(numbers(page, "column cluster")) == list(range(5))
    assert "GENE200" in ticks(page, "x")
    for cluster, row in numbers(page, "row cluster").items():
        assert f"(cluster {cluster}, position" in hover(page, int(row), 100)[0]
    before, box = set(ticks(page, "x")), page.locator("#maps .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 130, box["y"] + 70, steps=4)
    page.mouse.up()
    page.wait_for_selector("#maps .xtitle:text-is('gene')")  # it no longer says "35 of 350 named"
    assert len(set(ticks(page, "x")) - before) > 10
    page.click("#maps [data-title='Autoscale']")
    page.wait_for_selector("#maps .xtitle:has-text('of 350 named')")


def test_repeated_names_are_counted(visit, written, table, model):
    counts = table.index[model.labels_ == 0].value_counts()
    assert members(visit(written), 0)[0][4] == ", ".join(
        f"{n} {name}" for name, n in counts.items()
    )


def test_a_sample_has_every_cluster_or_says_how_many_it_lacks(visit, monkeypatch):
    X = tcc.datasets.make_checkerbox((600, 6), 2, noise=0.3, random_state=0)[0]
    fitted = tcc.ConvexCoClustering([2, 2], normalize=None).fit(X)
    monkeypatch.setattr("tensorcocluster.plot._page.sample._MOST_SLICES", 20)
    move(page := visit(fitted), "#count-0", 17, (17, 2))
    assert sorted(numbers(page, "row cluster")) == list(range(17))
    assert "lacks" not in page.text_content("#omitted")
    monkeypatch.setattr("tensorcocluster.plot._page.sample._MOST_SLICES", 10)
    move(page := visit(fitted), "#count-0", 17, (17, 2))
    assert "lacks 7 of the 17 clusters of mode_0" in page.text_content("#omitted")


def test_on_a_phone_panels_stack_and_a_tap_names_a_cell(visit, written, table):
    page = visit(written, **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    upper, lower = (each.bounding_box() for each in page.locator("#maps .nsewdrag").all())
    assert upper["x"] == lower["x"] and upper["y"] + upper["height"] < lower["y"]
    page.locator("#maps .nsewdrag").first.tap(force=True)
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert page.is_visible("#tip")
    tumour, gene, value, _ = page.text_content("#tip").split("\n")
    entry = table[gene.split()[1]].iloc[int(tumour.split()[-1][:-1])]
    assert value == f"data: {entry:.6g}"


def test_the_summarys_cautions_are_shown_while_they_hold(visit, small):
    X = small.copy()
    fitted = tcc.ConvexCoClustering([4, 3]).fit(X)
    X[np.ix_(fitted.labels_ == 0, fitted.mode_labels_[1] == 0)] = np.nan
    batch = pd.Series(np.where(np.arange(40) % 2, "a", "b"), name="<b>site")
    fitted = tcc.ConvexCoClustering([4, 3]).fit(X, covariates=batch)
    page, summary = visit(fitted), fitted.summary()
    notes = page.locator("#notes li").all_text_contents()
    paragraphs = re.findall(r"<p [^>]*>(.*?)</p>", summary._repr_html_())
    texts = [html.unescape(each) for each in paragraphs if "stand out" not in each]
    assert sum(text.startswith("Note: ") for text in texts) >= 2
    assert {text.removeprefix("Note: ").split(" Also plausible")[0] for text in texts} <= set(notes)
    move(page, "#count-0", 1, (1, 3))
    notes = page.inner_text("#notes")
    assert "coincide with <b>site" in notes and "unobserved" not in notes
    assert "mode_0: 1 cluster, not tested." in notes


def assert_fit_is(page, meaning):
    """Check the panel's title and tip, and whether its blocks have the means of the data's."""
    assert page.locator(f"#maps .annotation-text:text-is('fit: {meaning}s')").count() == 1
    assert hover(page, 0, 0)[-1].startswith(f"fit ({meaning}): ")
    data, fit = (pd.Series(each.ravel()) for each in maps(page).values())
    assert np.allclose(data.groupby(fit).transform("mean"), fit) == (meaning == "block mean")


@pytest.mark.parametrize(
    ("options", "meaning"),
    [
        ({}, "block mean"),
        ({"selection": "ebic"}, "shrunken centroid"),
        ({"selection": "ebic", "normalize": [("standard", 1)]}, "block mean"),
    ],
)
def test_the_fit_says_whether_it_is_shrunken(visit, small, options, meaning):
    fitted = tcc.ConvexCoClustering(**options).fit(small)
    assert_fit_is(page := visit(fitted), meaning)
    move(page, "#count-0", 2, (2, fitted.n_clusters_[1]))
    assert_fit_is(page, "block mean")


def test_a_held_out_choice_of_other_clusters_is_shrunken(visit):
    X = np.outer(np.arange(20.0), np.arange(12.0))
    with pytest.warns(UserWarning, match="leaves most slices alone"):
        fitted = tcc.ConvexCoClustering(selection="holdout", normalize=None).fit(X)
    assert_fit_is(visit(fitted), "shrunken centroid")


def test_many_matches_are_marked_outside_the_data(visit, written, table):
    page = visit(written)
    page.fill("#search", "normal")
    page.wait_for_selector("#found:has-text('Found 22')")
    across, along = shapes(page, "found", "y")[0]["points"].T
    assert across.max() < 0
    ends = along.reshape(-1, 4)[:, [0, 2]]
    middles = np.rint(ends.mean(axis=1) - 0.25).astype(int)
    assert len(middles) > 15
    assert np.isin(maps(page)["data"][middles, 0], table.loc["Normal"]).all()


def test_a_thin_cluster_leaves_one_line_between_its_neighbours(visit):
    X = np.repeat([[0.0, 1], [5, 9], [10, 20]], [300, 1, 300], axis=0)
    page = visit(tcc.ConvexCoClustering([3, 2], ordered=0, normalize=None).fit(X))
    assert shapes(page, "boundaries", "y")[0]["points"].tolist() == [[0, 299.5], [1, 299.5]]


@pytest.mark.parametrize("count", [3, 15])
def test_a_search_says_which_clusters_hold_its_matches(visit, written, table, model, count):
    page = visit(written)
    page.fill("#search", "al")
    move(page, "#count-0", count, (count, 5))
    sizes = np.bincount(model.cut(0, count)[table.index.str.contains("al")])
    text = page.text_content("#found")
    listed = [(int(n), int(c)) for n, c in re.findall(r"(\d+) in cluster (\d+)", text)]
    assert [n for n, _ in listed] == sorted(sizes, reverse=True)[:5]
    assert all(sizes[cluster] == n for n, cluster in listed)
    others = f"and {np.sort(sizes)[:-5].sum()} in {np.count_nonzero(sizes) - 5} other clusters"
    assert (others in text) == (count == 15)


def test_repeated_names_in_a_list_of_slices_have_their_cluster_and_position(visit):
    X = tcc.datasets.make_checkerbox((12, 10, 6), 2, noise=0.1, random_state=0)[0]
    days = ["ill", "well", "ill", "well", "ill", "home"]
    fitted = tcc.ConvexCoClustering(2, normalize=None).fit(
        xr.DataArray(X, {"day": days}, ("a", "b", "day"))
    )
    move(page := visit(fitted), "#count-2", 4, (2, 2, 4))
    texts = [f"{days[i]} (cluster {c}, position {i})" for i, c in enumerate(fitted.cut(2, 4)[:5])]
    options = page.locator("#slice-2 [label=slices] option").all_text_contents()
    assert sorted(options) == sorted([*texts, "home"])
    page.select_option("#slice-2", label=texts[2])
    np.testing.assert_array_equal(np.sort(maps(page)["data"], None), np.sort(X[:, :, 2], None))


def scrolls_by_dragging(page):
    """Drag a finger up over the first panel, and say whether that scrolled the page."""
    page.evaluate("scrollTo(0, 0)")
    box, browser = page.locator("#maps .nsewdrag").first.bounding_box(), page.context
    finger, x = browser.new_cdp_session(page), box["x"] + box["width"] / 2
    for kind, rise in ("touchStart", 0), *(("touchMove", 20 * i) for i in (1, 2, 3, 4, 4)):
        points = [{"x": x + rise / 8, "y": box["y"] + 150 - rise}]
        finger.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.evaluate("new Promise(requestAnimationFrame)")
    finger.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    return page.evaluate("scrollY") > 0


@pytest.mark.parametrize(("tool", "width"), [("Zoom", 390), ("Pan", 390), ("Zoom", 900)])
def test_a_finger_can_turn_a_tool_off_and_scroll_again(visit, written, tool, width):
    page = visit(written, **PHONE | {"viewport": {"width": width, "height": 800}})
    button = f"#maps [data-title='{tool}']"
    assert scrolls_by_dragging(page)
    for way_out in button, "#drop-tool":
        page.tap(button)
        page.wait_for_selector("#drop-tool")
        assert not scrolls_by_dragging(page)
        page.tap(way_out)
        page.wait_for_selector("#drop-tool", state="hidden")
        assert scrolls_by_dragging(page)
