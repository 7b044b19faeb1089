"""The README's first example runs from every kind of installation, with no network."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from booktools import ROOT
from booktools.installing import (
    clean_install,
    copy_source,
    lend_machine_code,
    run,
    wheel_from_sdist,
)


def run_example(python, folder):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"^```python\n(.*?)^```", readme, flags=re.DOTALL | re.MULTILINE)
    assert example, "README.md has no Python example"
    script = folder / "example.py"
    script.write_text(example[1], encoding="utf-8")
    run(python, "-I", "-W", "error::UserWarning", script, cwd=folder)


def wheel_from_git_url(source, wheels):
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    run(*git, "init", cwd=source)
    run(*git, "add", ".", cwd=source)
    run(*git, "-c", "commit.gpgsign=false", "commit", "-m", "Add the source", cwd=source)
    options = ["--no-index", "--no-deps", "--no-build-isolation", "--wheel-dir", wheels]
    run(sys.executable, "-m", "pip", "wheel", *options, f"git+{source.as_uri()}")


def test_example_runs_in_the_development_environment(tmp_path):
    run_example(sys.executable, tmp_path)


@pytest.mark.parametrize(
    ("build", "is_cold"), [(wheel_from_sdist, True), (wheel_from_git_url, False)]
)
def test_example_runs_from_a_clean_install(build, is_cold, tmp_path):
    source = copy_source(tmp_path / "source")
    build(source, tmp_path / "wheels")
    (wheel,) = (tmp_path / "wheels").glob("*.whl")
    shutil.rmtree(source)
    python = clean_install(tmp_path / "env", wheel)
    if not is_cold:  # both wheels hold the same source, which need compile only once
        lend_machine_code(tmp_path / "env")

    run_example(python, tmp_path)

    location = run(python, "-I", "-c", "import ot_action; print(ot_action.__file__)")
    package = Path(location.strip()).parent
    assert package.is_relative_to(tmp_path / "env")
    assert (package / "py.typed").exists()
    assert not (package.parent / "booktools").exists()
    plotting = [python, "-I", "-c", "import ot_action.plotting"]
    refusal = subprocess.run(plotting, capture_output=True, text=True, check=False)
    assert "'plot' extra" in refusal.stderr
