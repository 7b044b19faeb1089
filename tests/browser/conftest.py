import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from booktools import HTML


@pytest.fixture(scope="module")
def site():
    assert (HTML / "index.html").exists(), "run: make book"
    handler = partial(SimpleHTTPRequestHandler, directory=HTML)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="session")
def browser():
    from booktools.browser import chromium

    with chromium() as browser:
        yield browser


def open_tab(browser):
    """A tab that can reach loopback only. `page.faults` lists what went wrong in it."""
    page = browser.new_page()
    faults = page.faults = []

    def refuse(route):
        faults.append(f"external request: {route.request.url}")
        route.abort()

    def on_console(message):
        if message.type == "error":
            faults.append(f"console error: {message.text}")

    def on_response(response):
        if response.status >= 400:
            faults.append(f"failed request: {response.url}")

    page.route(lambda url: not url.startswith("http://127.0.0.1:"), refuse)
    page.on("console", on_console)
    page.on("response", on_response)
    page.on("requestfailed", lambda request: faults.append(f"failed request: {request.url}"))
    page.on("pageerror", lambda error: faults.append(f"script error: {error}"))
    return page


@pytest.fixture
def page(browser):
    with open_tab(browser) as page:
        yield page


@pytest.fixture(scope="module")
def shared_tab(browser):
    with open_tab(browser) as page:
        yield page


@pytest.fixture
def used_page(shared_tab):
    """For tests that store nothing in the browser: a used tab loads a page in half the time."""
    shared_tab.faults.clear()
    return shared_tab
