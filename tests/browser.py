"""Debian's Chromium, headless, able to reach loopback only."""

import os
from contextlib import contextmanager
from pathlib import Path
from shutil import which

import pytest

from tests.servers import PATIENCE_S


@contextmanager
def browser_page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not which("chromium"):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        options = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = driver.chromium.launch(executable_path=which("chromium"), args=options, timeout=PATIENCE_S * 1000)
        page = browser.new_page(viewport={"width": 1600, "height": 1000}, reduced_motion="reduce")
        page.set_default_timeout(PATIENCE_S * 1000)
        yield page
        browser.close()


def screenshot(page, name):
    """Kept only if STC_SCREENSHOTS names a folder."""
    if folder := os.environ.get("STC_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"))
