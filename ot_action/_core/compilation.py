"""How the inner loops are compiled, and their machine code kept on disk.

Numba's own cache watches only the file that defines a function, and numbers its entries in an
index that two processes can write at once. Here an entry is one file, named
``release-source-function.nbc`` after all that its code depends on, and renamed into place when
complete. Trouble with the disk only costs a compilation.

Numba compiles one function at a time. So when the cache is empty, a second process compiles the
functions that a solve reaches last, while this one works on those that it reaches first.
CONTRIBUTING.md tells how to keep the wait short.
"""

import atexit
import gc
import hashlib
import multiprocessing
import os
import pickle
import subprocess
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import joblib
import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, event, serialize
from numba.extending import intrinsic, register_jitable
from numba.misc.appdirs import AppDirs

import ot_action
from ot_action._core.progress import is_watched
from ot_action._core.workers import here

Function = TypeVar("Function", bound=Callable[..., Any])
StaticDim = tuple[int, ...]

_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}
# With either set, NaN and infinity keep their meaning.
_FUSED, _REORDERED = {"contract", "nsz"}, {"contract", "nsz", "reassoc", "arcp"}

NOTICE = "ot_action is compiling its solver, which takes a few seconds on first use."
HEAD_START = """
import sys
sys.path[:] = sys.argv[1:]
from ot_action.geodesics.refining import compile_newton
compile_newton()
"""

PACKAGE = Path(__file__).resolve().parents[1]
NUMBA_CONFIG: Any = numba.config  # its names are made at run time

DIGEST_LENGTH = 16  # hexadecimal digits: no clash by chance, in a name short enough for Windows


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:DIGEST_LENGTH]


# Of the whole package, as a function takes constants and callees from other files. It is read at
# import, so a later edit cannot lend its name to the code that is running.
SOURCE = digest(b"".join(map(Path.read_bytes, sorted(PACKAGE.rglob("[!.]*.py")))))


def compiled(function: Function) -> Function:
    """For Python to call: compiled on first use, cached on disk, and run without the GIL."""
    return _dispatcher(function, _FUSED)


def compiled_sums(function: Function) -> Function:
    """The same, with leave to reorder sums so that they vectorise. Worth it only for long ones."""
    return _dispatcher(function, _REORDERED)


def subroutine(function: Function) -> Function:
    """For those two to call, on their own terms. Called from Python, it is an ordinary function."""
    return register_jitable(**_OPTIONS)(function)


def _dispatcher(function: Function, fastmath: set[str]) -> Function:
    if NUMBA_CONFIG.DISABLE_JIT:  # compiled code overflows in silence, and its callers rely on it
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(nogil=True, fastmath=fastmath, **_OPTIONS)(function)
    file = Path(function.__code__.co_filename)  # a module that is reloaded is newer than `SOURCE`
    own = digest(file.read_bytes()) if file.is_file() else ""
    dispatcher._cache = CodeCache(f"{function.__module__}.{function.__name__}-{own}")
    return cast(Function, dispatcher)


def _widest_vectors(_: Any) -> Any:
    """Let the caller use 512-bit vectors where there are any, which LLVM avoids unless asked."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # unknown to llvmlite
        return context.get_dummy_value()

    return numba.types.none(), generate


widest_vectors: Any = (lambda: None) if NUMBA_CONFIG.DISABLE_JIT else intrinsic(_widest_vectors)


def static_dim(dim: int) -> StaticDim:
    """Tell the compiler that `dim` is 2; the function reads ``len(static) or shape[-1]``.

    A tuple's length is part of its type, so loops over two coordinates unroll, while all
    other dimensions share one compilation.
    """
    return (0, 0) if dim == 2 else ()


class WhileCompiling(event.Listener):
    """Numba calls it under its compiler's lock, for any library's functions."""

    def __init__(self) -> None:
        self._is_first, self._wants_help, self._was_collecting = True, False, False

    def on_start(self, compilation: Any) -> None:
        if not _is_our_function(compilation):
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
        if _is_our_function(compilation) and self._was_collecting:
            gc.enable()


def _is_our_function(compilation: Any) -> bool:
    return isinstance(getattr(compilation.data.get("dispatcher"), "_cache", None), CodeCache)


def _start_second_process() -> None:
    """For a call that allows several workers. What it has not cached in time is compiled here."""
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


def cache_folders() -> list[Path]:
    """Where entries may be, best first. Each installation has folders of its own."""
    own = f"ot_action-{digest(os.fsencode(PACKAGE))}"
    if chosen := NUMBA_CONFIG.CACHE_DIR:
        return [Path(chosen) / own]
    users = Path(AppDirs("numba", appauthor=False).user_cache_dir)  # relative if there is no home
    return [PACKAGE / "__pycache__", *([users / own] if users.is_absolute() else [])]


def _prefix() -> str:
    """Of the entries for the code that is running."""
    return f"{ot_action.__version__}-{SOURCE}-"


def is_empty_and_writable() -> bool:
    """Whether nothing is cached for this source yet, but can be."""
    is_writable = False
    for folder in cache_folders():
        with suppress(OSError):
            if any(folder.glob(f"{_prefix()}*.nbc")):
                return False
            if not is_writable:
                folder.mkdir(parents=True, exist_ok=True)
                is_writable = os.access(folder, os.W_OK)
    return is_writable


class CodeCache(caching.NullCache):
    """One function's entries. Numba's dispatcher calls the two public methods."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._entry(signature, context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, data = stored[:DIGEST_LENGTH], stored[DIGEST_LENGTH:]
                if checksum == digest(data).encode():
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        name, data = self._entry(signature, result.codegen), serialize.dumps(result._reduce())
        for folder in cache_folders():
            with suppress(OSError):
                _write(folder / name, digest(data).encode() + data)
                _prune(folder)
                return

    def _entry(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = NUMBA_CONFIG.OPT, NUMBA_CONFIG.BOUNDSCHECK
        function = self._name, signature, codegen.magic_tuple(), tools, settings
        return f"{_prefix()}{digest(repr(function).encode())}.nbc"


def _write(entry: Path, data: bytes) -> None:
    entry.parent.mkdir(parents=True, exist_ok=True)
    draft = entry.with_suffix(f".{uuid.uuid4().hex}.nbc")
    try:
        draft.write_bytes(data)
        draft.replace(entry)
    finally:
        draft.unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Delete the entries of other releases and sources."""
    for entry in folder.glob("*.nbc"):
        if not entry.name.startswith(_prefix()):
            with suppress(OSError):
                entry.unlink()


event.register("numba:compile", WhileCompiling())
