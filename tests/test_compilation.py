"""The cache of machine code and the first use, each on a copy of the package."""

import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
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
WITHIN = """
import psutil
from ot_action._core.workers import working
from ot_action._probe import scaled
with working(0, n_jobs={}):
    scaled(1)
"""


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
        own = {"HOME": str(self.home), "NUMBA_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": "1"}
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
def test_an_upgrade_of_a_callee_alone_is_noticed_and_the_old_code_deleted(installed):
    assert [installed.call(5), installed.call(5)] == ["10 compiled", "10 cached"]
    installed.edit("_callee.py", "return 2", "return 3")
    assert [installed.call(5), installed.call(5)] == ["15 compiled", "15 cached"]
    assert len(installed.entries()) == 1


def test_a_new_release_deletes_the_code(installed):
    installed.call(5)
    installed.edit("__init__.py", "1.0", "1.1")
    assert installed.call(5) == "10 compiled"
    assert len(installed.entries()) == 1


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
    assert all(entry.is_relative_to(installed.home) for entry in installed.entries())


def test_with_nowhere_to_write_it_works_uncached(installed):
    installed.block(installed.package / "__pycache__")
    installed.block(installed.home)
    code = RING + "print(Ring(1, 1e-9).log_density([0, 0]).round(4))"
    assert installed.run(code, NUMBA_NUM_THREADS="2") == "-1.8379"
    assert installed.call(5, NUMBA_CACHE_DIR=str(installed.home / "cache")) == "10 compiled"
    assert not installed.entries()


def test_a_damaged_entry_is_compiled_again(installed):
    installed.call(5)
    (entry,) = installed.entries()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [installed.call(5), installed.call(5)] == ["10 compiled", "10 cached"]


def test_processes_that_save_different_signatures_at_one_moment_keep_them_apart(installed):
    hold_before_saving = """
from ot_action._core.compilation import CodeCache
save = CodeCache.save_overload
def held(*arguments):
    print(flush=True), input()
    save(*arguments)
CodeCache.save_overload = held
"""
    values = [1, 1.5, 1j, 1]
    children = [installed.start(hold_before_saving + CALL.format([value])) for value in values]
    for child in children:
        child.stdout.readline()
    for child in children:
        print(file=child.stdin, flush=True)
    assert [child.communicate()[1] for child in children] == [""] * len(values)
    assert installed.call(*values) == "2 3.0 2j 2 cached"
    assert len(installed.entries()) == 3


def test_a_terminal_is_told_once_and_only_while_there_is_something_to_compile(installed):
    (line,) = installed.on_a_terminal(CALL.format([1, 1.5]))
    assert "compiling" in line
    assert installed.on_a_terminal(CALL.format([1, 1.5])) == []
    assert installed.on_a_terminal(CALL.format([1j]), TQDM_DISABLE="1") == []


@pytest.mark.minimum
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(installed):
    code = """
import contextlib, gc
from ot_action._probe import scaled
with contextlib.suppress(Exception):
    scaled(None)
print(gc.isenabled()), gc.disable(), scaled(1), print(gc.isenabled())
"""
    assert installed.run(code).split() == ["True", "False"]


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs a second core")
def test_the_second_process_compiles_only_what_a_solve_in_the_plane_uses(installed):
    wait = WITHIN.format(2) + "import os; print(os.wait()[1])"
    assert installed.run(wait, NUMBA_NUM_THREADS="2") == "0"
    from_second = len(installed.entries()) - 1
    solve = """
import gc, numba
from ot_action.geodesics.pairs import geodesic
from ot_action.lagrangians.density import DensityLagrangian
geodesic(DensityLagrangian(Ring(0.1)), [1, 0], [0, 1])
functions = [f for f in gc.get_objects() if isinstance(f, numba.core.dispatcher.Dispatcher)]
print(sum(len(f.stats.cache_hits) for f in functions))
"""
    assert int(installed.run(RING + solve)) == from_second > 5


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs a second core")
def test_the_second_process_does_not_outlive_the_first(installed):
    code = WITHIN.format(2)
    child = installed.run(code + "print(psutil.Process().children()[0].pid)", NUMBA_NUM_THREADS="2")
    with pytest.raises(ProcessLookupError):
        os.kill(int(child), 0)


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs a second core")
def test_the_second_process_waits_for_a_call_that_allows_it(installed):
    count = "print(len(psutil.Process().children()))\n"
    later = "scaled(1.5)\n" + count + "with working(0, n_jobs=2): scaled(1j)\n" + count
    assert installed.run(WITHIN.format(1) + later, NUMBA_NUM_THREADS="2").split() == ["0", "1"]
