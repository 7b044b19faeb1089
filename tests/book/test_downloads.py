"""The built book's notebooks are whole, and are those that `make nbval` runs beside the wheel."""

import re

import nbformat
import pytest
from download_checks import cells, faults, load
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell, new_notebook

from booktools import EXTRA, HTML, reader
from booktools.notebooks import CELL_TIMEOUT, chapters

pytestmark = pytest.mark.downloads

each_chapter = pytest.mark.parametrize("source", chapters(), ids=lambda path: path.stem)


def execute(notebook, folder):
    """Run a notebook in `folder`, with none of the book's settings."""
    manager = AsyncKernelManager(kernel_name="python3")
    manager.kernel_spec.argv = [str(reader.PYTHON), "-m", "ipykernel", "-f", "{connection_file}"]
    client = NotebookClient(notebook, km=manager, timeout=CELL_TIMEOUT)
    return client.execute(
        cwd=folder, env=reader.environment(reader.PYTHON, folder), cleanup_kc=True
    )


def printed(notebook):
    """What the page's repeatable cells print, without the spacing, which MyST-NB alters."""
    return [
        re.sub(r"\s", "", "".join(out.text for out in cell.outputs if out.get("name") == "stdout"))
        for cell in cells(notebook, "code")
        if not {"nbval-ignore-output", "remove-cell"}.intersection(cell.metadata.get("tags", []))
    ]


def code(notebook):
    return [cell.source for cell in cells(notebook, "code")]


@each_chapter
def test_notebook_is_whole(source):
    assert faults(*load(HTML, source.stem), source) == []


@each_chapter
def test_notebook_has_the_code_outputs_and_requirements_that_nbval_checks(source):
    notebook, _ = load(HTML, source.stem)
    stored = nbformat.read(source.with_suffix(".ipynb"), as_version=4)
    assert code(notebook) == code(stored)
    assert printed(notebook) == printed(stored)
    assert re.search(r'pip install "\S+\[(\w+)\]', notebook.cells[0].source)[1] == EXTRA


def test_a_notebook_runs_with_live_sliders_and_prints_what_it_came_with(tmp_path):
    notebook, _ = load(HTML, "basis")
    came_with = printed(notebook)
    assert printed(execute(notebook, tmp_path)) == came_with
    assert "SelectionSliderModel" in str(notebook.metadata.widgets)


def test_a_notebook_that_needs_the_checkout_fails(tmp_path):
    where = "import ot_action; print(ot_action.__file__)"
    others = (
        "from importlib.util import find_spec\n"
        "print([name for name in ('pandas', 'polars', 'jupyter_book') if find_spec(name)])"
    )
    notebook = new_notebook(cells=[*map(new_code_cell, [where, others, "import booktools"])])
    with pytest.raises(CellExecutionError, match="No module named 'booktools'"):
        execute(notebook, tmp_path)
    location, found, _ = printed(notebook)
    assert location.startswith(str(reader.PYTHON.parents[1]))
    assert found == "['pandas']"
