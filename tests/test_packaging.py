"""The README's first example runs in silence from every kind of installation, with no network."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from booktools import ROOT
from booktools.readme import example

PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation"]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def python(code, folder):
    """What it prints, in a process that imports from `folder` first."""
    return run(sys.executable, "-W", "error", "-c", code, cwd=folder)


@pytest.fixture
def source(tmp_path):
    """A copy of the working tree, so that building leaves nothing in the checkout."""
    ignore = shutil.ignore_patterns("__pycache__")
    for name in ("ot_action", "booktools"):
        shutil.copytree(ROOT / name, tmp_path / "source" / name, ignore=ignore)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


def wheel_from_sdist(source):
    run(sys.executable, "-m", "build", "--no-isolation", source)
    (wheel,) = source.glob("dist/*.whl")
    return wheel


def git_url(source):
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    run(*git, "init", cwd=source)
    run(*git, "add", ".", cwd=source)
    run(*git, "-c", "commit.gpgsign=false", "commit", "-m", "Add the source", cwd=source)
    return f"git+{source.as_uri()}"


def test_example_runs_in_the_development_environment(tmp_path):
    assert python(example(), tmp_path) == ""


@pytest.mark.parametrize("requirement", [wheel_from_sdist, git_url])
def test_example_runs_from_a_clean_install(requirement, source, tmp_path):
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--target", site, requirement(source))
    shutil.rmtree(source)

    location = python(example() + "print(ota.__file__)", site)
    assert Path(location.strip()).samefile(site / "ot_action" / "__init__.py")
    assert (site / "ot_action" / "py.typed").exists()
    assert not (site / "booktools").exists()


def test_plotting_without_matplotlib_names_the_extra(tmp_path):
    code = "import sys; sys.modules['matplotlib'] = None; import ot_action.plotting"
    with pytest.raises(AssertionError, match="'plot' extra"):
        python(code, tmp_path)
