"""Read from the web page what its reader would see or get."""

import numpy as np
import pandas as pd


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


def members(page, mode):
    cells = "rows => rows.slice(1).map(row => [...row.cells].map(cell => cell.textContent))"
    return page.locator(f"#members-{mode} tr").evaluate_all(cells)


def downloaded(page):
    with page.expect_download() as download:
        page.click("#download")
    return pd.read_csv(download.value.path(), encoding="utf-8-sig")
