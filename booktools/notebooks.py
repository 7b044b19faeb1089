"""Store the text outputs of chapters for nbval: ``python -m booktools.notebooks [book/x.md ...]``.

``book/x.md`` is the source. ``book/x.ipynb`` holds its code cells and what they printed.
"""

import os
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode

from booktools import BOOK, ROOT
from booktools.environment import jupyter_environment

CELL_TIMEOUT = 600
# nbval skips these, and compares every other kind of output.
PICTURES = {"image/png", "image/jpeg"}
TEXT = {"text/plain", "text/html", "text/markdown", "text/latex"}


def chapters(folder: Path = BOOK) -> list[Path]:
    """The pages that have code to run."""
    pages = sorted(folder.glob("*.md"))
    return [page for page in pages if "{code-cell}" in page.read_text(encoding="utf-8")]


def refresh(source: Path) -> None:
    """Format the code in `source`, run it, and store its text outputs beside it."""
    _format(source)
    cells = [
        nbformat.v4.new_code_cell(code, id=f"cell-{index}", metadata={"tags": tags} if tags else {})
        for index, (code, tags) in enumerate(_code(jupytext.read(source)))
    ]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=CELL_TIMEOUT,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(source.parent)}},
    ).execute(env=os.environ | jupyter_environment("text"))
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}
    }
    for cell in notebook.cells:
        for output in cell.outputs:
            if "data" in output:
                output.data = {k: v for k, v in output.data.items() if k not in PICTURES}
                output.metadata = {}
    nbformat.write(notebook, source.with_suffix(".ipynb"))


def problems(source: Path) -> list[str]:
    """Why the notebook stored beside `source` cannot serve as its regression test."""
    path = source.with_suffix(".ipynb")
    if not path.exists():
        return [f"{path.name} is missing"]
    stored = nbformat.read(path, as_version=4)
    found = []
    if _code(stored) != _code(jupytext.read(source)):
        found.append(f"the code in {path.name} differs from {source.name}")
    if "widgets" in stored.metadata:
        found.append(f"{path.name} holds widget state")
    for index, cell in enumerate(cell for cell in stored.cells if cell.cell_type == "code"):
        where = f"cell {index} of {path.name}"
        if cell.execution_count is None:
            found.append(f"{where} was never run, so nbval would compare nothing")
        for output in cell.outputs:
            if output.get("name") == "stderr":
                found.append(f"{where} writes to stderr: {output.text.strip()}")
            if other := set(output.get("data", ())) - TEXT:
                found.append(f"{where} holds {', '.join(sorted(other))}, which is not text")
    return found


def _code(notebook: NotebookNode) -> list[tuple[str, list[str]]]:
    """The source and tags of each cell that runs."""
    return [
        (cell.source, cell.metadata.get("tags", []))
        for cell in notebook.cells
        if cell.cell_type == "code" and cell.source.strip()
    ]


def _format(source: Path) -> None:
    """Rewrite `source` with its code as Ruff wants it, and the rest as JupyterLab saves it."""
    notebook = jupytext.read(source)
    formatted = subprocess.run(
        [sys.executable, "-m", "ruff", "format", "--stdin-filename", "book/chapter.ipynb"],
        input=nbformat.writes(notebook),
        stdout=subprocess.PIPE,
        encoding="utf-8",
        cwd=ROOT,
        check=True,
    )
    for cell, tidy in zip(notebook.cells, nbformat.reads(formatted.stdout, 4).cells, strict=True):
        cell.source = tidy.source
    text = jupytext.writes(notebook, fmt="md:myst")
    if text != source.read_text(encoding="utf-8"):
        source.write_text(text, encoding="utf-8")


def named_chapters(names: list[str]) -> list[Path]:
    """The chapters named on a command line, or all of them."""
    for name in names:
        if not name.endswith(".md") or not Path(name).is_file():
            sys.exit(f"{name} is not a chapter; name its source, such as book/basis.md")
    return list(map(Path, names)) or chapters()


def main(names: list[str]) -> int:
    """Refresh the named chapters, or all of them."""
    os.environ.update(jupyter_environment("text"))
    failed = False
    for source in named_chapters(names):
        print(f"Refreshing {source.name}", flush=True)
        try:
            refresh(source)
            found = problems(source)
        except CellExecutionError as error:
            found = [str(error)]
        for problem in found:
            print(problem, file=sys.stderr)
        failed = failed or bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
