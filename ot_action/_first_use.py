"""Making the wait for the compiler shorter, and explaining it.

Numba compiles one function at a time. So when the cache is empty, a second process compiles the
functions that a solve reaches last, while this one works on those that it reaches first.
Only a call that allows several workers may start it.
"""

import atexit
import gc
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
from numba.core import event

from ot_action._code_cache import NUMBA_CONFIG, PACKAGE, CodeCache, is_empty_and_writable
from ot_action._parallel import here
from ot_action._progress import is_watched

NOTICE = "ot_action is compiling its solver, which takes a few seconds on first use."
HEAD_START = """
import sys
sys.path[:] = sys.argv[1:]
from ot_action.geodesics.refining._head_start import compile_newton
compile_newton()
"""


class WhileCompiling(event.Listener):
    """Numba calls it under its compiler's lock, for any library's functions."""

    def __init__(self) -> None:
        self._is_first, self._wants_help, self._was_collecting = True, False, False

    def on_start(self, compilation: Any) -> None:
        if not _is_ours(compilation):
            return
        if self._is_first and multiprocessing.current_process().name == "MainProcess":
            if is_watched() and not os.environ.get("TQDM_DISABLE"):
                print(NOTICE, file=sys.stderr, flush=True)
            self._wants_help = is_empty_and_writable()
        if self._wants_help and here.call and here.call.workers > 1:
            self._wants_help = False
            _start_second_process()
        self._is_first, self._was_collecting = False, gc.isenabled()
        gc.disable()  # its passes over the compiler's many objects would add a tenth

    def on_end(self, compilation: Any) -> None:
        if _is_ours(compilation) and self._was_collecting:
            gc.enable()


def _is_ours(compilation: Any) -> bool:
    return isinstance(getattr(compilation.data.get("dispatcher"), "_cache", None), CodeCache)


def _start_second_process() -> None:
    """Nothing waits for it: whatever it has not cached in time is compiled here."""
    cores = min(joblib.cpu_count(), NUMBA_CONFIG.NUMBA_NUM_THREADS)
    # A program that embeds Python may give its own name as the executable.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if cores < 2 or not is_python:
        return
    search_path = [str(entry) for entry in sys.path if Path(entry).is_absolute()]
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-c", HEAD_START, *search_path, str(PACKAGE.parent)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_NUM_THREADS": "1"},  # so that it starts no third
        )
        atexit.register(process.wait)
        atexit.register(process.kill)  # these run in reverse order
