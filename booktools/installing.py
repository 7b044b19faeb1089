"""Build the wheel and install it in a new environment, with no network."""

import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from booktools import ROOT
from ot_action._core.compilation import cache_folders

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def run(*command: str | Path, cwd: Path | None = None) -> str:
    """What a command prints. If it fails, the error holds that."""
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    if result.returncode:
        raise RuntimeError(result.stdout + result.stderr)
    return result.stdout


def copy_source(folder: Path) -> Path:
    """A copy of the working tree, so that building leaves nothing in the checkout."""
    ignore = shutil.ignore_patterns("__pycache__")
    for name in ("ot_action", "booktools"):
        shutil.copytree(ROOT / name, folder / name, ignore=ignore)
    for path in [ROOT / "pyproject.toml", ROOT / "README.md", ROOT / ".gitignore"]:
        shutil.copy(path, folder)
    return folder


def wheel_from_sdist(source: Path, wheels: Path) -> None:
    """Build the source archive, and the wheel from that, as a release does."""
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", wheels, source)


def requirements_of(name: str, extra: str) -> list[Requirement]:
    """What a distribution asks for. Ours is read from its source, which may be the newer."""
    if name == PROJECT["name"]:
        lines = PROJECT["optional-dependencies"][extra] if extra else PROJECT["dependencies"]
    else:
        lines = metadata.requires(name) or []
    requirements = map(Requirement, lines)
    return [r for r in requirements if not r.marker or r.marker.evaluate({"extra": extra})]


def distributions(*requirements: str) -> set[str]:
    """The names of all that pip would install for `requirements`, but for ot_action itself."""
    pending, found = list(map(Requirement, requirements)), set[tuple[str, str]]()
    while pending:
        requirement = pending.pop()
        for extra in ["", *requirement.extras]:
            if (requirement.name, extra) not in found:
                found.add((requirement.name, extra))
                pending += requirements_of(requirement.name, extra)
    return {name for name, _ in found} - {PROJECT["name"]}


def clean_install(folder: Path, wheel: Path, extra: str = "", beside: Iterable[str] = ()) -> Path:
    """The Python of a new environment: the wheel, and links to what it and `beside` require."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", vars={"base": folder}))
    extras = extra and f"[{extra}]"
    names = distributions(PROJECT["name"] + extras, *beside)
    links = {
        top: str(distribution.locate_file(top))
        for distribution in map(metadata.distribution, names)
        for top in {file.parts[0] for file in distribution.files or ()} - {"..", "__pycache__"}
    }
    for name, target in links.items():
        (packages / name).symlink_to(target)
    python = folder / "bin" / "python"
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-index", f"{wheel}{extras}"
    )
    return python


def lend_machine_code(folder: Path) -> None:
    """Give the installation in `folder` what the checkout has compiled, to spare it the wait."""
    (cache,) = folder.glob("lib/*/site-packages/ot_action/__pycache__")
    for entry in [entry for place in cache_folders() for entry in place.glob("*.nbc")]:
        with suppress(FileNotFoundError):  # a draft, of tests that run at the same time
            shutil.copy(entry, cache)
