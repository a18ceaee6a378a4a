"""Read from the web page what its reader would see or get."""

import re

import numpy as np
import pandas as pd

PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}


def maps(page):
    found = page.evaluate("document.getElementById('maps').data.map((t) => [t.name, t.z])")
    return {name: np.array(z, float) for name, z in found}


def ticks(page, axis):
    return page.locator(f"#maps .{axis}tick text").all_text_contents()


def hover(page, row, column):
    n, m = maps(page)["fit"].shape
    page.locator("#maps").scroll_into_view_if_needed()
    box = page.locator("#maps .nsewdrag").first.bounding_box()
    x, y = box["width"] * (column + 0.5) / m, box["height"] * (row + 0.5) / n
    page.mouse.move(box["x"] + x, box["y"] + y)
    page.wait_for_selector("#tip")
    return page.text_content("#tip").split("\n")


def shapes(page, name, axis):
    """Return the first panel's shapes along the axis "x" or "y", with their `points` as (x, y)."""
    found = page.evaluate("document.getElementById('maps').layout.shapes")
    own = [shape for shape in found if shape["name"] == name and shape[f"{axis}ref"] == axis]
    for shape in own:
        points = re.findall(r"[ML]([^MLZ]+)", shape["path"])
        shape["points"] = np.array([point.split(",") for point in points], float)
    return own


def members(page, mode):
    cells = "rows => rows.slice(1).map(row => [...row.cells].map(cell => cell.textContent))"
    return page.locator(f"#members-{mode} tr").evaluate_all(cells)


def downloaded(page):
    with page.expect_download() as download:
        page.click("#download")
    return pd.read_csv(download.value.path(), encoding="utf-8-sig")
