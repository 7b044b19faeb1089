"""A chapter in JupyterLab: under `make lab`, as on Binder, and as a download."""

import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from booktools import BOOK, ROOT
from booktools.address import GITHUB, Repository
from booktools.browser import visit
from booktools.environment import jupyter_environment

pytestmark = pytest.mark.browser

PATIENCE = 120_000  # milliseconds
JUPYTERLAB = [sys.executable, "-m", "jupyterlab"]


def wait_until_listening(port):
    """JupyterLab prints its address a moment before it takes connections."""
    deadline = time.monotonic() + PATIENCE / 1000
    while True:
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return
        assert time.monotonic() < deadline, "JupyterLab never listened"
        time.sleep(0.1)


@contextmanager
def serve(command, folder, path, environment=None):
    """The address of `path` on a JupyterLab of its own, which `command` starts for `folder`."""
    token = secrets.token_hex()
    command = [*command, "--no-browser", "--allow-root"]
    command += ["--ip=127.0.0.1", "--port=0", f"--IdentityProvider.token={token}"]
    command += [f"--ServerApp.root_dir={folder}", f"--LabApp.workspaces_dir={folder}/.spaces"]
    options = {"cwd": ROOT, "env": os.environ | (environment or {}), "text": True}
    with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as server:
        try:
            log = ""
            while not (address := re.search(r"http://127\.0\.0\.1:[1-9]\d*", log)):
                line = server.stderr.readline()
                assert line, f"JupyterLab did not start:\n{log}"
                log += line
            wait_until_listening(urlsplit(address[0]).port)
            yield f"{address[0]}/{path}?token={token}"
        finally:
            server.terminate()
            try:
                print(server.communicate(timeout=30)[1])
            finally:
                server.kill()


@pytest.fixture
def lab(tmp_path):
    """The address of a copy of the basis chapter, under `make lab`."""
    for name in ("basis.md", "basis.ipynb"):
        shutil.copy(BOOK / name, tmp_path)
    with serve([sys.executable, "-m", "booktools.lab"], tmp_path, "lab/tree/basis.md") as url:
        yield url


def test_a_chapter_runs_with_a_live_slider_and_saves_cleanly(page, lab, tmp_path):
    page.set_default_timeout(PATIENCE)
    page.goto(lab)
    page.get_by_text("Python 3 (ipykernel) | Idle").wait_for()
    expect(page.locator(".jp-DirListing-itemText")).to_have_text(["basis.md"])
    # Only prose that Lab has drawn is evaluated, so cells far out of view must be drawn too.
    prose = page.locator(".jp-MarkdownCell .myst p", has_text="action is off by")
    prose.wait_for(state="attached")

    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.locator(".lm-Menu").get_by_text("Run All Cells", exact=True).click()
    page.locator(".jp-OutputArea").get_by_text("length 8: order").wait_for()
    expect(prose).to_contain_text(re.compile(r"off by\s+\d\.\d+%"), timeout=PATIENCE)

    # The picture for order 5 is not on the page until the kernel draws it.
    page.locator("img[alt$='(order = 4)']").wait_for()
    redrawn = page.locator("img[alt$='(order = 5)']")
    expect(redrawn).to_have_count(0)
    page.locator(".widget-slider .noUi-handle").press("ArrowRight")
    redrawn.wait_for()

    with page.expect_response(
        lambda response: response.request.method == "PUT" and "contents/basis.md" in response.url
    ):
        page.keyboard.press("ControlOrMeta+s")
    for name in ("basis.md", "basis.ipynb"):
        assert (tmp_path / name).read_text() == (BOOK / name).read_text()


def test_the_launch_link_opens_a_notebook_under_the_settings_for_binder(page, tmp_path):
    (tmp_path / "book").mkdir()
    for name in ("basis.md", "basis.ipynb"):
        shutil.copy(BOOK / name, tmp_path / "book")
    link = Repository(GITHUB, "example/repo", "HEAD").binder("book/basis.md")
    (path,) = parse_qs(urlsplit(link).query)["urlpath"]
    environment = jupyter_environment("live") | {"JUPYTER_CONFIG_PATH": "", "REPO_DIR": str(ROOT)}
    with serve([ROOT / ".binder" / "start", *JUPYTERLAB], tmp_path, path, environment) as url:
        page.set_default_timeout(PATIENCE)
        page.goto(url)
        page.get_by_text("Python 3 (ipykernel) | Idle").wait_for()
        expect(page.locator(".jp-MarkdownCell .myst h1")).to_be_visible()
        expect(page.locator(".jp-DirListing-itemText")).to_have_text(["basis.md"])


def test_a_downloaded_notebook_reads_properly_without_myst(page, site, tmp_path):
    visit(page, f"{site}/book/basis.html")
    formulas = page.locator("article.bd-article mjx-container").count()
    pictures = page.locator("article.bd-article img:not([hidden])").count()
    solutions = page.locator("article.bd-article .admonition.dropdown").count()
    page.get_by_role("button", name="Download this page").hover()
    first = page.locator(".dropdown-download-buttons a").first
    with page.expect_download() as download:
        first.click()
    assert download.value.suggested_filename == "basis.ipynb"
    download.value.save_as(tmp_path / "basis.ipynb")

    settings = tmp_path / ".settings" / "labconfig"
    settings.mkdir(parents=True)
    plain = {"disabledExtensions": {"jupyterlab-myst": True, "jupyterlab-jupytext": True}}
    (settings / "page_config.json").write_text(json.dumps(plain))
    environment = jupyter_environment("live") | {"JUPYTER_CONFIG_DIR": str(settings.parent)}
    with serve(JUPYTERLAB, tmp_path, "lab/tree/basis.ipynb", environment) as url:
        page.set_default_timeout(PATIENCE)
        page.goto(url)
        # A server that is stopped while its kernel starts may never exit.
        page.get_by_text("Python 3 (ipykernel) | Idle").wait_for()
        prose = page.locator(".jp-MarkdownCell .jp-RenderedMarkdown")
        expect(prose.locator("mjx-container")).to_have_count(formulas, timeout=30_000)
        expect(page.locator(".myst, mjx-merror")).to_have_count(0)
        expect(page.locator(".jp-Notebook img")).to_have_count(pictures)
        expect(prose.locator("details")).to_have_count(solutions)
        assert not re.search(r"\$|\\[a-z]|:::|\*\*|`", "".join(prose.all_inner_texts()))
