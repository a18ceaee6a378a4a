"""Headless Chromium, for the tests of the web page."""

import shutil
from pathlib import Path

import pytest

import tensorcocluster as tcc


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser, tmp_path):
    """Open a report or a model's, and fail if it logs an error or asks for anything but itself."""
    faults, pages = [], []

    def open_report(source, **device):
        is_written = isinstance(source, Path)
        file = source if is_written else tcc.plot.report(source, tmp_path / "report.html")
        own = (file.as_uri(), "data:", "blob:")
        pages.append(page := browser.new_page(offline=True, **device))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
        page.goto(file.as_uri())
        page.wait_for_selector("#status:has-text('The fit')")
        return page

    yield open_report
    for page in pages:
        page.close()
    assert not faults
