"""Headless Chromium, which keeps whatever a page did wrong."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.needs import program

OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
HASTE = "{ const wait = setTimeout; setTimeout = (work, ms) => wait(work, ms / 4); }"  # of the page's polling


@contextmanager
def chromium():
    executable = program("chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


def visit(browser, url, width=1920, height=1080, path=""):
    """The page, and a list that gathers its console errors, its exceptions and its requests to any other address."""
    page = browser.new_page(viewport={"width": width, "height": height})
    page.add_init_script(HASTE)
    faults = []
    page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
    page.goto(url + path)
    return page, faults
