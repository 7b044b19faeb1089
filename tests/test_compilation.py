"""The cache of machine code and the first use, each on a copy of the package."""

import os
import pty
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ot_action as ota

pytestmark = pytest.mark.slow

PROBE = """
from ot_action._callee import factor
from ot_action._core.compilation import compiled

@compiled
def scaled(x):
    return factor() * x
"""
CALLEE = """
from ot_action._core.compilation import subroutine

@subroutine
def factor():
    return 2
"""
CALL = """
from ot_action._probe import scaled
print(*map(scaled, {}), "compiled" if scaled.stats.cache_misses else "cached")
"""
RING = "from ot_action.densities.ring import Ring\n"


class Installation:
    """It has a compiled function whose callee is in another file, and a home of its own."""

    def __init__(self, root):
        self.root, self.package, self.home = root, root / "ot_action", root / "home"
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(ota.__file__).parent, self.package, ignore=ignore)
        (self.package / "__init__.py").write_text('__version__ = "1.0"')  # which imports quickly
        (self.package / "_probe.py").write_text(PROBE)
        (self.package / "_callee.py").write_text(CALLEE)
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "TQDM", "XDG"))}
        # Bytecode is judged by size and time, which a quick edit may leave as they were.
        own = {"HOME": str(self.home), "PYTHONDONTWRITEBYTECODE": "1"}
        self.environment = kept | own

    def start(self, code, stderr=subprocess.PIPE, **environment):
        return subprocess.Popen(
            [sys.executable, "-W", "error", "-c", code],
            cwd=self.root,
            env=self.environment | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
        )

    def run(self, code, **environment):
        output, errors = self.start(code, **environment).communicate()
        assert errors == ""
        return output.strip()

    def call(self, *values, **environment):
        return self.run(CALL.format(values), **environment)

    def on_a_terminal(self, code, **environment):
        screen, terminal = pty.openpty()
        self.start(code, terminal, **environment).communicate()
        os.write(terminal, b"end\n")
        shown = b""
        while b"end\r\n" not in shown:
            shown += os.read(screen, 1000)
        os.close(terminal)
        os.close(screen)
        return shown.decode().splitlines()[:-1]

    def edit(self, name, old, new):
        text = (self.package / name).read_text(encoding="utf-8")
        assert old in text
        (self.package / name).write_text(text.replace(old, new), encoding="utf-8")

    def entries(self):
        return list(self.root.rglob("*.nbc"))

    def block(self, folder):
        """A file in its place stops even root from writing there."""
        folder.touch()


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


@pytest.mark.minimum
def test_an_edit_to_a_callee_alone_is_noticed(installed):
    assert [installed.call(5), installed.call(5)] == ["10 compiled", "10 cached"]
    installed.edit("_callee.py", "return 2", "return 3")
    assert [installed.call(5), installed.call(5)] == ["15 compiled", "15 cached"]


def test_a_new_release_is_compiled_afresh(installed):
    installed.call(5)
    installed.edit("__init__.py", "1.0", "1.1")
    assert installed.call(5) == "10 compiled"


def test_an_edit_during_a_run_does_not_lend_its_name_to_the_running_code(installed):
    child = installed.start(
        "import ot_action._probe; print(flush=True), input()" + CALL.format([5])
    )
    child.stdout.readline()
    installed.edit("_callee.py", "return 2", "return 3")
    assert child.communicate("\n") == ("10 compiled\n", "")
    assert installed.call(5) == "15 compiled"


def test_a_module_that_is_edited_and_reloaded_runs_its_new_code(installed):
    reload = """
import importlib, pathlib, ot_action._probe as probe
file = pathlib.Path(probe.__file__)
file.write_text(file.read_text().replace("* x", "+ x"))
importlib.reload(probe)
"""
    shown = installed.run(CALL.format([5]) + reload + CALL.format([5]))
    assert shown.splitlines() == ["10 compiled", "7 compiled"]


def test_an_editors_lock_file_is_no_part_of_the_source(installed):
    installed.call(5)
    (installed.package / ".#_callee.py").symlink_to("nowhere")
    assert installed.call(5) == "10 cached"


@pytest.mark.minimum
def test_with_an_unwritable_package_the_home_is_used(installed):
    installed.block(installed.package / "__pycache__")
    assert [installed.call(5), installed.call(5)] == ["10 compiled", "10 cached"]
    (entry,) = installed.entries()
    assert entry.is_relative_to(installed.home)


@pytest.mark.minimum
def test_with_nowhere_to_write_it_works_uncached(installed):
    for folder in {file.parent for file in installed.package.rglob("*.py")}:
        installed.block(folder / "__pycache__")
    installed.block(installed.home)
    code = RING + "print(Ring(1, 1e-9).log_density([0, 0]).round(4))"
    assert installed.run(code) == "-1.8379"
    assert installed.call(5, NUMBA_CACHE_DIR=str(installed.home / "cache")) == "10 compiled"
    assert not installed.entries()


@pytest.mark.minimum
def test_a_terminal_is_told_once_and_only_while_there_is_something_to_compile(installed):
    (line,) = installed.on_a_terminal(CALL.format([1, 1.5]))
    assert re.search(r"compiling .* \d+ seconds", line)
    assert installed.on_a_terminal(CALL.format([1, 1.5])) == []
    assert installed.on_a_terminal(CALL.format([1j]), TQDM_DISABLE="1") == []


@pytest.mark.minimum
def test_a_compilation_that_fails_keeps_no_other_thread_waiting(installed):
    code = """
import contextlib, threading
from ot_action._probe import scaled
with contextlib.suppress(Exception):
    scaled(None)
other = threading.Thread(target=lambda: print(scaled(5)), daemon=True)
other.start()
other.join(120)
"""
    assert installed.run(code) == "10"
