"""Open a report in a real headless browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

WIDTHS = {"phone": 360, "laptop": 1366}
NO_NETWORK = ["--disable-quic", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]

# What sticks out of the window, other than inside a box that scrolls.
OVERFLOWING = """[...document.querySelectorAll("html, body *")]
    .filter(e => !e.parentElement?.closest(".scroll, pre"))
    .filter(e => Math.max(e.getBoundingClientRect().right,
                          e.matches(".scroll, pre") ? 0 : e.scrollWidth) > innerWidth + 1)
    .map(e => e.outerHTML.slice(0, 80))"""


def assert_sound_in_a_browser(report, images):
    """No error, no request, no overflow, and every image drawn, on a phone and on a laptop."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=NO_NETWORK)
        page, requests, complaints = browser.new_page(), [], []
        page.set_default_timeout(120_000)
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: complaints.append(str(what)))
        page.goto(report.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        for name, width in WIDTHS.items():
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(OVERFLOWING) == [], name
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == images
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []
