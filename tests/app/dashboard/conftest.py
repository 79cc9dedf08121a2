"""A real Chromium: the one on PATH, or else Playwright's own."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright

from app.dashboard import EXAMPLES
from tests.app.dashboard.pages import FORMULA, MARKUP

_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_PATIENCE = 120_000  # ms. It only keeps a broken test from hanging.


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
        program = next(filter(None, found), playwright.chromium.executable_path)
        if not Path(program).exists():
            pytest.skip("No Chromium: install one, or run `playwright install chromium`.")
        expect.set_options(timeout=_PATIENCE)
        yield playwright.chromium.launch(executable_path=program, args=_FLAGS)


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    """A page that fails its test on a script error, a breach of its policy, or a request to another machine."""
    troubles: list[str] = []
    with browser.new_context(viewport={"width": 1280, "height": 900}, locale="en-US") as context:
        context.set_default_timeout(_PATIENCE)
        page = context.new_page()
        page.on("pageerror", lambda error: troubles.append(str(error)))
        page.on("console", lambda line: "Content Security Policy" in line.text and troubles.append(line.text))
        page.on("request", lambda request: "://127.0.0.1:" not in request.url and troubles.append(request.url))
        yield page
    assert troubles == []


@pytest.fixture
def finished(service):
    """A market job whose names look like markup and formulas."""
    request = json.loads((EXAMPLES / "options.json").read_text()) | {"label": MARKUP}
    request["positions"][0]["group"] = FORMULA
    request["positions"][1]["group"] = MARKUP + "w" * 100
    return service.ended(service.submit(request))
