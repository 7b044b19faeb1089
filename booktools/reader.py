"""Run chapters under nbval as a reader would: ``python -m booktools.reader [book/x.md ...]``.

The kernel has the wheel, what its `notebooks` extra installs, and nothing of the checkout. So one
run shows both that the stored outputs hold, and that the notebooks for download work by themselves.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from booktools import EXTRA
from booktools.installing import clean_install, copy_source, lend_machine_code, wheel_from_sdist
from booktools.notebooks import named_chapters

KERNEL = "reader"
# Variables that choose a locale, threads or a processor. No other reaches the kernel.
KEPT = ("LANG", "LC_", "NPY_", "NUMBA_CPU_", "OMP_", "OPENBLAS_", "TMPDIR")


def install(folder: Path) -> Path:
    """The Python of a new environment in `folder`, with what the notebooks say to install."""
    wheel_from_sdist(copy_source(folder / "source"), folder / "wheels")
    shutil.rmtree(folder / "source")
    (wheel,) = (folder / "wheels").glob("*.whl")
    python = clean_install(folder / "env", wheel, EXTRA, beside=["ipykernel"])
    lend_machine_code(folder / "env")
    return python


def kernel_command(python: Path) -> list[str]:
    """How Jupyter starts a kernel in that Python."""
    return [str(python), "-m", "ipykernel_launcher", "-f", "{connection_file}"]


def environment(python: Path, home: Path) -> dict[str, str]:
    """The variables of a reader who has none of the book's settings."""
    kept = {name: value for name, value in os.environ.items() if name.startswith(KEPT)}
    return kept | {"HOME": str(home), "PATH": f"{python.parent}{os.pathsep}{os.defpath}"}


def validate(sources: list[Path], python: Path, folder: Path) -> int:
    """The status of nbval on copies of the stored notebooks, or 1 if one writes beside itself."""
    desk, home = folder / "desk", folder / "home"
    desk.mkdir()
    for source in sources:
        shutil.copy(source.with_suffix(".ipynb"), desk)
    given = set(desk.iterdir())

    spec = home / "jupyter" / "kernels" / KERNEL / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": kernel_command(python), "display_name": KERNEL}))
    settings = {
        "JUPYTER_PATH": str(home / "jupyter"),
        "OT_ACTION_SLIDER": "text",
        "TQDM_DISABLE": "1",
    }
    options = ["-q", "--nbval", f"--nbval-kernel-name={KERNEL}", "-p", "no:cacheprovider"]
    if len(sources) > 1:
        options += ["--numprocesses=auto", "--dist=loadfile"]  # a notebook keeps to one kernel
    status = subprocess.call(
        [sys.executable, "-m", "pytest", *options],
        cwd=desk,
        env=environment(python, home) | settings,
    )

    written = sorted(path.name for path in set(desk.iterdir()) - given)
    if written:
        print(f"A chapter wrote {written} among the reader's files; use a temporary folder.")
    return status or int(bool(written))


def main(names: list[str]) -> int:
    """Check the named chapters, or all of them."""
    sources = named_chapters(names)
    with tempfile.TemporaryDirectory() as name:
        return validate(sources, install(Path(name)), Path(name))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
