"""The stored notebooks match their sources, and the checks on them can fail."""

import shutil
import sys
from pathlib import Path

import nbformat
import pytest
import yaml

from booktools import BOOK, ROOT
from booktools.notebooks import chapters, problems, refresh
from booktools.reader import validate

SAMPLE = """\
---
jupytext:
  text_representation: {extension: .md, format_name: myst}
kernelspec: {display_name: Python 3, language: python, name: python3}
---

# Sample

```{code-cell} ipython3
import matplotlib.pyplot as plt
from ot_action.plotting import slider

print(f"cost {1/8:.3f}")
slider(lambda n: plt.subplots()[1], [1, 2], label="n", alt="Empty axes")
plt.plot([0, 1])
plt.show()
```
"""


@pytest.mark.parametrize("source", chapters(), ids=lambda path: path.stem)
def test_stored_notebook_is_current(source):
    assert not problems(source), f"run: make refresh NB=book/{source.name}"


def test_every_stored_notebook_has_a_source():
    assert {path.stem for path in BOOK.glob("*.ipynb")} <= {path.stem for path in chapters()}


def test_every_page_is_in_the_table_of_contents():
    toc = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))
    listed = {toc["root"], *(page["file"] for part in toc["parts"] for page in part["chapters"])}
    assert listed == {f"book/{page.stem}" for page in BOOK.glob("*.md")}


@pytest.fixture(scope="module")
def refreshed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refreshed")
    (folder / "sample.md").write_text(SAMPLE)
    refresh(folder / "sample.md")
    return folder


@pytest.fixture
def source(refreshed, tmp_path):
    return shutil.copytree(refreshed, tmp_path / "book") / "sample.md"


def replace(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def nbval(source):
    return validate([source], Path(sys.executable), source.parent)


def test_a_refreshed_notebook_passes(source):
    assert problems(source) == []
    assert nbval(source) == 0


def test_refresh_formats_the_source(source):
    assert "{1 / 8:.3f}" in source.read_text()


def test_a_changed_number_fails_nbval(source, capfd):
    replace(source.with_suffix(".ipynb"), "cost 0.125", "cost 0.126")
    assert nbval(source) == 1
    assert "Cell outputs differ" in capfd.readouterr().out


def test_a_file_written_beside_the_notebook_fails_nbval(source, capfd):
    cell = nbformat.v4.new_code_cell("open('cells.csv', 'w').close()")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), source.with_suffix(".ipynb"))
    assert nbval(source) == 1
    assert "wrote ['cells.csv']" in capfd.readouterr().out


def test_code_that_drifts_from_its_notebook_is_found(source):
    replace(source, "1 / 8", "1 / 9")
    assert problems(source) == ["the code in sample.ipynb differs from sample.md"]


def test_prose_may_change_without_a_refresh(source):
    replace(source, "# Sample", "# Example")
    assert problems(source) == []


def test_a_missing_notebook_is_found(source):
    source.with_suffix(".ipynb").unlink()
    assert problems(source) == ["sample.ipynb is missing"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda nb: nb.cells[0].update(execution_count=None, outputs=[]), "never run"),
        (lambda nb: nb.cells[0].outputs[0].update(name="stderr"), "stderr"),
        (lambda nb: nb.cells[0].outputs[-1].data.update({"image/png": "AAAA"}), "image/png"),
        (lambda nb: nb.metadata.update(widgets={}), "widget state"),
    ],
)
def test_an_unfit_notebook_is_found(source, spoil, message):
    path = source.with_suffix(".ipynb")
    notebook = nbformat.read(path, as_version=4)
    spoil(notebook)
    nbformat.write(notebook, path)
    (problem,) = problems(source)
    assert message in problem
