"""Run chapters under nbval as a reader would: ``python -m booktools.reader [book/x.md ...]``.

The Makefile gives the reader's Python the wheel, its `notebooks` extra and nbval, and nothing of
the checkout. So one run shows both that the stored outputs hold, and that the notebooks work alone.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from booktools import BUILD
from booktools.notebooks import named_chapters

PYTHON = BUILD / "reader" / "bin" / "python"
# Variables that choose a locale, threads or a processor. No other reaches the kernel.
KEPT = ("LANG", "LC_", "NPY_", "NUMBA_CPU_", "OMP_", "OPENBLAS_", "TMPDIR")


def environment(python: Path, home: Path) -> dict[str, str]:
    """The variables of a reader who has none of the book's settings."""
    kept = {name: value for name, value in os.environ.items() if name.startswith(KEPT)}
    return kept | {"HOME": str(home), "PATH": f"{python.parent}{os.pathsep}{os.defpath}"}


def validate(sources: list[Path], python: Path, folder: Path) -> int:
    """The status of nbval on copies of the stored notebooks, or 1 if one writes beside itself."""
    desk = folder / "desk"
    desk.mkdir()
    for source in sources:
        shutil.copy(source.with_suffix(".ipynb"), desk)
    given = set(desk.iterdir())

    options = ["-q", "--nbval", "--nbval-current-env", "-p", "no:cacheprovider"]
    if len(sources) > 1:
        options += ["--numprocesses=auto", "--dist=loadfile"]  # a notebook keeps to one kernel
    status = subprocess.call(
        [python, "-m", "pytest", *options],
        cwd=desk,
        env=environment(python, folder) | {"OT_ACTION_SLIDER": "text", "TQDM_DISABLE": "1"},
    )

    written = sorted(path.name for path in set(desk.iterdir()) - given)
    if written:
        print(f"A chapter wrote {written} among the reader's files; use a temporary folder.")
    return status or int(bool(written))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        sys.exit(validate(named_chapters(sys.argv[1:]), PYTHON, Path(name)))
